"""A move with no measurement, over which no component needs to be split.

Between the readings of a slow sensor, nearly every step is such a move. It is one pass of the
Gaussian sum, with fewer cross terms in the fit and with nothing to condition on:

    m⁻ = value        P⁻ = J Jᵀ + Q + Ω

Its error is that of `Approximation.errors`. A move with too much is left to the full method.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import (
    GaussianMixture,
    Gaussians,
    emit_deviations,
    rounding_floors,
)
from spf.filters.spfx import constants
from spf.filters.spfx.gaussian_sum.components import is_negligible
from spf.filters.spfx.gaussian_sum.quadratic_fit import (
    emit_divided_differences,
    emit_stencil,
    generic_axes,
    sampled_pairs,
)
from spf.filters.spfx.gaussian_sum.update import emit_nonlinearity
from spf.filters.spfx.step import Posterior, Result, Step
from spf.jit import Buffer, Callback, Variable, blocks, empty, kernel, scratch, span, when, where
from spf.jit.elementary import minimum
from spf.jit.matrices import add_multiple, copy_into, dot, triangularize
from spf.numerics.angles import emit_unwrap_about_mean


class Rule(NamedTuple):
    """How a move in d unknowns is fitted, and the error that it may have."""

    pairs: Annotated[Array, "int pairs 2"]
    cross_scale: float  # makes up for the pairs that are left out
    axes: Annotated[Array, "d d"]
    residual_scale: float
    tolerance: float


@lru_cache
def rule_for(unknowns: int, particles: int) -> Rule:
    pairs, cross_scale = sampled_pairs(unknowns, constants.MOVE_CROSS_TERMS)
    axes = generic_axes(unknowns) if cross_scale > 1 else np.eye(unknowns)
    can_split = constants.can_split(constants.max_components(particles, unknowns, 0, 1), unknowns)
    scale = 1.0 if can_split else math.sqrt(constants.INFLATION)
    return Rule(
        pairs, cross_scale, np.array(axes, order="C"), scale, constants.tolerance(particles)
    )


def whole_move(density: Posterior, step: Step) -> Result | None:
    """The step, or None if it is not such a move, by a nonlinear function that is cheap to call."""
    move = step.transition
    if step.measurement or not (move and move.has_equations and step.cost == 1):
        return None
    if move.is_linear or type(noise := move.noise) is not Gaussian:
        return None
    if not (mixture := with_square_factors(density)):
        return None
    size = len(mixture.means)
    rule = rule_for(size + (0 if move.additive else noise.rank), step.particles)
    belief = *mixture.components, mixture.weights, move.space.periods(size)
    given = move.function, noise.mean, noise.factor, move.additive
    means, factors, is_accurate, is_linear = _move(*belief, *given, rule, step.memory)
    if not is_accurate:
        return None
    return Result(posterior_of(mixture.weights, Gaussians(means, factors), is_linear), psi=100.0)


def with_square_factors(density: Posterior) -> GaussianMixture | None:
    """The density as a mixture with factors (n, n, K), if it is one with nothing to drop."""
    if type(density) is Gaussian:
        density = GaussianMixture.of(density)
    if not isinstance(density, GaussianMixture) or is_negligible(density).any():
        return None
    size, rank, count = density.components.factors.shape
    if rank > size:
        return None
    factors = np.zeros((size, size, count))
    factors[:, :rank] = density.factors
    return GaussianMixture(density.centres, factors)


def posterior_of(weights: Array, components: Gaussians, is_linear: bool) -> Posterior:
    """One component is a Gaussian if the move was linear, so Laplace's method may come next."""
    mixture = GaussianMixture.from_weights(weights, components)
    return mixture.parts[0] if is_linear and mixture.count == 1 else mixture


def emit_move(
    means: Buffer, factors: Buffer, weights: Buffer, periods: Buffer,
    function: Callable[..., Buffer], noise_mean: Buffer, noise_factor: Buffer, is_additive: Any,
    rule: Any, memory: Any,
) -> Any:  # fmt: skip
    """The new means and factors, whether they are accurate, and whether the move was linear."""
    (size, count), rank, pairs = means.shape, rule.axes.shape[0], rule.pairs
    taken = where(is_additive != 0, 0, noise_mean.shape[0])
    inputs = _inputs(means, factors, noise_mean.before(taken), noise_factor, rule.axes)
    region = scratch(rank, count).fill(0.0), scratch(rank, rank, count).fill(0.0)
    for k in span(rank):
        region[1][k, k].fill(1.0)
    points = emit_stencil(*inputs, *region, pairs)
    outputs = function(points, gives=(size, points.shape[1]))
    fit = emit_divided_differences(outputs, periods, pairs, rule.cross_scale, *region)
    values, jacobians, residuals, inside = fit

    added = where(is_additive != 0, noise_factor.shape[1], 0)
    lowers, nats = empty(size, size, count), scratch(count)
    rows = scratch(size, rank + added + residuals.shape[1], wide=True)
    variances = scratch(size, count)
    for block in blocks(count):
        copy_into(rows.fill(0.0), jacobians[..., block])
        own = residuals[..., block]
        for i in span(size):
            for k in span(added):
                rows[i, rank + k] = noise_factor[i, k]
            add_multiple(rows[i].after(rank + added), rule.residual_scale, own[i])
            variances[i, block] = dot(own[i], own[i])
        lowers[..., block] = triangularize(rows, rounding_floors(values[..., block], rows))
        nats[block] = emit_nonlinearity(rows, rank + added, rule.residual_scale, 0)[0]
    for i in span(where(is_additive != 0, size, 0)):
        for k in span(count):
            values[i, k] = values[i, k] + noise_mean[i]
    moved = emit_unwrap_about_mean(values, periods, weights)

    whole, visible = emit_deviations(moved, lowers, weights)[1], scratch(count).fill(0.0)
    for i in span(size):
        variance = dot(whole[i], whole[i])
        add_multiple(visible, where(variance == 0, 0.0, 1 / variance), variances[i])
    error, total, is_inside = Variable(0.0), Variable(0.0), Variable(True)
    for k in span(count):
        error += weights[k].sqrt() * minimum(nats[k], visible[k])
        total += weights[k].sqrt()
        is_inside.set(is_inside & (inside[k] == 1))
    allowed = rule.tolerance / (memory * memory)
    return moved, lowers, is_inside & (error / total <= allowed), nats[0] <= allowed


def _inputs(
    means: Buffer, factors: Buffer, noise_mean: Buffer, noise_factor: Buffer, axes: Buffer
) -> tuple[Buffer, Buffer]:
    """The distribution of [x; v], for as much of the noise v as the function takes."""
    (size, count), (taken,), rank = means.shape, noise_mean.shape, axes.shape[0]
    centres, roots = scratch(size + taken, count), scratch(size + taken, rank, count)
    copy_into(centres, means)
    root = scratch(size + taken, rank, wide=True)
    for block in blocks(count):
        own = factors[..., block]
        root.fill(0.0)
        for i in span(size):
            for k in span(size):
                with when((own[i, k] != 0).any()):
                    add_multiple(root[i], own[i, k], axes[k])
        for i in span(taken):
            centres[size + i, block] = noise_mean[i]
            for k in span(rank - size):
                add_multiple(root[size + i], noise_factor[i, k], axes[size + k])
        roots[..., block] = root
    return centres, roots


_move = kernel("n K", "n n K", "K", "n", Callback, "q", "q r", int, Rule, float)(emit_move)
