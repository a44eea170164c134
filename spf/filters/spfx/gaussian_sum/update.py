"""The square-root Kalman update of each component, corrected for the model's second-order terms.

The outputs (h(x′), x′) of a component are value + J u + e(ξ), as in `QuadraticFit`. The residual e
is first treated as independent noise with the covariance Ω, as in statistical linearisation. With R
the covariance of the noise that is added to the outputs, they have

    S = J Jᵀ + R + Ω,        nonlinearity = ½ tr(S⁻¹ Ω)   in nats,

and conditioning on the measurement gives the update. That alone would leave a small error of the
same sign at every step, as when an EKF's range shrinks under bearings. So the effect of e on the
likelihood, the mean and the covariance is added to first order, by Stein's lemma
E[ξ g(ξ)] = E[∇g(ξ)]. The correction fades out where it is not small.
"""

import math
from typing import Any, NamedTuple

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians, rounding_floors
from spf.filters.spfx.gaussian_sum.quadratic_fit import QuadraticFit
from spf.jit import Buffer, Variable, blocks, empty, kernel, scratch, span, where
from spf.jit.elementary import wrap_periodic
from spf.jit.matrices import (
    add_multiple,
    add_product,
    cholesky,
    copy_corner,
    copy_into,
    dot,
    forward_substitute,
    kalman_update_from_factor,
    triangularize,
)


class Updates(NamedTuple):
    """The update of each of K components, and how far it can be trusted."""

    states: Gaussians
    posteriors_of_u: Gaussians
    directions: Array  # (d, K), in which the model is most nonlinear, as unit vectors in ξ
    log_likelihoods: Array
    nis: Array
    nonlinearity: Array
    sensor_nonlinearity: Array  # the part of it that is in the measurement's rows
    corrections: Array  # the size of the second-order correction, in nats


def update_components(
    fit: QuadraticFit,
    targets: Array,
    noises: Array,
    periods: Array,
    region: Gaussians,
    inflation: float,
) -> Updates:
    """Update each component, given that h(x′) plus its noise equals its column of `targets`.

    `noises` (outputs, q, K) holds the factors of R. Where it counts as noise, Ω is multiplied by
    `inflation`.
    """
    arrays = *fit[:4], targets, noises, periods, *region
    means, factors, centres, roots, *rest = _update(*arrays, math.sqrt(inflation))
    return Updates(Gaussians(means, factors), Gaussians(centres, roots), *rest)


def condition_on_first(joint: Gaussians, targets: Gaussians, periods: Array) -> Gaussians:
    """The later rows of each Gaussian, given that its first rows equal a draw of its target."""
    return Gaussians(*_condition_on_first(*joint, *targets, periods))


class _LinearUpdate:
    """Inside a compiled kernel: the Kalman update of the outputs value + [F₁ F₂ …] z, z ~ N(0, I).

    The first outputs are measured as `target`. The matrix of `factors` is split into `lower` ×
    `rows`, where the rows are orthonormal. `innovation` is whitened, and `mean` and `factor` are
    the posterior of the other outputs.
    """

    def __init__(
        self, value: Buffer, factors: list[Buffer], target: Buffer, periods: Buffer
    ) -> None:
        (outputs,), (measured,) = value.shape, target.shape
        self.rows = scratch(outputs, sum(part.shape[1] for part in factors), wide=True).fill(0.0)
        for number, part in enumerate(factors):
            copy_into(self.rows, part, 0, sum(earlier.shape[1] for earlier in factors[:number]))
        floors, self.innovation = rounding_floors(value, self.rows), scratch(measured, wide=True)
        for i in span(measured):
            self.innovation[i], floors[i] = wrap_periodic(target[i] - value[i], periods[i]), 0.0
        self.lower, self.mean = triangularize(self.rows, floors), value.after(measured)
        self.log_likelihood = kalman_update_from_factor(self.lower, self.innovation, self.mean)
        size = outputs - measured
        self.factor = copy_corner(scratch(size, size, wide=True), self.lower, measured)


@kernel("f K", "f d K", "m K", "m q K", "m")
def _condition_on_first(
    values: Buffer, factors: Buffer, targets: Buffer, noises: Buffer, periods: Buffer
) -> Any:
    size, count = values.shape[0] - targets.shape[0], values.shape[1]
    means, lowers = empty(size, count), empty(size, size, count)
    for block in blocks(count):
        own = [factors[..., block], noises[..., block]]
        linear = _LinearUpdate(values[..., block], own, targets[..., block], periods)
        means[..., block], lowers[..., block] = linear.mean, linear.factor
    return means, lowers


@kernel("f K", "f d K", "t P K", "int pairs 2", "m K", "f q K", "m", "d K", "d d K", float)
def _update(
    values: Buffer, jacobians: Buffer, residuals: Buffer, pairs: Buffer,
    targets: Buffer, noises: Buffer, periods: Buffer, centres: Buffer, roots: Buffer, scale: Any,
) -> Any:  # fmt: skip
    (outputs, rank, count), measured = jacobians.shape, targets.shape[0]
    size, first_residual = outputs - measured, rank + noises.shape[1]
    means, factors = empty(size, count), empty(size, size, count)
    new_centres, new_roots = empty(rank, count), empty(rank, rank, count)
    directions, scores = empty(rank, count), [empty(count) for _ in range(5)]
    log_likelihoods, nis, nonlinearity, of_sensor, corrections = scores
    for block in blocks(count):
        own = [jacobians[..., block], noises[..., block], residuals[..., block]]
        add_multiple(own[-1].flat, scale - 1, own[-1].flat)
        linear = _LinearUpdate(values[..., block], own, targets[..., block], periods)
        nonlinearity[block], of_sensor[block] = emit_nonlinearity(
            linear.rows, first_residual, scale, measured
        )
        nis[block] = dot(linear.innovation, linear.innovation)

        hessians = _Hessians(linear.rows, first_residual, pairs, rank, 1 / scale)
        directions[..., block] = hessians.leading_direction()
        centre, root = centres[..., block], roots[..., block]
        xi = _PosteriorOfXi(linear, centre, root)
        corrections[block], log_likelihoods[block] = _correct(linear, hessians, xi)
        means[..., block], factors[..., block] = linear.mean, linear.factor
        for i in span(rank):
            new_centres[i, block] = centre[i] + dot(root[i], xi.mean)
        new_root = scratch(rank, rank, wide=True).fill(0.0)
        add_product(new_root, root, xi.factor)
        new_roots[..., block] = new_root
    return means, factors, new_centres, new_roots, directions, *scores


def emit_nonlinearity(rows: Buffer, first: Any, scale: Any, measured: Any) -> tuple[Any, Any]:
    """½ tr(S⁻¹ Ω), and its part in the `measured` rows, as if Ω had not been inflated.

    The `rows` are orthonormal. The residuals begin at the column `first`, and are times `scale`.
    """
    nats, sensor_nats = Variable(0.0, wide=True), Variable(0.0, wide=True)
    for i in span(rows.shape[0]):
        residual = rows[i].after(first)
        share = dot(residual, residual)
        nats += 0.5 * share / (share + scale * scale * (1 - share))
        sensor_nats.set(where(i < measured, nats, sensor_nats))
    return nats, sensor_nats


class _Hessians:
    """Inside a compiled kernel: the Hessians Hᵢ = ∇²eᵢ of the outputs, whitened by S.

    The residual's coefficients are in `rows`, from the column `first`, and are multiplied by
    `scale`. Row p of `halves` holds, for all the outputs, the coefficient of ξₐ ξᵦ for the pair
    p = (a, b). `sizes` is the diagonal of Σ Hᵢ², and `cubics` the like for the cubic terms.
    """

    def __init__(self, rows: Buffer, first: Any, pairs: Buffer, rank: Any, scale: Any) -> None:
        (outputs, _), (terms, _) = rows.shape, pairs.shape
        self.pairs, self.rank, self.halves = pairs, rank, scratch(terms, outputs, wide=True)
        self.sizes, self.cubics = (scratch(rank, wide=True).fill(1e-30) for _ in range(2))
        for i in span(outputs):
            residual = rows[i].after(first)
            for p in span(terms):
                self.halves[p, i] = residual[p] * scale * where(p < rank, math.sqrt(0.5), 1.0)
            for a in span(rank):
                cubic = residual[terms + a] * scale
                self.cubics[a] = self.cubics[a] + 3 * cubic * cubic
        for p in span(terms):
            square = dot(self.halves[p], self.halves[p]) * where(p < rank, 2.0, 1.0)
            for a in pairs[p, 0], pairs[p, 1]:
                self.sizes[a] = self.sizes[a] + square

    def times(self, vector: Buffer) -> Buffer:
        """The products Hᵢ v, as the columns of a matrix (d, outputs)."""
        products = scratch(self.rank, self.halves.shape[1], wide=True).fill(0.0)
        for p in span(self.pairs.shape[0]):
            a, b = self.pairs[p, 0], self.pairs[p, 1]
            add_multiple(products[a], vector[b], self.halves[p])
            add_multiple(products[b], vector[a], self.halves[p])
        return products

    def add_sum(self, total: Buffer, vectors: Buffer) -> None:
        """Add Σ Hᵢ vᵢ, for the columns vᵢ of `vectors`, which may be fewer than the outputs."""
        for p in span(self.pairs.shape[0]):
            a, b = self.pairs[p, 0], self.pairs[p, 1]
            total[a] = total[a] + dot(vectors[b], self.halves[p])
            total[b] = total[b] + dot(vectors[a], self.halves[p])

    def leading_direction(self) -> Buffer:
        """The leading eigenvector of Σ Hᵢ² and the cubic terms, by the power method."""
        vector, image = scratch(self.rank, wide=True), scratch(self.rank, wide=True)
        for a in span(self.rank):  # uneven, so that symmetry cannot hold it on another eigenvector
            vector[a] = (self.sizes[a] + self.cubics[a]) * (1 + 1 / (1 + a))
        for _ in span(3):
            for a in span(self.rank):
                image[a] = self.cubics[a] * vector[a]
            self.add_sum(image, self.times(vector))
            add_multiple(vector.fill(0.0), 1 / dot(image, image).sqrt(), image)
        return vector


class _PosteriorOfXi:
    """Inside a compiled kernel: ξ = root⁻¹ (u − centre) after the linear update.

    It has a `mean` and a `factor`. Row i of `cross` is its covariance cᵢ with whitened output i.
    """

    def __init__(self, linear: _LinearUpdate, centre: Buffer, root: Buffer) -> None:
        (outputs, columns), (rank,) = linear.rows.shape, centre.shape
        self.cross, self.mean = scratch(outputs, rank, wide=True), scratch(rank, wide=True)
        for i in span(outputs):
            add_multiple(self.cross[i].fill(0.0), 1.0, linear.rows[i], rank)
            forward_substitute(root, self.cross[i])
        deviations = scratch(rank, columns, wide=True).fill(0.0)
        for i in span(rank):  # the prior: invert the root row by row
            deviations[i, i], self.mean[i] = 1.0, -centre[i]
            for k in span(i):
                add_multiple(deviations[i], -root[i, k], deviations[k], k + 1)
            for k in span(i + 1):
                deviations[i, k] = deviations[i, k] / root[i, i]
        forward_substitute(root, self.mean)
        for j in span(linear.innovation.shape[0]):
            add_multiple(self.mean, linear.innovation[j], self.cross[j])
            for i in span(rank):
                add_multiple(deviations[i], -self.cross[j, i], linear.rows[j])
        self.factor = triangularize(deviations)


def _correct(linear: _LinearUpdate, hessians: _Hessians, xi: _PosteriorOfXi) -> tuple[Any, Any]:
    """Correct the state in place. Return the correction's size in nats, and the log-likelihood.

    With ν the whitened innovation, the means taken over ξ's posterior, and sums over measured rows,

        Δ log p(y) = Σ (νⱼ E[eⱼ] − cⱼ · E[∇eⱼ])        g = Σ (νⱼ E[∇eⱼ] − Hⱼ cⱼ)        G = Σ νⱼ Hⱼ

    are the change of the log-likelihood, and its gradient and Hessian in ξ. In its whitened units,
    the state's mean and covariance then change by

        Δmᵢ = cᵢ · g + E[eᵢ]        ΔPᵢₖ = cᵢᵀ G cₖ + E[∇eᵢ] · cₖ + E[∇eₖ] · cᵢ
    """
    (outputs, rank), (measured,), pairs = xi.cross.shape, linear.innovation.shape, hessians.pairs
    size, innovation, cross = outputs - measured, linear.innovation, xi.cross
    offsets, curvature = scratch(outputs, wide=True).fill(0.0), scratch(rank, rank, wide=True)
    curvature.fill(0.0)
    for p in span(pairs.shape[0]):
        a, b = pairs[p, 0], pairs[p, 1]
        moment = xi.mean[a] * xi.mean[b] + dot(xi.factor[a], xi.factor[b]) - (a == b)
        add_multiple(offsets, moment, hessians.halves[p])
        curvature[a, b] = curvature[b, a] = dot(innovation, hessians.halves[p]) * (1.0 + (a == b))
    gradients, score = hessians.times(xi.mean), scratch(rank, wide=True)
    log_change, negated = Variable(dot(innovation, offsets)), scratch(rank, measured, wide=True)
    for a in span(rank):
        for j in span(measured):
            negated[a, j] = -cross[j, a]
        score[a] = dot(innovation, gradients[a])
        log_change += dot(negated[a], gradients[a])
    hessians.add_sum(score, negated)

    shift, change = scratch(size, wide=True), scratch(size, size, wide=True)
    halves, nats = scratch(size, rank, wide=True), Variable(0.5 * log_change * log_change)
    for i in span(size):
        own = cross[measured + i]
        for a in span(rank):
            halves[i, a] = 0.5 * dot(curvature[a], own) + gradients[a, measured + i]
        shift[i] = dot(own, score) + offsets[measured + i]
        nats += 0.5 * shift[i] * shift[i]
        for k in span(i + 1):
            change[i, k] = entry = dot(halves[i], cross[measured + k]) + dot(halves[k], own)
            nats += where(i == k, 0.25, 0.5) * entry * entry
    damping = 1 / (1 + 64 * nats * nats)  # this keeps the covariance positive
    for i in span(size):
        linear.mean[i] = linear.mean[i] + damping * dot(linear.factor[i], shift)
        for k in span(i + 1):
            change[i, k] = damping * change[i, k] + (i == k)
    corrected = scratch(size, size, wide=True).fill(0.0)
    add_product(corrected, linear.factor, cholesky(change))
    copy_into(linear.factor, corrected)
    return nats.now(), linear.log_likelihood + damping * log_change
