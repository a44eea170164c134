"""A quick look at one track."""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError
from spf.base.fonts import choose_fonts
from spf.base.labels import by_name
from spf.estimation.track import Track

MAX_PANELS = 60


def plot_track(track: Track, truth: ArrayLike | None) -> Figure:
    """A panel for each state, and then one for the innovation of each measured component."""
    if truth is not None:
        truth = as_floats(by_name(truth, track.names, "`truth`"), "`truth`")
        if truth.shape[:1] != track.times.shape or truth.size != track.estimate.size:
            raise InputError(f"`truth` must have shape {track.estimate.shape}, not {truth.shape}")
        truth = track.space.near(truth.reshape(track.estimate.shape).T, track.estimate.T).T
    measured = np.flatnonzero(np.isfinite(track.innovation).any(axis=0)).tolist()
    count, flagged = len(track.names) + len(measured) + bool(track.mode_names), track.flags != 0
    if count > MAX_PANELS:
        raise InputError(f"a plot holds {MAX_PANELS} panels, not {count}: use to_pandas()")
    columns = 1 if count <= 3 else 2 if count <= 10 else 4
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(3 + 3.5 * columns, 0.9 + 1.7 * rows), layout="constrained")
    grid = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for i, (axes, name, gaps) in enumerate(zip(grid, track.names, _jumps(track), strict=False)):
        estimate = track.estimate[:, i]
        _band(axes, track.times, estimate, track.std[:, i], name)
        times = np.insert(track.times, gaps, np.nan)
        marker = "." if len(estimate) < 60 else ""
        axes.plot(times, np.insert(estimate, gaps, np.nan), marker=marker, label="Estimate")
        if truth is not None:
            axes.plot(times, np.insert(truth[:, i], gaps, np.nan), "k:", label="Truth")
        if flagged.any():
            axes.plot(track.times[flagged], estimate[flagged], "x", color="C3", label="Flagged")
    for axes, i in zip(grid[len(track.names) :], measured, strict=False):
        seen = np.isfinite(track.innovation[:, i])
        times, name = track.times[seen], f"{track.measurements[i]} innovation"
        _band(axes, times, 0 * times, track.innovation_std[seen, i], name)
        axes.plot(times, track.innovation[seen, i], ".")
    if track.mode_names:
        lines = grid[-1].plot(track.times, track.modes)
        for text in grid[-1].legend(lines, track.mode_names, fontsize="small").get_texts():
            text.set_parse_math(False)
        grid[-1].set_ylabel("Mode's probability")
    for axes in grid[1:]:
        axes.sharex(grid[0])
    for axes in grid[-columns:]:
        axes.set_xlabel("Time")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    choose_fonts(figure)
    return figure


def _jumps(track: Track) -> list[list[int]]:
    """For each state, the steps at which its coordinate has passed ±π, where a line must break."""
    path = track.estimate.T
    is_jump = abs(np.diff(path)) > np.pi
    for triple in map(list, track.space.rotations):
        is_jump[triple] = np.linalg.norm(np.diff(path[triple]), axis=0) > np.pi
    curved = track.space.curved_rows
    return [[*np.flatnonzero(row) + 1] if i in curved else [] for i, row in enumerate(is_jump)]


def _band(axes: Axes, times: Array, middle: Array, std: Array, name: str) -> None:
    axes.fill_between(times, middle - 3 * std, middle + 3 * std, alpha=0.2, lw=0, label="±3σ")
    axes.set_ylabel(name, parse_math=False)
