"""Removable singularities: the limit of a formula that gives 0 / 0, or loses digits near it.

The coordinated turn, with its sin(ω dt) / ω at ω = 0, is the usual case.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.tracing.operations import Operation, is_smooth

OFFSETS = 4.0 ** -np.arange(-1, 13)
AGREEMENT = 1e-6
PERTURBATION_PATTERNS = (1.0, 2.4)  # two, in case the errors of one happen to cancel

Evaluate = Callable[[Array], Array]  # points (n, N) ↦ (m, c, N), c numbers for each output


def with_perturbations(apply: Callable[..., Any], pattern: float) -> Callable[..., Any]:
    """Wrap `apply` so that each smooth step's value is off by a few units in the last place.

    The effect on the result estimates its rounding error. A `pattern` of 0 changes nothing.
    """
    if not pattern:
        return apply
    steps = itertools.count(1)

    def perturbed(operation: Operation, arguments: list[Any]) -> Any:
        result, factor = apply(operation, arguments), 1 + 1e-15 * math.sin(pattern * next(steps))
        if not is_smooth(operation):
            return result
        return (result[0] * factor, result[1]) if isinstance(result, tuple) else result * factor

    return perturbed


@np.errstate(all="ignore")
def with_limits(evaluate: Evaluate, points: Array, inputs: list[int], plain: Array) -> Array:
    """Replace `plain`, the results at `points`, by the two-sided limits where those exist.

    The limit is taken along a line on which `inputs` vary. A pole or a jump has none. One point is
    tried first, since most small divisors are no removable singularity.
    """
    direction = np.zeros((len(points), 1, 1))
    direction[inputs, 0, 0] = np.linspace(1, 0.6, len(inputs))  # unequal, so that a − b moves too
    if np.isnan(_limits(evaluate, points[:, :1], direction)).any():
        return plain
    limits = _limits(evaluate, points, direction)
    return np.where(np.isnan(limits), plain, limits)


def _limits(evaluate: Evaluate, points: Array, direction: Array) -> Array:
    """Find the limits by Richardson extrapolation, or NaN where they do not converge.

    The mean m(h) = (f(x + h) + f(x − h)) / 2 has an error of order h², which (16 m(h/4) − m(h)) /
    15 removes. The widest h that has converged is taken, since rounding errors grow as h shrinks.
    """
    ahead, behind = (
        evaluate((points[..., None] + side * direction * OFFSETS).reshape(len(points), -1))
        for side in (1, -1)
    )
    shape = (*ahead.shape[:2], -1, len(OFFSETS))
    means, gaps = (ahead + behind).reshape(shape) / 2, abs(ahead - behind).reshape(shape)
    estimates = (16 * means[..., 1:] - means[..., :-1]) / 15
    scales = np.fmax.accumulate(abs(means) + gaps, axis=-1)[..., 2:]
    allowed = AGREEMENT * (scales + AGREEMENT * scales.max(axis=1, keepdims=True))
    closing = gaps[..., 2:] <= gaps[..., 1:-1] / 2 + allowed
    converged = (closing & (abs(np.diff(estimates)) <= allowed)).all(axis=(0, 1))
    chosen = estimates[:, :, np.arange(len(converged)), 1 + converged.argmax(axis=1)]
    return np.where(converged.any(axis=1), chosen, np.nan)
