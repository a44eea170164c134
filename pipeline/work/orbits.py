"""What the first runs of a satellite's tracking keep besides, for its figures and ephemerides."""

import numpy as np

import spf
from pipeline.store.shard import Arrays
from spf.orbits.tracking import residuals_of


def blank_results(
    shape: tuple[int, ...], model: spf.Model, smooth: bool, covariance: bool
) -> Arrays:
    lengths: dict[str, list[int]] = {"residual": [model.sensor.size]}
    if smooth:
        lengths["smoothed_residual"] = [model.sensor.size]
    if smooth and covariance:
        lengths["smoothed_covariance"] = [model.size, model.size]
    return {name: np.full((*shape, *rest), np.nan) for name, rest in lengths.items()}


def record(scenario: spf.Scenario, smoothed: spf.Track | None, row: int, rows: Arrays) -> None:
    """After the filter's own results."""
    observations = rows["observation"][row]
    rows["residual"][row] = residuals_of(scenario, rows["estimate"][row], observations)
    if smoothed is not None:
        rows["smoothed_residual"][row] = residuals_of(scenario, smoothed.estimate, observations)
        if "smoothed_covariance" in rows:
            rows["smoothed_covariance"][row] = smoothed.covariance
