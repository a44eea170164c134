"""Runs one stored run again, in this process, and compares it with what was stored."""

import json
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import xarray as xr
import yaml

import spf
from pipeline.config import catalogue
from pipeline.config.compose import Job
from pipeline.config.keys import check_keys
from pipeline.config.schema import is_from_python
from pipeline.store.schema import Cell, Status, select_states
from pipeline.study.design import Design
from pipeline.study.study import Study
from pipeline.system.errors import UserError, unknown
from pipeline.system.threads import one_thread
from pipeline.system.versions import versions
from spf.base.reprs import format_list
from spf.models.series import inputs_keyword


class Replay(NamedTuple):
    """A run that was made again.

    Attributes:
        track: Its results. If the filter failed, they are those of the steps before.
        truth: The true states (steps, n), in the track's states.
        failure: Why the filter failed, or nothing.
        difference: How the run differs from the stored one, or nothing if it has the same bits.
    """

    cell: Cell
    track: spf.Track
    truth: np.ndarray
    failure: str
    difference: str


def replay(
    results: xr.Dataset, name: str, run: int, particles: int | None, design: Design | None = None
) -> Replay:
    """Run a filter on one run's stored measurements, with that run's random numbers.

    The filter and its model come from `design`, or else from the stored config. Nothing stands
    between the filter and the caller, so a debugger or a traceback reaches into it.
    """
    cell = _stored_cell(results, name, run, particles)
    where = {"filter": name, "particles": cell.particles or results["particles"][0], "run": run}
    data = "detections" if "detections" in results else "observation"
    stored = results[["estimate", "std", "status", "truth", data]].sel(where).compute()
    if stored["status"] in (Status.PENDING, Status.SKIPPED, Status.NOT_APPLICABLE):
        raise UserError(f"the study has no run {run} of {cell}")
    design = design or _stored_design(results, name)
    config = replace(
        design.config, out=None, executor=replace(design.config.executor, name="inline")
    )
    recipes = {name: replace(design.recipes[name], ladder=[cell.particles])}
    runner = Study.built(replace(design, config=config, recipes=recipes, trials={})).runner
    model, failure = runner.model_of(cell), ""
    problem = model, stored[data].values, results["time"].values
    try:
        with one_thread():
            inputs = inputs_keyword(runner.scenario.inputs_for(model))
            track = runner.filters[cell].run(*problem, runner.filter_stream(cell, run), **inputs)
    except spf.FilterError as error:
        if error.track is None:
            raise
        track, failure = error.track, str(error)
    truth = select_states(
        "truth", stored["truth"].values, results["state"].values.tolist(), model.names
    )
    return Replay(cell, track, truth, failure, _difference(track, stored, results))


def _stored_cell(results: xr.Dataset, name: str, run: int, particles: int | None) -> Cell:
    """The cell that the arguments name. The count may be left out if the filter has only one."""
    if name not in (names := results["filter"].values.tolist()):
        raise unknown("filter", name, names)
    if not isinstance(run, Integral) or run not in range(results.sizes["run"]):
        raise UserError(f"the run must be from 0 to {results.sizes['run'] - 1}, not {run!r}")
    if not results["has_particles"].sel(filter=name):
        return Cell(name, 0)
    counts = results["particles"].values
    if "asked" in results:
        counts = counts[results["asked"].sel(filter=name).values == 1]
    if particles is None and len(counts) == 1:
        return Cell(name, int(counts[0]))
    if particles is None or particles not in counts:
        raise UserError(
            f"{name} ran with {format_list(list(map(str, counts)))} particles: give one"
        )
    return Cell(name, int(particles))


def _stored_design(results: xr.Dataset, name: str) -> Design:
    """The design of one filter in the stored config."""
    config = catalogue.defaults() | yaml.safe_load(results.attrs["config"])
    if is_from_python(config["scenario"]):
        raise UserError(
            "this study was made by spf.study, from objects that it does not store: repeat that "
            "call with the same `out`, and use the `replay` of its results"
        )
    executor = catalogue.read("executor/inline")
    config |= {"filters": {name: config["filters"][name]}, "executor": executor}
    return Design.of(Job(check_keys(config), {}))


def _difference(track: spf.Track, stored: xr.Dataset, results: xr.Dataset) -> str:
    """Where the track first differs from the stored run, and the likely cause."""
    if stored["status"] in (Status.TIMED_OUT, Status.CRASHED):
        return "the stored run did not end, so there is nothing to compare this one with"
    states, steps = results["state"].values.tolist(), len(track.times)
    is_same = np.ones(results.sizes["step"], bool)
    for name in "estimate", "std":
        found, expected = np.full(stored[name].shape, np.nan), stored[name].values
        found[:steps] = select_states(name, getattr(track, name), track.names, states)
        is_same &= ((found == expected) | (np.isnan(found) & np.isnan(expected))).all(axis=1)
    if is_same.all():
        return ""
    then = json.loads(results.attrs["versions"])
    changed = [
        f"{k} was {then[k]}, and is {v}" for k, v in versions().items() if then.get(k, v) != v
    ]
    cause = format_list(changed) or "the model, the filter or the kind of processor has changed"
    return f"this run differs from the stored one from step {is_same.argmin() + 1} on: {cause}"
