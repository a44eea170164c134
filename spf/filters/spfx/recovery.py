"""A wider belief from which to find a track that has been lost."""

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import sobol_normals
from spf.filters.spfx import constants
from spf.filters.spfx.step import Step
from spf.numerics.linalg import product


def widened(lost: Gaussian, nis: float, prior_variances: Array, step: Step) -> GaussianMixture:
    """The `lost` posterior after a jump of unknown size, which the model does not allow for.

    A jump need not follow the correlations, so only the variances D are kept. They are scaled by
    the s at which they would explain the measurement's error e, as in covariance matching (Mehra,
    1972), and by at least the NIS per component:

        s = eᵀ R⁻¹ e / tr(R⁻¹ H D Hᵀ)

    That is too wide where the sensor is locally flat, and too narrow for a state that it sees only
    slowly. So the jump has three equally likely covariances: s D, a small part of that, and that
    part plus the prior's variances. The measurements then decide among them. A constant of the
    model jumps by no more than its prior's variance.
    """
    assert step.measurement is not None
    variances = lost.cov.diagonal()
    normals = sobol_normals(lost.size, step.particles, step.rng)
    draws = Cloud(lost.mean[:, None] + lost.std[:, None] * normals)
    measurement = step.measurement.as_additive(draws)
    errors = Cloud(measurement.noise.gaussian.whiten(measurement.errors_at(draws.points)))
    scale = nis / len(errors.mean)
    if (spread := errors.cov.trace()) > 0:
        scale = max(scale, product(errors.mean, errors.mean) / spread)
    small = constants.SMALL_JUMP * scale * variances
    jumps = np.array([scale * variances, small, small + prior_variances])
    is_capped = _is_parameter(draws.points, step)
    jumps[:, is_capped] = np.minimum(jumps, prior_variances)[:, is_capped]
    rows = step.space.curved_rows
    jumps[:, rows] = np.minimum(jumps[:, rows], 1)  # ±3σ then covers the circle
    parts = [Gaussian(lost.mean, variances + jump) for jump in jumps]
    return GaussianMixture.from_parts(np.full(len(parts), 1 / len(parts)), parts)


def _is_parameter(points: Array, step: Step) -> Array:
    """The states that stay as they are while others move, or that are static and not measured."""
    assert step.measurement is not None
    moved = step.transition.sample(points, step.rng) if step.transition else points
    is_constant = ((moved == points) | np.isnan(moved)).all(axis=1)
    if is_constant.all():
        is_constant[step.measurement.function.reads] = False
    return is_constant
