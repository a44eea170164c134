"""Measures the filters on a real car and on `attitude`. The figures are in docs/results.

python scripts/benchmark/vehicles.py KITTI

KITTI is the folder with KittiEquivBiasedImu.txt and KittiGps_converted.txt.
"""

import math
import runpy
import sys
import warnings
from functools import partial
from pathlib import Path

from fitting import timed  # first, as it limits the threads

# isort: split
import numpy as np

import spf

FILTERS = {"EKF": spf.EKF(), "IEKF": spf.IEKF(), "UKF": spf.UKF(), "SPF-X": spf.SPFX(particles=256)}
EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "kitti.py"))
KITTI = EXAMPLE["scenario"]


def run(filter, scenario, observations):
    method = partial(filter.run, inputs=scenario.inputs)
    return timed(method, scenario.model, observations, scenario.times, 1)


def by_hand(scenario):
    """The same error-state filter in plain NumPy, with Jacobians by hand and no diagnostics."""

    def cross(v):
        return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])

    def exp(v):
        angle = math.hypot(*v)
        axis = cross(v / (angle or 1))
        return eye + math.sin(angle) * axis + (1 - math.cos(angle)) * axis @ axis

    eye, jacobian, prior = np.eye(3), np.eye(15), scenario.model.prior
    (p, v, rotation, force_bias, rate_bias), cov = prior.mean.reshape(5, 3), prior.cov
    attitude, intervals = exp(rotation), np.diff(scenario.times, prepend=scenario.model.start)
    for dt, u, y in zip(intervals, scenario.inputs, scenario.observations, strict=True):
        force, turn = u[:3] - force_bias, exp((u[3:] - rate_bias) * dt)
        a, tilt = attitude @ force - [0, 0, 9.8], -attitude @ cross(force) * dt
        jacobian[:3, 3:6], jacobian[3:6, 6:9], jacobian[3:6, 9:12] = eye * dt, tilt, -attitude * dt
        jacobian[6:9, 6:9], jacobian[6:9, 12:] = turn.T, -eye * dt
        jacobian[:3, 6:12] = jacobian[3:6, 6:12] * (dt / 2)
        p, v, attitude = p + v * dt + a * (dt * dt / 2), v + a * dt, attitude @ turn
        cov = jacobian @ cov @ jacobian.T + np.diag(EXAMPLE["NOISE"] * dt)
        if y[0] == y[0]:
            gain = np.linalg.solve(cov[:3, :3] + 0.26**2 * eye, cov[:3]).T
            shift, cov = (gain @ (y - p)).reshape(5, 3), cov - gain @ cov[:3]
            p, v, attitude, cov = (
                p + shift[0],
                v + shift[1],
                attitude @ exp(shift[2]),
                (cov + cov.T) / 2,
            )
            force_bias, rate_bias = force_bias + shift[3], rate_bias + shift[4]
    return p


def car(folder):
    logs = [spf.read_table(path, time_unit="s", since=46537) for path in sorted(folder.glob("K*"))]
    scenario, gated = KITTI(logs), KITTI(logs, gate=0.999)
    print(
        "| Filter | Last position (m) | Log-likelihood | ANIS | CPU (s) |",
        "|---" * 5 + "|",
        sep="\n",
    )
    for name, filter in FILTERS.items():
        seconds, track = run(filter, scenario, scenario.observations)
        end = ", ".join(f"{each:.3f}" for each in track.estimate[-1, :3])
        fit = f"{track.log_likelihood.sum():.1f} | {np.nanmean(track.nis) / 3:.2f}"
        print(f"| {name} | {end} | {fit} | {seconds:.2g} |", flush=True)
    print(f"NumPy by hand ends at {by_hand(scenario).round(3)}.")
    for name in "EKF", "SPF-X":
        own = partial(run, FILTERS[name], scenario, scenario.observations)
        ratios = [timed(by_hand, scenario)[0] / own()[0] for _ in range(5)]
        print(f"It takes {np.median(ratios):.2f} × the time of {name}.")
    fixes = np.flatnonzero(np.isfinite(scenario.observations[:, 0]))
    for title, problem, shift in ("Gated", gated, [12, 16, 0]), ("Blank", scenario, np.nan):
        spoilt = scenario.observations.copy()
        spoilt[fixes[5::10]] += shift
        track = run(spf.EKF(), problem, spoilt)[1]
        misses = (track.estimate[:, :3] - scenario.observations)[fixes]
        rejected = track.rejected[fixes[5::10]].any(axis=1).sum()
        print(f"{title}: {np.sqrt(3 * np.mean(misses**2)):.2f} m RMS, {rejected} outliers rejected")


def spacecraft():
    filters = {name.lower().replace("-", ""): filter for name, filter in FILTERS.items()}
    results = spf.study(spf.scenarios.attitude(), filters, runs=100, bound=False).dataset.squeeze()
    anees = (results.nees / results.nees_freedom).mean("run")
    print(
        "| Filter | ANEES before the stars | ANEES with them | CPU a run (s) |",
        "|---" * 4 + "|",
        sep="\n",
    )
    for name, key in zip(FILTERS, filters, strict=True):
        before, after = (
            anees.sel(filter=key)[part].mean() for part in (slice(19), slice(19, None))
        )
        seconds = results.seconds.sel(filter=key).mean()
        print(f"| {name} | {before:.3g} | {after:.3g} | {seconds:.2g} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", spf.FilterWarning)
    car(Path(sys.argv[1]))
    spacecraft()
