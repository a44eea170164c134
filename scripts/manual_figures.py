"""Draws the manual's figures in docs/figures, from the tutorial's own code and command."""

import re
import runpy
import shlex
import shutil
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spf
from pipeline.cli import main
from spf.filters.presentation import GREEN, GREY, RED
from spf.scenarios.parts import runge_kutta

DOCS = Path(__file__).resolve().parents[1] / "docs"
TUTORIAL = (DOCS / "tutorial.md").read_text("utf-8")
MODEL, ONE_RUN = re.findall(r"```python\n(.*?)```", TUTORIAL, re.S)
STUDY = re.findall(r"```sh\nspf (.*?)```", TUTORIAL, re.S)[0].replace("\\\n", "")


def save(figure, name):
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=100)


def first_posterior(boat, truth, observations):
    rng, beliefs = np.random.default_rng(1), []
    for filter in spf.EKF(), spf.SPFX(particles=256):
        belief = filter.start(boat.model, rng)
        beliefs.append(filter.step(boat.model, belief, observations[0], boat.times[0], rng))
    kalman, scout = beliefs
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = 3 * np.stack([np.cos(angles), np.sin(angles)])
    ellipse = kalman.estimate[:2, None] + np.linalg.cholesky(kalman.covariance[:2, :2]) @ circle
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.plot(*ellipse, color=GREY, label="The EKF's 3σ ellipse")
    axes.plot(*scout.particles.T[:2], ".", color=GREEN, markersize=3, label="SPF-X's particles")
    axes.plot(*truth[0, :2], "*", color=RED, markersize=12, label="The truth")
    axes.set(xlabel="East (m)", ylabel="North (m)", title="After the first measurement")
    axes.set_aspect("equal", "datalim")
    axes.legend()
    return figure


def smoothing():
    scenario = spf.scenarios.glint()
    truth, observations = scenario.realize(*map(np.random.default_rng, range(3)))
    scout, times = spf.SPFX(particles=256), scenario.times
    figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
    for method, colour, label in (scout.run, GREY, "Filtered"), (scout.smooth, GREEN, "Smoothed"):
        track = method(scenario.model, observations, times, rng=1)
        band = 3 * track.std[:, 0]
        axes.fill_between(times, -band, band, color=colour, alpha=0.25, linewidth=0)
        axes.plot(times, track.estimate[:, 0] - truth[:, 0], color=colour, label=label)
    axes.set(xlabel="Time (s)", ylabel=f"Error in {scenario.model.names[0]} (m), with 3σ")
    axes.legend(ncols=2)
    return figure


def gaussian_sum():
    """SPF-X's components as a pendulum swings and is then measured, over plain draws."""
    model = spf.Model(
        spf.Gaussian([1.6, 0], [0.06, 0.02]),
        spf.Sensor(lambda x, t: x[1], spf.Gaussian(cov=0.02)),
        spf.Discrete(
            lambda x, t, dt: runge_kutta(lambda x: np.array([x[1], -np.sin(x[0])]), x, dt, 10)
        ),
    )
    rng, scout, huge = np.random.default_rng(0), spf.SPFX(particles=256), spf.BPF(particles=10**6)
    beliefs = [filter.start(model, rng) for filter in (scout, huge)]
    circle = 2 * np.stack([f(np.linspace(0, 2 * np.pi, 60)) for f in (np.cos, np.sin)])
    panels = {2: "After 2 s", 12: "After 12 s", 13: "After 13 s, with a measurement"}
    figure, grid = plt.subplots(
        1, 3, figsize=(9, 3.2), layout="constrained", sharex=True, sharey=True
    )
    for t in range(1, 14):
        y = [-1.0 if t == 13 else np.nan]
        beliefs = [f.step(model, b, y, t, rng) for f, b in zip((scout, huge), beliefs, strict=True)]
        if t in panels:
            axes, mixture = grid[list(panels).index(t)], beliefs[0].memory.posterior
            axes.plot(*beliefs[1].density.sample(4000, rng), ".", color="0.75", markersize=1)
            for weight, part in zip(mixture.weights, mixture.parts, strict=True):
                ellipse = part.mean[:, None] + part.factor @ circle
                alpha = np.sqrt(weight / mixture.weights.max())
                axes.plot(*ellipse, color=GREEN, linewidth=0.8, alpha=alpha)
            axes.set(title=panels[t], xlabel="Angle (rad)", xlim=(-2.6, 2.6), ylim=(-2.2, 2.2))
    grid[0].set(ylabel="Rate (rad/s)")
    return figure


def navigation():
    """The figure that the page's own code draws. It writes its files into the current folder."""
    page = (DOCS / "how-to" / "navigation.md").read_text("utf-8")
    logs, model, plot, _ = re.findall(r"```python\n(.*?)```", page, re.S)
    exec(logs + model + plot.replace("from car import model", ""), shown := {})
    return shown["figure"]


def tracking():
    """The run that the page's own code makes."""
    page = (DOCS / "how-to" / "tracking.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], shown := {})
    run, imm, smoothed = shown["run"], shown["track"], shown["smoothed"]
    figure = plt.figure(figsize=(8, 3.2), layout="constrained")
    plane, modes = figure.subplots(1, 2)
    plane.plot(*np.vstack(run.observations).T, ".", color="0.7", ms=1.5, label="Detections")
    plane.plot(*run.truth.T[:2], "k:", label="Truth", zorder=3)
    modes.fill_between(imm.times, run.modes, step="mid", color="0.88", lw=0, label="True turns")
    for track, label in (imm, "IMM"), (smoothed, "SPF-X, smoothed"):
        plane.plot(*track.estimate.T[:2], label=label)
        modes.plot(track.times, track.modes[:, 1])
    plane.set_aspect("equal")
    plane.set(xlabel="East", ylabel="North")
    modes.set(xlabel="Time", ylabel="Probability of a turn")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", spf.FilterWarning)
    save(gaussian_sum(), "gaussian_sum")
    save(smoothing(), "smoothing")
    save(tracking(), "tracking")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        save(navigation(), "navigation")
        Path("boat.py").write_text(MODEL, "utf-8")
        shown = runpy.run_path("boat.py")
        exec(ONE_RUN.replace("from boat import scenario", ""), shown)
        save(shown["figure"], "tutorial_track")
        posterior = first_posterior(shown["boat"], shown["truth"], shown["observations"])
        save(posterior, "tutorial_posterior")
        main(shlex.split(STUDY))
        for source, name in ("rmse_by_cpu_time", "cpu_time"), ("anees_most", "anees"):
            shutil.copy(f"first/figures/{source}.png", DOCS / "figures" / f"tutorial_{name}.png")
