"""The Rauch-Tung-Striebel smoother's backward step, in square-root form."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import independent_normals
from spf.estimation.kalman import linearize_move, sigma_points
from spf.geometry.space import Space
from spf.jit import Buffer, Variable, empty, kernel, scratch, span, where
from spf.jit.elementary import minimum, wrap_periodic
from spf.jit.matrices import (
    add_multiple,
    add_product,
    back_substitute,
    copy_corner,
    copy_into,
    dot,
    triangularize,
)
from spf.models.transition import Transition
from spf.numerics.angles import wrapped_differences
from spf.numerics.linalg import apply_affine, emit_gram, emit_safe_cholesky, product

MAX_LINEARIZATIONS = 3
LINEARITY_TOLERANCE = 0.1  # standard deviations of linearisation error that may be neglected
NEARLY_SINGULAR = 1e-6
MIN_RELATIVE_STD = 2.0**-42  # a spread below this share of the value is only rounding error


class RTSStep(NamedTuple):
    """One backward step of the Rauch-Tung-Striebel smoother (1965).

    Let the filtered state be N(m, P), its prediction N(m⁻, P⁻), and C their cross-covariance, which
    is P Fᵀ for dynamics with Jacobian F. Given the next state x′,

        x | x′ ~ N(m + G (x′ − m⁻), P − G P⁻ Gᵀ)        G = C (P⁻)⁻¹

    So if the smoothed next state is N(m′, P′), this one is

        mˢ = m + G (m′ − m⁻)        Pˢ = P − G P⁻ Gᵀ + G P′ Gᵀ

    `mean` is m, `gain` G, `predicted_mean` m⁻, and `root` a square root of P − G P⁻ Gᵀ. No
    covariance is ever subtracted, so Pˢ stays positive semidefinite. `period` is 2π for an angle,
    and else 0.
    """

    mean: Array
    gain: Array
    root: Array
    predicted_mean: Array
    period: Array

    @classmethod
    def of(cls, state: Gaussian, predicted_mean: Array, jacobian: Array, space: Space) -> "RTSStep":
        """The step for a prediction x′ = `predicted_mean` + `jacobian` u, with u ~ N(0, I).

        The first components of u are the whitened `state`, and the rest are noise.
        """
        gain, root, independence = _gain_and_root(state.factor, predicted_mean, jacobian)
        if independence < NEARLY_SINGULAR:  # pivot, to condition on the widest components first
            order = scipy.linalg.qr(jacobian.T, mode="r", pivoting=True, check_finite=False)[1]
            gain, root, _ = _gain_and_root(state.factor, predicted_mean[order], jacobian[order])
            gain = gain.take(order.argsort(), axis=1)
        return cls(state.mean, gain, root, predicted_mean, space.periods(len(predicted_mean)))

    def smooth(self, later: Gaussian) -> Gaussian:
        """The smoothed state, given the smoothed next one."""
        mean, deviations, factor, is_safe = _smoothed_moments(*self, later.mean, later.factor)
        if is_safe:
            return Gaussian.from_factor(mean, factor)
        return Gaussian.from_deviations(mean, deviations)

    def apply(self, later: Any, rng: np.random.Generator) -> Gaussian | Cloud:
        """The smoothed state if `later` is a Gaussian. If it is particles, a draw for each."""
        if type(later) is Gaussian:
            return self.smooth(later)
        offsets = wrapped_differences(
            self.predicted_mean, later.points, 0 * self.period, self.period
        )
        normals = independent_normals(self.root.shape[1], later.count, rng)
        return Cloud(apply_affine(self.root, normals, self.mean) - product(self.gain, offsets))


def linearized_rts_step(state: Gaussian, transition: Transition, at: Array) -> RTSStep:
    """The extended smoother's step, with the dynamics linearised `at` a point."""
    predicted, jacobian = linearize_move(state, transition, at)
    return RTSStep.of(state, predicted.mean, jacobian, transition.space)


def nearly_linear_step(state: Gaussian, transition: Transition, later: Gaussian) -> RTSStep | None:
    """The extended smoother's step if its linearisation is accurate, and otherwise None.

    The linearisation is tested at the sigma points of the smoothed state. If it fails, it is tried
    again about the smoothed mean.
    """
    if transition.is_simulated or not (transition.additive and type(transition.noise) is Gaussian):
        return None
    at = state.mean
    for _ in range(MAX_LINEARIZATIONS):
        predicted, jacobian = linearize_move(state, transition, at)
        step = RTSStep.of(state, predicted.mean, jacobian, transition.space)
        if transition.is_linear:
            return step
        smoothed = step.smooth(later)
        points = smoothed.from_normal(sigma_points(smoothed.rank).points)
        linear = apply_affine(jacobian[:, : state.rank], state.whiten(points), predicted.mean)
        residuals = transition.space.minus(transition.with_mean_noise(points), linear)
        allowed = LINEARITY_TOLERANCE * smoothed.std + MIN_RELATIVE_STD * abs(smoothed.mean)
        is_near = (abs(product(step.gain, residuals)) <= allowed[:, None]).all()
        if is_near and (abs(product(predicted.whitener, residuals)) <= LINEARITY_TOLERANCE).all():
            return step
        at = smoothed.mean
    return None


def step_without_noise(state: Gaussian, transition: Transition, later: Gaussian) -> RTSStep | None:
    """`nearly_linear_step` for a belief of any shape with the moments `state`, or None.

    With next to no process noise, the later state fixes this one, whatever the belief's shape. That
    spares draws through costly dynamics. It is refused if it leads outside the belief, as where
    dynamics that contract are run backward.
    """
    if not (transition.additive and transition.function.is_costly):
        return None
    step = nearly_linear_step(state, transition.over(state), later)
    if step is None or np.square(product(state.whitener, step.root)).sum() > LINEARITY_TOLERANCE**2:
        return None
    smoothed = step.smooth(later)
    offsets = np.column_stack([smoothed.mean - state.mean, smoothed.factor])
    return step if np.square(product(state.whitener, offsets)).sum() <= 4 * state.rank else None


def emit_gain_and_root(factor: Buffer, predicted_mean: Buffer, jacobian: Buffer) -> Any:
    """G and the root of P − G P⁻ Gᵀ, by triangularising the joint square root of x′ and x.

    A direction in which x′ does not vary is skipped, so P⁻ may be singular. The third result is the
    least share of a component's spread that the components before it leave unexplained.
    """
    (size, rank), columns = factor.shape, jacobian.shape[1]
    rows, floors = scratch(size + rank, columns + rank).fill(0.0), scratch(size + rank).fill(0.0)
    copy_into(rows, jacobian)
    for i in span(size):
        floors[i] = MIN_RELATIVE_STD * (
            abs(predicted_mean[i]) + dot(jacobian[i], jacobian[i]).sqrt()
        )
    for k in span(rank):
        rows[size + k, k] = 1.0
    lower, solved = triangularize(rows, floors), scratch(rank, size)
    independence = Variable(1.0)
    for i in span(size):
        spread = dot(jacobian[i], jacobian[i]).sqrt()
        independence.set(minimum(where(spread > 0, abs(lower[i, i]) / spread, 1.0), independence))
        lower[i, i] = where(lower[i, i] == 0, 1.0, lower[i, i])
    for k in span(rank):
        add_multiple(solved[k].fill(0.0), 1.0, lower[size + k], size)
        back_substitute(lower, solved[k])
    gain, root = empty(size, size).fill(0.0), empty(size, rank).fill(0.0)
    add_product(gain, factor, solved)
    add_product(root, factor, copy_corner(scratch(rank, rank), lower, size))
    return gain, root, independence


_gain_and_root = kernel("n r", "n", "n k")(emit_gain_and_root)


def emit_smoothed_moments(
    mean: Buffer, gain: Buffer, root: Buffer, predicted_mean: Buffer, period: Buffer,
    later_mean: Buffer, later_factor: Buffer,
) -> Any:  # fmt: skip
    """mˢ, the deviations D with Pˢ = D Dᵀ, its Cholesky factor, and whether that is safe to use."""
    size, rank = root.shape
    smoothed, difference = empty(size), scratch(size)
    deviations = empty(size, rank + later_factor.shape[1]).fill(0.0)
    for i in span(size):
        difference[i] = wrap_periodic(later_mean[i] - predicted_mean[i], period[i])
    for i in span(size):
        smoothed[i] = mean[i] + dot(difference, gain[i])
    copy_into(deviations, root)
    add_product(deviations, gain, later_factor, 0, rank)
    return smoothed, deviations, *emit_safe_cholesky(emit_gram(deviations), smoothed)


_smoothed_moments = kernel("n", "n n", "n r", "n", "n", "n", "n k")(emit_smoothed_moments)
