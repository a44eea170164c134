"""Scouting for a sensor with several inverses, such as x²."""

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.gauss_newton import sensor_residuals, solve_least_squares
from spf.filters.scout.inverse_map import InverseMap
from spf.filters.scout.scouts import ScoutGroup, draw_scouts
from spf.models.measurement import Measurement
from spf.numerics.linalg import product

STARTS = (1, -1, 3, -3, 6, -6)  # of the searches, in prior standard deviations along each axis
SEARCH_STEPS = 25
WIDENING = 100.0  # of the prior in the searches, so that it no longer pulls
MAX_EXCESS_COST = 25.0  # of a preimage that is kept, over the best one's χ²
ON_TARGET = 0.5  # in standard deviations of the noise
MAX_MISSES = 0.1  # the share of scouts that may miss their target


def scout_branches(
    measurement: Measurement,
    prior: Gaussian,
    noise: Array,
    order: int,
    conditional: bool,
    rng: np.random.Generator,
) -> list[ScoutGroup]:
    """A group of scouts about each preimage of the measurement.

    They come from the inverse map there, if it takes nine tenths of them to their targets. Where
    the sensor folds it does not, and each scout then searches for its target by itself.
    """
    wide_prior = Gaussian.from_factor(prior.mean, WIDENING * prior.factor)
    groups = []
    for preimage in _preimages(measurement, wide_prior):
        try:
            inverse = InverseMap.build(measurement, prior, preimage, order)
            scouts = draw_scouts(inverse, measurement, noise, prior, conditional, rng)
            misses = abs(measurement.errors_at(scouts) - noise)[inverse.rows]
            hits = (ON_TARGET * measurement.noise.gaussian.std[inverse.rows] > misses.T).all(axis=1)
            if hits.mean() < 1 - MAX_MISSES:
                raise Breakdown("the inverse map diverges")
            groups.append(ScoutGroup(Cloud(scouts[:, hits]).gaussian, inverse.jacobian))
        except Breakdown:
            around = Gaussian.from_factor(preimage, wide_prior.factor)
            groups.append(ScoutGroup(_closest_approach(measurement, around, noise), None))
    return groups


def _preimages(measurement: Measurement, wide_prior: Gaussian) -> list[Array]:
    """The distinct states that come closest to the measurement, by damped Gauss-Newton."""
    axes = np.eye(wide_prior.rank)[:, wide_prior.factor[measurement.function.reads].any(axis=0)]
    starts = np.hstack([start / WIDENING * axes for start in STARTS])
    targets = np.zeros((len(measurement.value), starts.shape[1]))
    residuals = sensor_residuals(measurement, wide_prior)
    found = solve_least_squares(residuals, starts, targets, SEARCH_STEPS, tolerance=1e-2)
    if not np.isfinite(found.costs).any():
        raise Breakdown("no state comes near the measurement")
    kept: list[int] = []
    for i in np.argsort(found.costs, kind="stable"):
        # Two are distinct if they lie over a posterior standard deviation apart.
        gaps = found.points[:, kept] - found.points[:, [i]]
        apart = squared_norms(product(found.jacobians[i], gaps)) + squared_norms(WIDENING * gaps)
        if found.costs[i] < found.costs.min() + MAX_EXCESS_COST and (apart > 1).all():
            kept.append(i)
    return list(wide_prior.from_normal(found.points[:, kept]).T)


def _closest_approach(measurement: Measurement, around: Gaussian, noise: Array) -> Gaussian:
    """The Gaussian of scouts that go from a preimage as near to their targets as the sensor allows.

    `around` is the widened prior, centred on the preimage. Scouts pile up where the sensor folds,
    so the covariance gets a floor: along each axis, half the distance over which the sensor's
    output stays within one standard deviation of its noise.
    """
    residuals = sensor_residuals(measurement, around)
    origin = np.zeros((around.rank, noise.shape[1]))
    found = solve_least_squares(
        residuals, origin, measurement.noise.gaussian.whiten(noise), 8, tolerance=0.1
    )
    scouts = Cloud(around.mean[:, None] + product(around.factor, found.points)).gaussian

    def errors(u: Array) -> Array:
        return residuals(u)[: -1 : 1 + around.rank]  # the packed rows, without the gradients

    distances = np.float_power(0.5, np.arange(0, 40, 0.5)) / WIDENING
    probes, here = np.kron(np.eye(around.rank), distances), errors(origin[:, :1])
    changes = np.fmax(squared_norms(errors(probes) - here), squared_norms(errors(-probes) - here))
    floor = around.factor * distances[(changes.reshape(around.rank, -1) < 1).argmax(axis=1)]
    return Gaussian.from_deviations(scouts.mean, scouts.factor, floor / 2)
