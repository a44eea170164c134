"""First-order Taylor expansions of the sensor and the dynamics, and the EKF's prediction.

A function's `jets` give, for each of its outputs in turn, the value and then the gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.jit import Buffer, Callback, empty, kernel, scratch, span, when, where
from spf.jit.elementary import minimum, wrap_periodic
from spf.jit.matrices import add_multiple, dot
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.linalg import emit_gram, emit_safe_cholesky


class Linear(NamedTuple):
    """The linear model f ≈ value + jacobian · u + residual_factor · ε of a function of a Gaussian.

    u are the Gaussian's whitened coordinates. ε ~ N(0, I) is independent of u, and stands for what
    a regression leaves unexplained. A Taylor expansion has no such term.
    """

    value: Array
    jacobian: Array
    residual_factor: Array | None = None

    @property
    def deviations(self) -> Array:
        """The matrix D = [jacobian, residual_factor], for which Cov[f] = D Dᵀ."""
        if self.residual_factor is None:
            return self.jacobian
        return np.concatenate([self.jacobian, self.residual_factor], axis=1)


def linearize_error(
    prior: Gaussian, measurement: Measurement, shift: Array | None = None, base: Array | None = None
) -> Linear:
    """The error y − h(x) over the prior x = m + L u, with h expanded about a point x̂:

        y − h(x) ≈ y − h(x̂) − H (m − x̂) − H L u        x̂ = base + L shift

    By default `base` is the mean, and `shift` is zero.
    """
    errors, jacobian = _linearize_error(
        measurement.function.jets,
        measurement.value,
        measurement.noise.mean,
        measurement.periods,
        prior.mean,
        prior.factor,
        prior.mean if base is None else base,
        Gaussian.standard(prior.rank).mean if shift is None else shift,
    )
    return Linear(errors, jacobian)


def emit_error(
    jet: Buffer, y: Any, noise_mean: Any, period: Any, factor: Buffer, gradient: Buffer
) -> Any:
    """Inside a compiled kernel: one component of y − h(x), with its gradient in u in `gradient`.

    An angle's error is wrapped to within half a `period` of the noise's mean.
    """
    gradient.fill(0.0)
    for k in span(factor.shape[0]):
        add_multiple(gradient, -jet[1 + k], factor[k])
    return wrap_periodic(y - jet[0], period, noise_mean)


def emit_linearize_error(
    jets: Callable[..., Buffer],
    y: Buffer,
    noise_mean: Buffer,
    periods: Buffer,
    mean: Buffer,
    factor: Buffer,
    base: Buffer,
    shift: Buffer,
) -> Any:
    (measured,), (size, rank) = y.shape, factor.shape
    point, base_to_mean = empty(size, 1), scratch(size)
    for i in span(size):
        point[i, 0], base_to_mean[i] = base[i] + dot(shift, factor[i]), mean[i] - base[i]
    jet = jets(point, gives=(measured * (1 + size), 1)).reshape(measured, 1 + size)
    errors, jacobian = empty(measured), empty(measured, rank)
    for i in span(measured):
        error = emit_error(jet[i], y[i], noise_mean[i], periods[i], factor, jacobian[i])
        errors[i] = error - dot(shift, jacobian[i]) - dot(base_to_mean, jet[i].after(1))
    return errors, jacobian


_linearize_error = kernel(Callback, "m", "m", "m", "n", "n r", "n", "r")(emit_linearize_error)


def predict_linearized(state: Gaussian, transition: Transition) -> Gaussian:
    """The EKF's prediction, for which the dynamics are expanded about the mean."""
    return linearize_move(state, transition, state.mean)[0]


def linearize_move(state: Gaussian, transition: Transition, at: Array) -> tuple[Gaussian, Array]:
    """The prediction of N(m, L Lᵀ), with the dynamics f(x, v) expanded about the state x̂ = `at`.

    For Jacobians F in the state and G in the process noise v ~ N(v̄, Q),

        m⁻ = f(x̂, v̄) + F (m − x̂)        P⁻ = D Dᵀ        D = [F L, G √Q]

    Returns the prediction and D, from which a smoother takes its gain.
    """
    noise, jets = transition.noise.gaussian, transition.function.jets
    mean, deviations, factor, is_safe = _linearize_move(
        jets, state.mean, state.factor, at, noise.mean, noise.factor, transition.additive
    )
    if is_safe:
        return Gaussian.from_factor(mean, factor), deviations
    if not np.isfinite(mean).all():
        raise Breakdown("the dynamics are not finite at the estimate")
    return Gaussian.from_deviations(mean, deviations), deviations


def emit_linearize_move(
    jets: Callable[..., Buffer],
    mean: Buffer,
    factor: Buffer,
    at: Buffer,
    noise_mean: Buffer,
    noise_factor: Buffer,
    is_additive: Any,
) -> Any:
    """Inside a kernel: m⁻ and D."""
    (size, rank), (noise_size, noise_rank) = factor.shape, noise_factor.shape
    inputs = size + where(is_additive != 0, 0, noise_size)
    added = where(is_additive != 0, minimum(noise_size, size), 0)
    point, moved = empty(inputs, 1), empty(size)
    deviations = empty(size, rank + noise_rank).fill(0.0)
    add_multiple(point.flat.fill(0.0), 1.0, at)
    add_multiple(point.flat.after(size), 1.0, noise_mean, inputs - size)
    jet = jets(point, gives=(size * (1 + inputs), 1)).reshape(size, 1 + inputs)
    for i in span(size):
        moved[i] = jet[i, 0]
        for k in span(size):
            with when((slope := jet[i, 1 + k]) != 0):  # most slopes of a large model are 0
                moved[i] = moved[i] + where(mean[k] == at[k], 0.0, slope * (mean[k] - at[k]))
                add_multiple(deviations[i], slope, factor[k])
        for k in span(inputs - size):
            add_multiple(deviations[i].after(rank), jet[i, 1 + size + k], noise_factor[k])
    for i in span(added):
        moved[i] = moved[i] + noise_mean[i]
        add_multiple(deviations[i].after(rank), 1.0, noise_factor[i])
    return moved, deviations


@kernel(Callback, "n", "n r", "n", "q", "q k", int)
def _linearize_move(*arguments: Any) -> Any:
    """Returns m⁻, D, the Cholesky factor of D Dᵀ, and whether that factor can be trusted."""
    moved, deviations = emit_linearize_move(*arguments)
    return moved, deviations, *emit_safe_cholesky(emit_gram(deviations), moved)
