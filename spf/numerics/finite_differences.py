"""Jacobians by central differences, with a step that is tested before it is used."""

from collections.abc import Callable

import numpy as np

from spf.base.arrays import ROUNDING, Array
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
    steps *= _choose_multiples(function, points[:, [trial]], values[:, [trial]], steps[:, trial])[
        :, None
    ]
    inputs = np.arange(size).repeat(count)
    partials = _partials(
        function, np.tile(points, size), np.tile(values, size), inputs, steps.ravel()
    )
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
        errors = abs(np.diff(partials)) + ROUNDING * abs(value[..., None]) / trials[:, 1:]
        relative = np.nan_to_num(errors / abs(partials[..., 1:]), nan=np.inf)
        return np.where(np.nan_to_num(partials).any(axis=2, keepdims=True), relative, 0).max(axis=0)

    multiples = np.ones(len(steps))
    unsettled = np.flatnonzero(
        relative_errors(np.arange(len(steps)), MULTIPLES[[3, 5]])[:, 0] > AGREEMENT
    )
    if unsettled.size:
        errors_by_step = np.maximum(relative_errors(unsettled, MULTIPLES), AGREEMENT)
        penalties = np.where(
            abs(point[unsettled]) < 1e-4, -log(MULTIPLES[1:]), abs(log(3 * MULTIPLES[1:]))
        )
        is_best = errors_by_step == errors_by_step.min(axis=1, keepdims=True)
        agrees = (
            errors_by_step.min(axis=1) == AGREEMENT
        )  # if not, the wider of the pair is the less noisy
        best = MULTIPLES[agrees + np.where(is_best, penalties, np.inf).argmin(axis=1)]
        multiples[unsettled] = np.where(errors_by_step.min(axis=1) < 0.5, best, 1.0)
    return multiples
