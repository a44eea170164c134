"""Recorded data: a robot with odometry, ranging to four radio beacons.

    spf run scenario=file scenario.path=scripts/examples/plaza.py filters=[spf2,ekf] runs=1

The recording is "Plaza 2" of Djugash, Hamner and Roth, "Navigating with Ranging Radios" (2009).
`scenario.options.folder=DIR` says where its two tables are:

    drive.csv     time, distance and turn since the row before, range_<beacon>, true_x, true_y
    beacons.csv   beacon, x, y

To find the radios' scale and noise without the GPS:

    spf fit scenario.path=scripts/examples/plaza.py filters=[ekf] \\
        scenario.options.range_scale=1.0 scenario.options.range_std=1.0
"""

from pathlib import Path

import numpy as np
import pandas as pd

import spf

BESIDE_THE_CHECKOUT = Path(__file__).parent / "../../../shared/data/plaza2"


def move(x, t, dt, u):
    distance, turn = u
    course = x[2] + turn / 2
    return x[0] + distance * np.cos(course), x[1] + distance * np.sin(course), x[2] + turn


def scenario(folder=None, range_scale=1.0695, range_std=0.55):
    """The radios read long by `range_scale`. The defaults were fitted against the GPS truth."""
    folder = Path(folder or BESIDE_THE_CHECKOUT).expanduser().resolve()
    if not folder.is_dir():
        raise SystemExit(f"there is no folder {folder}: set scenario.options.folder=DIR")
    drive, beacons = pd.read_csv(folder / "drive.csv"), pd.read_csv(folder / "beacons.csv")

    def radio(*site):
        noise = spf.Gaussian(cov=range_std**2)
        return spf.Sensor(lambda x, t: range_scale * np.linalg.norm(x[:2] - site), noise)

    model = spf.Model(
        prior=spf.Gaussian([-34.209, 45.301, 1.121], [1, 1, 0.1]),
        dynamics=spf.Discrete(move, noise=spf.Gaussian(cov=np.square([0.02, 0.02, 0.005]))),
        sensor={f"range_{row.beacon}": radio(row.x, row.y) for row in beacons.itertuples()},
        names=["x", "y", "heading"],
        angles=["heading"],
        inputs=["distance", "turn"],
    )
    groups = {"position": (["x", "y"], "m"), "heading": (["heading"], "rad")}
    truth = drive.reindex(columns=["true_x", "true_y", "true_heading"])  # NaN where unknown
    return spf.Scenario(model, observations=drive, truth=truth, groups=groups)
