"""The square-root Kalman update of each component, corrected for the model's second-order terms.

The outputs (h(x′), x′) of a component are value + J u + e(ξ), as in `QuadraticFit`. The term e is
first treated as independent noise with the covariance Ω, as in statistical linearisation. With R
the covariance of the sensor's noise, padded with zeros, the outputs and that noise have

    S = J Jᵀ + R + Ω,        nonlinearity = ½ tr(S⁻¹ Ω)   in nats,

and conditioning on the measurement gives the update. That alone would leave a small error of the
same sign at every step, as when an EKF's range shrinks under bearings. So the effect of e on the
likelihood, the mean and the covariance is added to first order, by Stein's lemma
E[ξ g(ξ)] = E[∇g(ξ)]. The correction fades out where it is not small.
"""

from typing import Any, NamedTuple

from spf.base.arrays import Array
from spf.distributions.gaussian_mixture import Gaussians, rounding_floors
from spf.filters.spfx.mixture.quadratic_fit import QuadraticFit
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


class ComponentUpdates(NamedTuple):
    states: Gaussians
    posteriors_of_u: Gaussians
    log_likelihoods: Array
    quadratics: Array  # the fit's coefficients, whitened by S
    nonlinearity: Array
    sensor_nonlinearity: Array  # the part of it that is in the measurement's rows
    corrections: Array  # the size of each second-order correction, in nats


def update_components(
    fit: QuadraticFit, targets: Gaussians, periods: Array, region: Gaussians
) -> ComponentUpdates:
    """Update each component, given that h(x′) equals its target: the measurement less its noise."""
    means, factors, centres, roots, *rest = _update(*fit[:5], *targets, periods, *region)
    return ComponentUpdates(Gaussians(means, factors), Gaussians(centres, roots), *rest)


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


@kernel("f K", "f d K", "t t K", "pairs t K", "int pairs 2", "m K", "m q K", "m", "d K", "d d K")
def _update(
    values: Buffer, jacobians: Buffer, error_factors: Buffer, quadratics: Buffer, pairs: Buffer,
    targets: Buffer, noises: Buffer, periods: Buffer, centres: Buffer, roots: Buffer,
) -> Any:  # fmt: skip
    (outputs, rank, count), (measured, noise_rank, _) = jacobians.shape, noises.shape
    size, terms = outputs - measured, pairs.shape[0]
    means, factors = empty(size, count), empty(size, size, count)
    new_centres, new_roots = empty(rank, count), empty(rank, rank, count)
    whitened = empty(terms, outputs, count)
    log_likelihoods, nonlinearity, of_sensor, corrections = (empty(count) for _ in range(4))
    for block in blocks(count):
        own = [jacobians[..., block], noises[..., block], error_factors[..., block]]
        linear = _LinearUpdate(values[..., block], own, targets[..., block], periods)
        nats, sensor_nats = Variable(0.0, wide=True), Variable(0.0, wide=True)
        for i in span(outputs):
            error = linear.rows[i].after(rank + noise_rank)
            nats += 0.5 * dot(error, error)
            sensor_nats.set(where(i < measured, nats, sensor_nats))
        quadratic = scratch(terms, outputs, wide=True).fill(0.0)
        copy_into(quadratic, quadratics[..., block])
        for p in span(terms):
            forward_substitute(linear.lower, quadratic[p])
        centre, root = centres[..., block], roots[..., block]
        stein = _SteinCorrection(linear, quadratic, pairs, centre, root)

        corrections[block], damping = stein.apply(linear.mean, linear.factor, stein.cross, measured)
        log_likelihoods[block] = linear.log_likelihood + damping * stein.log_likelihood
        means[..., block], factors[..., block] = linear.mean, linear.factor
        whitened[..., block], nonlinearity[block], of_sensor[block] = quadratic, nats, sensor_nats

        # Correct the posterior of ξ likewise, and turn it into that of u = centre + root ξ.
        work = scratch(rank, rank, wide=True)
        for i in span(rank):
            for j in span(rank):
                work[i, j] = stein.factor[j, i]
        stein.apply(stein.mean, stein.factor, work)
        for i in span(rank):
            new_centres[i, block] = centre[i] + dot(root[i], stein.mean)
        add_product(work.fill(0.0), root, stein.factor)
        new_roots[..., block] = work
    diagnostics = whitened, nonlinearity, of_sensor, corrections
    return means, factors, new_centres, new_roots, log_likelihoods, *diagnostics


class _SteinCorrection:
    """Inside a compiled kernel: the first-order effect of e(ξ) on a linear update.

    The outputs are whitened by S, and ν is the whitened innovation. Under the linear update, ξ has
    the posterior `mean` and `factor`, and `cross` holds each output's covariance cᵢ with ξ.
    `offsets` and `gradients` are the posterior means of e and ∇e. With sums over the measured rows,

        log_likelihood = Σ (νᵢ E[eᵢ] − cᵢ · E[∇eᵢ])        the change of log p(y)
        score          = Σ (νᵢ E[∇eᵢ] − ∇²eᵢ cᵢ)           its gradient in ξ
        curvature      = Σ νᵢ ∇²eᵢ                         its Hessian, as coefficients of `pairs`
    """

    def __init__(
        self, linear: _LinearUpdate, quadratic: Buffer, pairs: Buffer, centre: Buffer, root: Buffer
    ) -> None:
        (terms, outputs), (rank,), innovation = quadratic.shape, centre.shape, linear.innovation
        self.pairs, self.cross = pairs, scratch(outputs, rank, wide=True)
        for i in span(outputs):
            add_multiple(self.cross[i].fill(0.0), 1.0, linear.rows[i], rank)
            forward_substitute(root, self.cross[i])
        self.mean, deviations = self._posterior_of_xi(linear, centre, root)
        self.offsets = scratch(outputs, wide=True).fill(0.0)
        self.gradients = scratch(outputs, rank, wide=True).fill(0.0)
        self.score, self.curvature = scratch(rank, wide=True).fill(0.0), scratch(terms, wide=True)
        for p in span(terms):
            a, b = pairs[p, 0], pairs[p, 1]
            moment = self.mean[a] * self.mean[b] + dot(deviations[a], deviations[b]) - (a == b)
            add_multiple(self.offsets, moment, quadratic[p])
            self.curvature[p] = dot(innovation, quadratic[p])
            for i in span(outputs):
                self._add_gradient(self.gradients[i], p, quadratic[p, i], self.mean)
            for j in span(innovation.shape[0]):
                self._add_gradient(self.score, p, -quadratic[p, j], self.cross[j])
        self.log_likelihood = Variable(dot(innovation, self.offsets))
        for j in span(innovation.shape[0]):
            add_multiple(self.score, innovation[j], self.gradients[j])
            self.log_likelihood -= dot(self.cross[j], self.gradients[j])
        self.factor = triangularize(deviations)

    def apply(
        self, mean: Buffer, factor: Buffer, cross: Buffer, first: Any = None
    ) -> tuple[Any, Any]:
        """Correct in place the Gaussian of the outputs from row `first` on, or else that of ξ.

        In its whitened units, the mean and the covariance change by

            Δmᵢ = cᵢ · score + E[eᵢ]        ΔPᵢₖ = cᵢᵀ curvature cₖ + E[∇eᵢ] · cₖ + E[∇eₖ] · cᵢ

        where ξ has no terms in e. Returns the size of that in nats, and the share of it applied.
        """
        (size,), rank = mean.shape, cross.shape[1]
        shift, change = scratch(size, wide=True), scratch(size, size, wide=True)
        curved, nats = scratch(rank, wide=True), Variable(0.0, wide=True)
        for i in span(size):
            c_i = cross[i if first is None else first + i]
            curved.fill(0.0)
            for p in span(self.pairs.shape[0]):
                self._add_gradient(curved, p, self.curvature[p], c_i)
            shift[i] = dot(c_i, self.score) + (0.0 if first is None else self.offsets[first + i])
            nats += 0.5 * shift[i] * shift[i]
            for k in span(i + 1):
                c_k = cross[k if first is None else first + k]
                entry = dot(curved, c_k)
                if first is not None:
                    gradient_i, gradient_k = self.gradients[first + i], self.gradients[first + k]
                    entry += dot(gradient_i, c_k) + dot(gradient_k, c_i)
                change[i, k] = entry
                nats += where(i == k, 0.25, 0.5) * entry * entry
        nats += 0.5 * self.log_likelihood * self.log_likelihood
        damping = 1 / (1 + 64 * nats * nats)  # this keeps the covariance positive
        for i in span(size):
            mean[i] = mean[i] + damping * dot(factor[i], shift)
            for k in span(i + 1):
                change[i, k] = damping * change[i, k] + (i == k)
        corrected = scratch(size, size, wide=True).fill(0.0)
        add_product(corrected, factor, cholesky(change))
        copy_into(factor, corrected)
        return nats.now(), damping

    def _posterior_of_xi(
        self, linear: _LinearUpdate, centre: Buffer, root: Buffer
    ) -> tuple[Buffer, Buffer]:
        """The mean of ξ = root⁻¹ (u − centre) after the linear update, and a wide factor of it."""
        (rank,), measured = centre.shape, linear.innovation.shape[0]
        deviations = scratch(rank, linear.rows.shape[1], wide=True).fill(0.0)
        mean = scratch(rank, wide=True)
        for i in span(rank):  # the prior: invert the root row by row
            deviations[i, i], mean[i] = 1.0, -centre[i]
            for k in span(i):
                add_multiple(deviations[i], -root[i, k], deviations[k], k + 1)
            for k in span(i + 1):
                deviations[i, k] = deviations[i, k] / root[i, i]
        forward_substitute(root, mean)
        for j in span(measured):
            add_multiple(mean, linear.innovation[j], self.cross[j])
            for i in span(rank):
                add_multiple(deviations[i], -self.cross[j, i], linear.rows[j])
        return mean, deviations

    def _add_gradient(self, total: Buffer, pair: Any, coefficient: Any, at: Buffer) -> None:
        """Add the gradient of coefficient × ξₐ ξᵦ at ξ = `at`."""
        a, b = self.pairs[pair, 0], self.pairs[pair, 1]
        total[a] = total[a] + coefficient * at[b]
        total[b] = total[b] + coefficient * at[a]
