"""Measures the filters on a real car and on `attitude`. The figures are in docs/results.

python scripts/benchmark/vehicles.py KITTI

KITTI is the folder with KittiEquivBiasedImu.txt and KittiGps_converted.txt.
"""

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
KITTI = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "kitti.py"))["scenario"]


def run(filter, scenario, observations):
    method = partial(filter.run, inputs=scenario.inputs)
    return timed(method, scenario.model, observations, scenario.times, 1)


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
        print(f"| {name} | {end} | {fit} | {seconds:.0f} |", flush=True)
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
        print(f"| {name} | {before:.3g} | {after:.3g} | {seconds:.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", spf.FilterWarning)
    car(Path(sys.argv[1]))
    spacecraft()
