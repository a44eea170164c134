"""A table of how each sensor's readings fit a filter's predictions."""

from collections.abc import Sequence

import numpy as np
import pandas

from spf.base.arrays import Array
from spf.estimation.belief import OUTLIER_SIGMAS


def summarise_sensors(
    sensors: Sequence[str], innovation: Array, innovation_std: Array, rejected: Array
) -> pandas.DataFrame:
    """`Track.by_sensor`, from arrays (steps, m) and the name of each component's sensor."""
    rows = {}
    for sensor in dict.fromkeys(sensors):
        own = np.equal(sensors, sensor)
        scaled, is_rejected = innovation[:, own] / innovation_std[:, own], rejected[:, own]
        accepted = pandas.Series(scaled[~is_rejected])
        rows[sensor] = {
            "readings": (np.isfinite(scaled) | is_rejected).any(axis=1).sum(),
            "rejected": is_rejected.any(axis=1).sum(),
            "outliers": (abs(scaled) > OUTLIER_SIGMAS).any(axis=1).sum(),
            "mean": accepted.mean(),
            "rms": (accepted**2).mean() ** 0.5,
        }
    return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("sensor")
