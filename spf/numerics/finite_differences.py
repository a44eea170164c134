"""Jacobians by central differences, with a step that is tested before it is used."""

from collections.abc import Callable

import numpy as np

from spf.base.arrays import EPSILON, Array
from spf.numerics.elementary import log

STEP = 1e-5  # of an input's spread
MIN_STEP = 1e-9  # of an input's magnitude
# Multiples of the step to try. With powers of 8, rounded values would agree by chance.
MULTIPLES = np.float_power(7.3, np.arange(5, -9, -1))
AGREEMENT = 1e-5

Batched = Callable[[Array], Array]


@np.errstate(all="ignore")
def differentiate(function: Batched, points: Array, spreads: Array) -> tuple[Array, Array]:
    """Return the values (m, N) and the Jacobians (N, m, n) at `points` (n, N).

        ∂f/∂xᵢ ≈ (f(x + hᵢ eᵢ) − f(x − hᵢ eᵢ)) / 2hᵢ

    `spreads` (n,) says roughly how far each input varies, which sets the first guess of hᵢ. That
    guess is tested at one of the points, and scaled if the derivative there depends on it.
    """
    size, count = points.shape
    values, steps = function(points), MIN_STEP * abs(points) + STEP * spreads[:, None]
    steps = np.where(steps > 1e-100, steps, STEP)
    trial = int(np.isfinite(values).all(axis=0).argmax())
    multiples = _choose_multiples(function, points[:, [trial]], values[:, [trial]], steps[:, trial])
    steps = (steps * multiples[:, None]).ravel()
    inputs = np.arange(size).repeat(count)
    partials = _partials(function, np.tile(points, size), np.tile(values, size), inputs, steps)
    return values, partials.reshape(-1, size, count).transpose(2, 0, 1)


def _partials(
    function: Batched, points: Array, values: Array, inputs: Array, steps: Array
) -> Array:
    """Differentiate column k by input `inputs[k]`, from one side at the edge of the domain."""
    along = inputs, np.arange(len(inputs))
    ahead, behind = points.copy(), points.copy()
    ahead[along] += steps
    behind[along] -= steps
    high, low = np.split(function(np.hstack([ahead, behind])), 2, axis=1)
    forward = (high - values) / (ahead[along] - points[along])
    backward = (values - low) / (points[along] - behind[along])
    one_sided = np.where(np.isfinite(forward), forward, backward)
    return np.where(np.isfinite(forward + backward), (forward + backward) / 2, one_sided)


def _choose_multiples(function: Batched, point: Array, value: Array, steps: Array) -> Array:
    """Find for each input a multiple of its step near which the derivative is constant.

    Wide steps can agree by chance across a ripple, and narrow ones through rounding. So of the
    multiples that agree, the nearest to 1 is taken. Near an input of zero it is the widest, since a
    formula of the form 0 / 0 loses most digits there.
    """

    def relative_errors(inputs: Array, multiples: Array) -> Array:
        """Estimate the error at each multiple but the first, by its change from the one before."""
        trials, count = np.outer(steps[inputs], multiples), len(inputs) * len(multiples)
        at = point.repeat(count, axis=1), value.repeat(count, axis=1)
        partials = _partials(function, *at, inputs.repeat(len(multiples)), trials.ravel())
        partials = partials.reshape(-1, *trials.shape)
        errors = abs(np.diff(partials)) + EPSILON * abs(value[..., None]) / trials[:, 1:]
        relative = np.nan_to_num(errors / abs(partials[..., 1:]), nan=np.inf)
        return np.where(np.nan_to_num(partials).any(axis=2, keepdims=True), relative, 0).max(axis=0)

    multiples = np.ones(len(steps))
    first_errors = relative_errors(np.arange(len(steps)), MULTIPLES[[3, 5]])[:, 0]
    unsettled = np.flatnonzero(first_errors > AGREEMENT)
    if unsettled.size:
        errors = np.maximum(relative_errors(unsettled, MULTIPLES), AGREEMENT)
        least = errors.min(axis=1)
        is_near_zero = abs(point[unsettled]) < 1e-4
        penalties = np.where(is_near_zero, -log(MULTIPLES[1:]), abs(log(3 * MULTIPLES[1:])))
        best = np.where(errors == least[:, None], penalties, np.inf).argmin(axis=1)
        agrees = least == AGREEMENT  # if not, the wider step of the pair is the less noisy
        multiples[unsettled] = np.where(least < 0.5, MULTIPLES[best + agrees], 1.0)
    return multiples
