"""Measures orbit determination on Eutelsat W3B and LAGEOS-2. The figures are in docs/methods.

python scripts/benchmark/orbits.py W3B LAGEOS

Each is a folder with a tracking.tdm and a stations.csv, and W3B's has an eop.csv too.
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
LAGEOS_FIT = np.array([9242.985877, -7917.273736, -1788.083393])
ANGLES = ["azimuth_bias_deg", "elevation_bias_deg"]
FILTERS, ROUNDS, SPOILT = (spf.UKF(), spf.SPFX()), 9, 100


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


def w3b(folder, scratch):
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
    from_nothing(make(epoch=None, state=None, sigma=None))
    for filter in FILTERS:
        residuals = plain.residuals(filter.smooth(*problem(plain), 0)).groupby("type")["residual"]
        print(filter, "smoothed RMS:", residuals.agg(lambda r: np.mean(r**2) ** 0.5).to_dict())
        last = filter.run(*problem(biased), 0).to_pandas().iloc[-1]
        found = [[last[f"{name} {angle}"] for angle in ANGLES] for name in table["name"]]
        print(filter, "worst angle bias:", abs(found - table[ANGLES].to_numpy()).max())


def from_nothing(scenario):
    """With no first guess: all the data, and then two arcs of four pairs of angles, 3 h apart."""
    model, angles, times = scenario.model, scenario.observations.copy(), scenario.times
    angles[:, ["range" in name for name in model.sensors.names]] = np.nan
    seen = np.flatnonzero(np.isfinite(angles).any(axis=1))
    later = times[seen].searchsorted(3 * 3600)
    arcs = [*seen[:4], *seen[later : later + 4]]
    full = spf.MHE().smooth(*problem(scenario)).estimate[arcs[-1], :3]
    for filter in spf.SPFX(), spf.MHE():
        whole = filter.run(*problem(scenario), 0).estimate[-1, :3] - BATCH_FIT[:3]
        short = filter.run(model, angles[arcs], times[arcs], 0)
        sizes = map(np.linalg.norm, (whole, short.estimate[-1, :3] - full, short.std[-1, :3]))
        print(filter, "from nothing: {:.2f} km; from two arcs: {:.1f} ± {:.0f} km".format(*sizes))


def lageos(folder):
    scenario = spf.scenarios.tracking(
        folder / "tracking.tdm",
        stations=folder / "stations.csv",
        epoch="2016-02-13T16:00:00",
        state=[7526.99, -9646.31, 1464.11, 3.033, 1.715, -4.447],
        sigma=[0.1, 0.002],
        area_to_mass=0.2827 / 405.38,
        reflectivity=1.134,
        troposphere="optical",
    )

    def metres_off(filter, errors=0.0):
        track = filter.run(scenario.model, scenario.observations + errors, scenario.times, 0)
        return 1e3 * np.linalg.norm(track.estimate[-1, :3] - LAGEOS_FIT)

    for filter in *FILTERS, spf.IEKF(), spf.EKF():
        print(filter, f"ends {metres_off(filter):.1f} m off")
    rng, found = np.random.default_rng(0), []
    for _ in range(SPOILT):
        errors, count = np.zeros((len(scenario.times), 1)), rng.integers(1, 7)
        sizes = 10 ** rng.uniform(-2, 3, count) * rng.choice([-1, 1], count)
        errors[rng.choice(len(errors), count, replace=False), 0] = sizes
        found.append(metres_off(spf.UKF(), errors))
    print("With 1 to 6 bad ranges, the UKF's five worst:", np.sort(found)[-5:].round(1))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as scratch:
        w3b(Path(sys.argv[1]), Path(scratch))
        lageos(Path(sys.argv[2]))
