"""One step of DOP853, a Runge-Kutta method of order 8 (Hairer, Nørsett and Wanner, 1993).

A step of length h from x at time t has 12 stages:

    kᵢ = f(t + cᵢ h, x + h Σⱼ aᵢⱼ kⱼ)        x⁺ = x + h Σᵢ bᵢ kᵢ

Two other sums of the stages, with norms e₅ and e₃, are the differences from embedded methods of
orders 5 and 3. They give the step's error, and that sets the length of the next step:

    error = |h| e₅² / √(e₅² + 0.01 e₃²)        h⁺ = 0.9 h (tolerance / error)^(1/8)

A state is anything that can be added to its like and multiplied by a number. So the same code steps
NumPy's arrays, daceypy's polynomials and, inside a kernel, the orbits of `spf.orbits`. Where a
function takes `xp`, that is NumPy or, inside a kernel, `spf.jit.elementary`.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import scipy

SAFETY = 0.9
MIN_FACTOR, MAX_FACTOR = 0.2, 8.0  # from one step's length to the next

State = TypeVar("State")


@cache
def _tableau(part: str) -> list[Any]:
    """Return a part of SciPy's Butcher tableau. It is slow to import, so it waits until needed."""
    return getattr(scipy.integrate.DOP853, part).tolist()


def step(rate: Callable[[Any, State], State], t: Any, x: Any, h: Any) -> tuple[State, list[State]]:
    """Return the state at t + h, and the stages."""
    stages = [rate(t, x)]
    for a, c in zip(_tableau("A")[1:], _tableau("C")[1:], strict=True):
        stages.append(rate(t + c * h, x + _weighted_sum(a, stages, h)))
    return x + _weighted_sum(_tableau("B"), stages, h), stages


def error(stages: list[State], h: Any, norm: Callable[[State], Any], xp: ModuleType = np) -> Any:
    """Estimate the error of a step, in the units in which `norm` measures a state."""
    fifth = norm(_weighted_sum(_tableau("E5"), stages))
    third = norm(_weighted_sum(_tableau("E3"), stages))
    return abs(h) * (fifth * fifth) / (xp.hypot(fifth, 0.1 * third) + 1e-300)


def step_factor(relative_error: Any, xp: ModuleType = np) -> Any:
    """Return h⁺ / h, given the error over the tolerance. The step is accepted if that is ≤ 1."""
    return xp.clip(SAFETY * xp.float_power(relative_error + 1e-30, -1 / 8), MIN_FACTOR, MAX_FACTOR)


def _weighted_sum(weights: list[float], stages: list[Any], h: Any = 1.0) -> Any:
    terms = [stage * (h * w) for w, stage in zip(weights, stages, strict=False) if w]
    return sum(terms[1:], terms[0])
