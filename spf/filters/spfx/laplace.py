"""The cheapest method: importance sampling from the Gaussian at the posterior's mode."""

from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.normal_draws import least_draws, moment_matched, sobol_normals
from spf.estimation.kalman import Linear, kalman_update
from spf.filters.spfx import constants
from spf.filters.spfx.scouts import search
from spf.filters.spfx.step import Result, Step
from spf.filters.spfx.window import Window
from spf.jit import Buffer, Variable, empty, kernel, scratch, span
from spf.jit.elementary import is_finite, maximum
from spf.jit.matrices import dot
from spf.numerics.linalg import gram, moments, product


def laplace(before: Gaussian, step: Step) -> Result | None:
    """The step by Laplace's approximation, or None if the posterior is not Gaussian enough.

    One scout finds the mode, where the linearised model gives a Gaussian q. If that model also
    predicts the residuals where the other scouts end, draws of q get the weights w = π / q, and
    their moments are the result. A model that is known to be linear needs no draws.
    """
    assert step.measurement is not None
    window = Window.of(before, step.transition, step.measurement)
    if not (window.is_gaussian and window.size):
        return None
    scouts = max(int(constants.LAPLACE_SCOUTS / step.cost**0.5), 2)
    points, residuals, jacobians, costs, _ = search(
        window, _starts(window.size + window.residual_count, scouts)
    )
    value, is_linear = _linearity_test(points, residuals, jacobians[0], costs)
    if not is_linear:
        return None
    try:
        prior, noise = Gaussian.standard(window.size), Gaussian.standard(len(value))
        update = kalman_update(prior, Linear(value, jacobians[0]), noise)
        proposal = update.density
        nis = update.nis.scaled(step.measurement.noise.gaussian)
        flags = Flag.ROUNDING.when(update.is_ill_conditioned)
        if not window.transition and step.measurement.function.is_linear:
            mean, factor = (
                window.states(proposal.mean[:, None])[:, 0],
                window.initial.gaussian.factor,
            )
            exact = Gaussian.from_deviations(mean, product(factor, proposal.factor))
            log_likelihood = update.log_likelihood - step.measurement.noise.gaussian.log_volume
            return Result(exact, log_likelihood, nis, flags, 100.0, scouted=True)
        normals = moment_matched(sobol_normals(window.size, _draw_count(window, step), step.rng))
        states, log_target = window.evaluate(proposal.from_normal(normals))
        log_weights = log_target - standard_log_density(normals, proposal.log_volume)
        cloud = step.space.centred(Cloud(states, log_weights))
    except Breakdown:
        return None
    if step.space.is_wide(cloud.cov):
        return None
    divergence = (100 / cloud.psi - 1) / 2  # when small, half the relative variance of the weights
    if window.transition:
        divergence += _nonlinear_share(cloud, normals) / 2
    if step.memory**2 * divergence > constants.tolerance(step.particles):
        return None
    return Result(cloud.gaussian, cloud.log_evidence, nis, flags, cloud.psi, scouted=True)


def _draw_count(window: Window, step: Step) -> int:
    """A costly model gets fewer draws than particles, but enough to show a quadratic term."""
    count = int(step.particles / step.cost)
    return max(count, least_draws(window.size))


def _nonlinear_share(cloud: Cloud, normals: Array) -> float:
    """The whitened variance n − |C|² of the states that a regression on the normals leaves."""
    states = cloud.gaussian.whiten(cloud.points)
    normals, size = cloud.moved(normals).gaussian.whiten(normals), len(states)
    cross = moments(np.concatenate([states, normals]), cloud.weights)[1][:size, size:]
    return size - gram(cross.reshape(1, -1))[0, 0]


@lru_cache(maxsize=64)
def _starts(size: int, count: int) -> Array:
    """The scouts' perturbations, the same at every step. The first is 0, to find the mode."""
    normals = sobol_normals(size, count, np.random.default_rng(0))
    normals[:, squared_norms(normals).argmin()] = normals[:, 0]
    normals[:, 0] = 0
    return normals


@kernel("d S", "m S", "m d", "S")
def _linearity_test(points: Buffer, residuals: Buffer, jacobian: Buffer, costs: Buffer) -> Any:
    """The first scout's linearisation at u = 0, and whether it predicts the others' residuals.

    It must do so to within the noise. Mild curvature grows as the square of the distance, and
    matters only within the posterior's bulk, so beyond that the allowance grows likewise.
    """
    (size, count), rows = points.shape, residuals.shape[0]
    value, offset, is_linear = empty(rows), scratch(size), Variable(True)
    for scout in span(count):
        for k in span(size):
            offset[k] = points[k, scout] - points[k, 0]
        allowed = maximum(dot(offset, offset) / constants.NEGLIGIBLE_NATS, 1.0)
        for i in span(rows):
            error = residuals[i, scout] - residuals[i, 0] - dot(offset, jacobian[i])
            is_linear.set(is_linear & is_finite(costs[scout]) & (abs(error) <= allowed))
    for k in span(size):
        offset[k] = points[k, 0]
    for i in span(rows):
        value[i] = residuals[i, 0] - dot(offset, jacobian[i])
    return value, is_linear
