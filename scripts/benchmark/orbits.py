"""Measures orbit determination on Eutelsat W3B. docs/orbits.md holds the figures.

python scripts/benchmark/orbits.py FOLDER    with its tracking.tdm, stations.csv and eop.csv
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from fitting import timed  # first, as it limits the threads

# isort: split
import numpy as np
import pandas as pd

import spf

STATE = [-40517.5229, -10003.0799, 166.7928, 0.762559, -1.474468, 0.055430]
BATCH_FIT = np.array([-8140.9194, 13461.6643, -502.8340, -5.7323546, 1.2029741, -0.0615222])
ANGLES = ["azimuth_bias_deg", "elevation_bias_deg"]
FILTERS, ROUNDS = (spf.UKF(), spf.SPFX()), 9


def row(title, scenarios):
    """The worst of the errors and of χ², and the median of the times."""
    found = np.zeros((len(scenarios), len(FILTERS), 3))
    for seed, scenario in enumerate(scenarios):
        for cell, filter in zip(found[seed], FILTERS, strict=True):
            seconds, track = timed(filter.run, *problem(scenario), seed)
            error = track.estimate[-1, :6] - BATCH_FIT
            chi2 = error @ np.linalg.solve(track.covariance[-1, :6, :6], error)
            cell[:] = np.linalg.norm(error[:3]), chi2, seconds
    cells = [f"{km:.2f} km; {chi2:.1f}" for km, chi2, _ in found.max(axis=0)]
    seconds, ratio = np.median(found[:, 0, 2]), np.median(found[:, 1, 2] / found[:, 0, 2])
    print(f"| {title} | {' | '.join(cells)} | {seconds:.1f} s | {ratio:.1f} |", flush=True)


def problem(scenario):
    return scenario.model, scenario.observations, scenario.times


def main(folder, scratch):
    make = partial(
        spf.scenarios.tracking,
        folder / "tracking.tdm",
        stations=folder / "stations.csv",
        eop=folder / "eop.csv",
        epoch="2010-11-02T02:56:15.690",
        state=STATE,
        sigma=[100, 0.01],
        gravity=8,
        area_to_mass=0.01312,
        reflectivity=2,
        estimate=["acceleration"],
    )
    table, wide = pd.read_csv(folder / "stations.csv"), np.repeat([1000, 0.1], 3)
    table.drop(columns=[*ANGLES, "range_bias_m"]).to_csv(scratch / "stations.csv", index=False)
    plain = make()
    biased = make(stations=scratch / "stations.csv", estimate=["acceleration", "biases"])
    draws = np.random.default_rng(0).normal(STATE, wide, (ROUNDS, 6))
    row("100 km and 10 m/s", [plain] * ROUNDS)
    row("Ten times as wide, and drawn from that", [make(state=x, sigma=wide) for x in draws])
    row("With the biases unknown", [biased] * ROUNDS)
    for filter in FILTERS:
        residuals = plain.residuals(filter.smooth(*problem(plain), 0)).groupby("type")["residual"]
        print(filter, "smoothed RMS:", residuals.agg(lambda r: np.mean(r**2) ** 0.5).to_dict())
        last = filter.run(*problem(biased), 0).to_pandas().iloc[-1]
        found = [[last[f"{name} {angle}"] for angle in ANGLES] for name in table["name"]]
        print(filter, "worst angle bias:", abs(found - table[ANGLES].to_numpy()).max())


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
