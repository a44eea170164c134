"""Fits a function to second order over each component, from its values alone.

These are central divided differences at the Gauss-Hermite nodes ±√3 (Nørgaard, Poulsen and Ravn,
2000), with further points for the cross terms and for a cubic along each axis.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians
from spf.filters.spfx import constants
from spf.geometry.space import Space
from spf.jit import Buffer, Variable, blocks, empty, kernel, routine, scratch, span, when, where
from spf.jit.elementary import is_finite, wrap_periodic
from spf.jit.matrices import add_multiple, back_substitute, dot
from spf.numerics import factorizations
from spf.numerics.linalg import product

NODE = math.sqrt(3)


class QuadraticFit(NamedTuple):
    """For each of K components, the function over a Gaussian region of u, in which ξ is u whitened:

        f(u) ≈ value + J u + e(ξ),        e(ξ) = Σₚ bₚ ψₚ(ξ)

    The ψ are Hermite polynomials of unit variance, so the residual e has the covariance Ω = Σ b bᵀ.
    They are (ξᵢ² − 1) / √2 and ξᵢ ξⱼ for the `pairs` (i, j), and then a cubic in each ξᵢ. The
    outputs are the measurement and then the state, and only the first t may be nonlinear.
    """

    values: Array  # (f, K)
    jacobians: Array  # (f, d, K)
    residuals: Array  # (t, pairs + d, K), the coefficients b
    pairs: Array  # (pairs, 2), the i and j of each coefficient
    inside: Array  # (K,), the share of the points that lay in the function's domain

    def with_linear(self, outputs: Gaussians) -> "QuadraticFit":
        """The fit with further outputs, mean + factor · u."""
        return self._replace(
            values=np.concatenate([self.values, outputs.means]),
            jacobians=np.concatenate([self.jacobians, outputs.factors]),
        )

    def take(self, chosen: Array) -> "QuadraticFit":
        values, jacobians, residuals = (array.take(chosen, axis=-1) for array in self[:3])
        return QuadraticFit(values, jacobians, residuals, self.pairs, self.inside[chosen])


def fit_quadratic(
    function: Callable[[Array], Array], space: Space, inputs: Gaussians, region: Gaussians
) -> QuadraticFit:
    """Fit u ↦ function(mean + factor · u), for each of the `inputs`, over its `region` of u.

    The function's values lie in this `space`.
    """
    pairs, inflation = _pairs(rank := len(region.means))
    outputs = function(_stencil(*inputs, *region, pairs))
    by_component = outputs.reshape(len(outputs), stencil_size(rank), inputs.count)
    outputs = space.across_charts(by_component).reshape(outputs.shape)
    values, jacobians, residuals, inside = _divided_differences(
        outputs, space.periods(len(outputs)), pairs, inflation, *region
    )
    return QuadraticFit(values, jacobians, residuals, pairs, inside)


def in_generic_axes(inputs: Gaussians) -> Gaussians:
    """The same Gaussians, with the axes of u turned if only a sample of the pairs is measured.

    A product of two states then shows in all the pairs, and not in one that may be left out.
    """
    rank = inputs.factors.shape[1]
    if _pairs(rank)[1] <= 1:
        return inputs
    return Gaussians(inputs.means, product(generic_axes(rank), inputs.factors))


@cache
def generic_axes(size: int) -> Array:
    return factorizations.qr(np.random.default_rng(0).standard_normal((size, size)))[0]


def stencil_size(unknowns: int) -> int:
    """The calls of the function that one fit takes."""
    return 1 + 2 * unknowns + len(_pairs(unknowns)[0])


def _pairs(size: int) -> tuple[Array, float]:
    return sampled_pairs(size, constants.CROSS_TERMS * size)


@cache
def sampled_pairs(size: int, count: int) -> tuple[Array, float]:
    """The pairs (i, i), up to `count` of those with i < j, and a factor that makes up the rest."""
    crosses = np.argwhere(~np.tri(size, dtype=bool))
    sample = np.random.default_rng(0).permutation(crosses)[:count]
    pairs = np.concatenate([np.arange(size).repeat(2).reshape(-1, 2), sample])
    return pairs.astype(np.longlong), math.sqrt(len(crosses) / max(len(sample), 1))


@routine
def emit_stencil(
    means: Buffer, factors: Buffer, centres: Buffer, roots: Buffer, pairs: Buffer
) -> Any:
    """The inputs at ξ = 0, at ±√3 eᵢ, and for each pair at √3 (eᵢ + eⱼ) or, if i = j, √3 eᵢ / 2."""
    size, rank, count = factors.shape
    stencil, steps = 1 + 2 * rank + pairs.shape[0], scratch(rank, wide=True)
    columns = empty(size, stencil * count)
    points = columns.reshape(size, stencil, count)
    for block in blocks(count):
        factor, centre, root = factors[..., block], centres[..., block], roots[..., block]
        for i in span(size):
            points[i, 0, block] = middle = means[i, block] + dot(factor[i], centre)
            steps.fill(0.0)
            for k in span(rank):
                add_multiple(steps, NODE * factor[i, k], root[k], k + 1)
            for k in span(rank):
                points[i, 1 + k, block] = middle + steps[k]
                points[i, 1 + rank + k, block] = middle - steps[k]
            for p in span(pairs.shape[0]):
                both = steps[pairs[p, 0]] + steps[pairs[p, 1]]
                points[i, 1 + 2 * rank + p, block] = middle + where(p < rank, 0.25, 1.0) * both
    return columns


_stencil = kernel("n K", "n d K", "d K", "d d K", "int pairs 2")(emit_stencil)


@routine
def emit_divided_differences(
    outputs: Buffer, periods: Buffer, pairs: Buffer, inflation: Any, centres: Buffer, roots: Buffer
) -> Any:
    """The arrays of a `QuadraticFit`, from the outputs at the stencil's points."""
    size, (rank, count), terms = outputs.shape[0], centres.shape, pairs.shape[0]
    stencil = 1 + 2 * rank + terms
    outputs = outputs.reshape(size, stencil, count)
    values, jacobians = empty(size, count), empty(size, rank, count)
    residuals, inside = empty(size, terms + rank, count), empty(count)
    jacobian, errors = scratch(size, rank, wide=True), scratch(terms + rank, wide=True)
    for block in blocks(count):
        own, centre, root = outputs[..., block], centres[..., block], roots[..., block]
        inside[block] = _fill_outside_domain(own)
        for i in span(size):
            row, mean = own[i], Variable(own[i, 0])
            for p in span(1, stencil):
                row[p] = wrap_periodic(row[p] - row[0], periods[i])
            ahead, behind, paired = row.after(1), row.after(1 + rank), row.after(1 + 2 * rank)
            for k in span(rank):
                odd, even = (ahead[k] - behind[k]) * 0.5, (ahead[k] + behind[k]) * 0.5
                jacobian[i, k], square = odd * (1 / NODE), even * (1 / 3)
                mean += square
                errors[k] = math.sqrt(2) * square
                # At half a step, a cubic c ξ³ departs from the parabola by −(9√3 / 8) c.
                errors[terms + k] = (paired[k] - odd * 0.5 - even * 0.25) * (math.sqrt(128) / 9)
            for p in span(rank, terms):
                cross = (paired[p] - ahead[pairs[p, 0]] - ahead[pairs[p, 1]]) * (1 / 3)
                errors[p] = inflation * cross
            back_substitute(root, jacobian[i])  # from ∂f/∂ξ to ∂f/∂u
            values[i, block] = mean - dot(jacobian[i], centre)
            is_rounding = dot(errors, errors).sqrt() <= 2.0**-46 * abs(mean)
            for p in span(terms + rank):
                residuals[i, p, block] = where(is_rounding, 0.0, errors[p])
        jacobians[..., block] = jacobian
    return values, jacobians, residuals, inside


_divided_differences = kernel("f N", "f", "int pairs 2", float, "d K", "d d K")(
    emit_divided_differences
)


def _fill_outside_domain(outputs: Buffer) -> Any:
    """Give points outside the domain the outputs of the first inside. Returns the share inside."""
    (size, stencil), inside = outputs.shape, Variable(0.0, wide=True)
    sums, spare = scratch(stencil, wide=True).fill(0.0), scratch(size, wide=True).fill(0.0)
    for i in span(size):
        for p in span(stencil):  # an output whose variance would overflow is outside too
            square = outputs[i, p] * outputs[i, p]
            sums[p] = sums[p] + square * square
    for p in span(stencil):
        inside += is_finite(sums[p])
    with when((inside < stencil).any()):
        for i in span(size):
            for back in span(stencil):
                p = stencil - 1 - back
                spare[i] = where(is_finite(sums[p]), outputs[i, p], spare[i])
            for p in span(stencil):
                outputs[i, p] = where(is_finite(sums[p]), outputs[i, p], spare[i])
    return inside / stencil
