"""Elementary functions for use inside kernels, good to a few units in the last place.

The C library's take one number at a time, and their last bits differ between platforms. These work
on all lanes at once. Each reduces its argument to a short range, and sums a Taylor series there.
"""

import math
from collections.abc import Sequence
from typing import Any

from spf.jit.loops import when
from spf.jit.subroutines import subroutine
from spf.jit.values import Variable, call_libm, intrinsic, where

ROUNDER = 1.5 * 2**52  # added to a float, it leaves the nearest integer in the low bits
BITS_OF_ONE = 1023 << 52  # the bits of 1.0

# Each is split into parts with so few bits that their multiples are exact (Cody and Waite, 1980).
LOG_TWO = (float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33"))
HALF_PI = (
    float.fromhex("0x1.921fb544p0"),
    float.fromhex("0x1.0b4611a6p-34"),
    float.fromhex("0x1.3198a2e037073p-69"),
)
MAX_REDUCIBLE_ANGLE = 1e6


def maximum(a: Any, b: Any) -> Any:
    """Return the larger of the two, or b if either is NaN."""
    return where(a > b, a, b)


def minimum(a: Any, b: Any) -> Any:
    """Return the smaller of the two, or b if either is NaN."""
    return where(a < b, a, b)


def clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)


def hypot(a: Any, b: Any) -> Any:
    return (a * a + b * b).sqrt()


def float_power(x: Any, exponent: float) -> Any:
    """Raise a positive x to a power. The error grows in proportion to |exponent × log x|."""
    return exp(exponent * log(x))


def is_finite(x: Any) -> Any:
    return abs(x) < math.inf


def polynomial(x: Any, coefficients: Sequence[Any]) -> Any:
    """Evaluate Σ cₖ xᵏ by Estrin's scheme, whose multiplications need not wait for each other."""
    while len(coefficients) > 1:
        lows, highs = coefficients[::2], coefficients[1::2]
        pairs = [low + x * high for low, high in zip(lows, highs, strict=False)]
        coefficients, x = [*pairs, *coefficients[2 * len(pairs) :]], x * x
    return coefficients[0]


@subroutine
def exp(x: Any) -> Any:
    """Compute eˣ = 2ᵏ eʳ, where k is the nearest integer to x / log 2, and r = x − k log 2."""
    x = minimum(710.0, maximum(-746.0, x))
    exponent = (x * (1 / math.log(2)) + ROUNDER) - ROUNDER
    rest = x - exponent * LOG_TWO[0] - exponent * LOG_TWO[1]
    tail = polynomial(rest, [1 / math.factorial(k) for k in range(2, 14)])
    series = 1 + (rest + rest * rest * tail)
    half = (exponent * 0.5 + ROUNDER) - ROUNDER  # in two steps, to reach both ends of the floats
    return series * _power_of_two(half) * _power_of_two(exponent - half)


@subroutine
def log(x: Any) -> Any:
    is_tiny = x < 2.0**-1000
    value = unchecked_log(where(is_tiny, x * 2.0**64, x), where(is_tiny, 64.0, 0.0))
    special = where(x == 0, -math.inf, where(x > 0, x, math.nan))
    return where((x > 0) & (x < math.inf), value, special)


def unchecked_log(x: Any, shift: Any = 0.0) -> Any:
    """Compute log(x / 2^shift) for a positive, finite x that is not subnormal.

    With x = 2ᵏ m and m between √½ and √2, log x = k log 2 + 2 artanh((m − 1) / (m + 1)).
    """
    biased = (x.bits() + (BITS_OF_ONE - 0x3FE6A09E667F3BCD)) >> 52  # it steps at √2
    excess = (x.bits() - (biased << 52) + BITS_OF_ONE).bits() - 1
    exponent = (biased | 0x4330000000000000).bits() - (2.0**52 + 1023) - shift
    ratio = excess / (2 + excess)
    square = ratio * ratio
    tail = square * polynomial(square, [2 / k for k in range(3, 23, 2)])
    return exponent * LOG_TWO[0] + (excess - (ratio * (excess - tail) - exponent * LOG_TWO[1]))


def sin_and_cos(quarters: Any, rest: Any, order: int = 18) -> tuple[Any, Any]:
    """Compute the sine and cosine of quarters × π/2 + rest, for an integer and |rest| ≤ π/4.

    The series stop before this `order`: 12 is good to 10⁻¹⁰.
    """
    square = rest * rest
    odd, even = (
        polynomial(square, [(-1) ** (k // 2) / math.factorial(k) for k in range(first, order, 2)])
        for first in (3, 2)
    )
    sine, cosine = rest + rest * square * odd, 1 + square * even
    is_odd = (quarters & 1) != 0
    sine, cosine = where(is_odd, cosine, sine), where(is_odd, sine, cosine)
    sine_sign, cosine_sign = (quarters >> 1) << 63, ((quarters + 1) >> 1) << 63
    return (sine.bits() ^ sine_sign).bits(), (cosine.bits() ^ cosine_sign).bits()


def sin(x: Any) -> Any:
    return where(x == 0, x, _sin_or_cos("sin", x))


def cos(x: Any) -> Any:
    return _sin_or_cos("cos", x)


def arctan2(y: Any, x: Any) -> Any:
    """Compute the angle of (x, y) from arctan r = arctan p + arctan((r − p) / (1 + r p)).

    The ratio r is brought into [0, 1] by symmetry, and the pivot p is 0, ½ or 1.
    """
    is_steep = abs(y) > abs(x)
    low, high = where(is_steep, abs(x), abs(y)), where(is_steep, abs(y), abs(x))
    ratio = where(low == high, where(low == 0, 0.0, 1.0), low / high)
    pivot = where(ratio > 0.72, 1.0, where(ratio > 0.24, 0.5, 0.0))
    base = where(ratio > 0.72, math.pi / 4, where(ratio > 0.24, 0.4636476090008061, 0.0))
    reduced = (ratio - pivot) / (1 + ratio * pivot)
    square = reduced * reduced
    series = polynomial(square, [(-1) ** k / (2 * k + 1) for k in range(1, 13)])
    angle = base + (reduced + reduced * square * series)
    angle = where(is_steep, math.pi / 2 - angle, angle)
    return intrinsic("copysign", where(x.bits() < 0, math.pi - angle, angle), y)


def wrap_periodic(angle: Any, period: Any, centre: Any = 0.0) -> Any:
    """Bring `angle` within half a period of `centre`. A period of 0 leaves it as it is."""
    turns = intrinsic("rint", (angle - centre) * (1 / period))
    return where(period > 0, angle - period * turns, angle)


def reduce_angle(angle: Any) -> tuple[Any, Any]:
    """Split an angle into the nearest multiple of π/2, as an integer, and the rest."""
    rounded = angle * (2 / math.pi) + ROUNDER
    for part in HALF_PI:
        angle = angle - (rounded - ROUNDER) * part
    return rounded.bits(), angle


def _sin_or_cos(name: str, x: Any) -> Any:
    sine, cosine = sin_and_cos(*reduce_angle(x))
    value = Variable(sine if name == "sin" else cosine)
    is_far = abs(x) > MAX_REDUCIBLE_ANGLE
    with when(is_far.any()):
        value.set(where(is_far, call_libm(name, x), value))
    return value.now()


def _power_of_two(integer: Any) -> Any:
    return (((integer + ROUNDER).bits() << 52) + BITS_OF_ONE).bits()
