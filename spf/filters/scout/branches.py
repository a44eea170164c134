"""Scouting for a sensor with several inverses, such as x²."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.gauss_newton import descend, sensor_residuals
from spf.filters.scout.inverse import SensorInverse
from spf.models.measurement import Measurement
from spf.numerics.linalg import product

STARTS = (1, -1, 3, -3, 6, -6)  # in prior standard deviations along each axis
LOOSENESS = 100.0  # widens the prior in the searches, until it no longer pulls
ON_TARGET = 0.5  # in standard deviations of the noise
MOST_OFF = 0.1  # the share of scouts that may miss their target
STEPS = 25


class Branch(NamedTuple):
    scouts: Gaussian
    jacobian: Array | None  # of the sensor, where it could be inverted


def scout_branches(
    measurement: Measurement,
    prior: Gaussian,
    noise: Array,
    order: int,
    conditional: bool,
    rng: np.random.Generator,
) -> list[Branch]:
    """The scouts about each preimage of the measurement."""
    chart = Gaussian.from_factor(prior.mean, LOOSENESS * prior.factor)
    branches = []
    for root in _preimages(measurement, chart):
        try:
            inverse = SensorInverse.build(measurement, prior, root, order)
            scouts = inverse.scout(measurement, noise, prior, conditional, rng)
            misses = (measurement.errors_at(scouts) - noise)[inverse.rows]
            hits = (abs(misses.T) < ON_TARGET * measurement.noise.gaussian.std[inverse.rows]).all(1)
            if hits.mean() < 1 - MOST_OFF:
                raise Breakdown("the inverse map diverges")
            branches.append(Branch(Cloud(scouts[:, hits]).gaussian, inverse.jacobian))
        except Breakdown:
            branches.append(Branch(_closest_approach(measurement, chart, root, noise), None))
    return branches


def _preimages(measurement: Measurement, chart: Gaussian) -> list[Array]:
    """The distinct states that come closest to the measurement, by damped Gauss-Newton."""
    axes = np.eye(chart.rank)[:, chart.factor[measurement.function.reads].any(axis=0)]
    starts = np.hstack([start / LOOSENESS * axes for start in STARTS])
    exactly = np.zeros((len(measurement.value), starts.shape[1]))
    found = descend(sensor_residuals(measurement, chart), starts, exactly, STEPS, tolerance=1e-2)
    if not np.isfinite(found.costs).any():
        raise Breakdown("no state comes near the measurement")
    kept: list[int] = []
    for i in np.argsort(found.costs, kind="stable"):
        gaps = found.points[:, kept] - found.points[:, [i]]
        apart = squared_norms(product(found.jacobians[i], gaps)) + squared_norms(LOOSENESS * gaps)
        if found.costs[i] < found.costs.min() + 25 and (apart > 1).all():
            kept.append(i)
    return list(chart.from_normal(found.points[:, kept]).T)


def _closest_approach(
    measurement: Measurement, chart: Gaussian, root: Array, noise: Array
) -> Gaussian:
    """Move each scout from the root as near to its own target as the sensor allows.

    Scouts pile up where the sensor folds, so the fit gets a floor: along each axis, the reach
    over which the reading stays within one standard deviation.
    """
    residuals = sensor_residuals(measurement, Gaussian.from_factor(root, chart.factor))
    origin = np.zeros((chart.rank, noise.shape[1]))
    found = descend(residuals, origin, measurement.noise.gaussian.whiten(noise), 8, tolerance=0.1)
    scouts = Cloud(root[:, None] + product(chart.factor, found.points)).gaussian

    reaches = np.float_power(0.5, np.arange(0, 40, 0.5)) / LOOSENESS
    probes = np.kron(np.eye(chart.rank), reaches)
    values = slice(0, -1, 1 + chart.rank)  # among the rows of a packed fit
    here = residuals(origin[:, :1])[values]
    ahead, behind = (residuals(side * probes)[values] - here for side in (1, -1))
    changes = np.fmax(squared_norms(ahead), squared_norms(behind)).reshape(chart.rank, -1)
    floor = chart.factor * reaches[(changes < 1).argmax(axis=1)]
    return Gaussian.from_deviations(scouts.mean, scouts.factor, floor / 2)
