"""Standard normal draws: pseudo-random, quasi-random, and matched to their moments."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.jit import (
    LANES,
    Buffer,
    Variable,
    blocks,
    empty,
    kernel,
    routine,
    scratch,
    span,
    when,
    where,
)
from spf.jit.cache import cached
from spf.jit.elementary import BITS_OF_ONE, minimum, polynomial, sin_and_cos, unchecked_log
from spf.jit.matrices import add_multiple, cholesky, dot
from spf.jit.values import from_lanes, intrinsic

BITS = 30
MAX_CACHED_DIGITS = 2**15  # on disk, which spares each worker a second's import of scipy.stats
FEWEST_FOR_KERNEL = 200  # for fewer draws, NumPy's own sampler is the faster

# Acklam's rational approximation to Φ⁻¹, good to 1.2e-9: numerator and denominator.
CENTRE = (
    (2.506628277459239, -30.66479806614716, 138.3577518672690, -275.9285104469687,
     220.9460984245205, -39.69683028665376),
    (1.0, -13.28068155288572, 66.80131188771972, -155.6989798598866, 161.5858368580409,
     -54.47609879822406),
)  # fmt: skip
TAIL = (
    (2.938163982698783, 4.374664141464968, -2.549732539343734, -2.400758277161838,
     -0.3223964580411365, -0.007784894002430293),
    (1.0, 3.754408661907416, 2.445134137142996, 0.3224671290700398, 0.007784695709041462),
)  # fmt: skip
TAIL_BELOW = 0.02425


def independent_normals(size: int, count: int, rng: np.random.Generator) -> Array:
    """An array (size, count) of independent standard normal draws."""
    if size * count < FEWEST_FOR_KERNEL:
        return rng.standard_normal((size, count))
    return _box_muller(rng.random(2), size, count)


def sobol_normals(size: int, count: int, rng: np.random.Generator) -> Array:
    """Sobol points (size, count) under a random digital shift, each of which is N(0, I)."""
    return _shifted_normals(_sobol_digits(size, count), rng.random(size))


def moment_matched(normals: Array) -> Array:
    """Shift and whiten draws to a mean of exactly 0 and a covariance of exactly I.

    Up to 2n + 1 draws in n dimensions would be distorted too much, and are returned as they are.
    """
    return _matched(normals) if is_enough_to_match(*normals.shape) else normals


def antithetic_normals(size: int, count: int, rng: np.random.Generator) -> Array:
    """Moment-matched standard normal draws in pairs ±u, whose odd moments vanish too."""
    return moment_matched(antithetic(independent_normals(size, (count + 1) // 2, rng), count))


def antithetic(half: Array, count: int) -> Array:
    """The columns of `half` and then their negatives, `count` in all."""
    return np.hstack([half, -half])[:, :count].copy()


def least_draws(size: int) -> int:
    """Twice as many draws as moment matching needs, so that they also show a quadratic term."""
    return 4 * (size + 1)


def is_enough_to_match(size: Any, count: Any) -> Any:
    return count > 2 * size + 1


@routine
def emit_box_muller(seeds: Buffer, size: Any, count: Any) -> Any:
    """Box and Muller's (1958) transform, √(−2 log U) (sin θ, cos θ), with U and θ from one word.

    Each lane has its own xoshiro256++ generator (Blackman and Vigna, 2021). Random bits become a
    uniform number by serving as the mantissa of a float between 1 and 2.
    """
    normals = empty(size, count)
    flat, words = normals.flat, [_seeded_word(seeds, word) for word in range(4)]
    pairs = (size * count + 1) // 2
    for block in blocks(pairs):
        a, b, c, d = (word.now() for word in words)
        bits = _rotated(a + d, 23) + a
        c, d = c ^ a, d ^ b
        for word, new in zip(words, (a ^ d, b ^ c, c ^ (b << 17), _rotated(d, 45)), strict=True):
            word.set(new)
        level = ((bits >> 24 << 12) | (BITS_OF_ONE + (1 << 11))).bits() - 1
        angle = (((bits >> 2 << 42 >> 12) | (BITS_OF_ONE + (1 << 29))).bits() - 1.5) * (math.pi / 2)
        radius, (sine, cosine) = (-2 * unchecked_log(level)).sqrt(), sin_and_cos(bits, angle, 12)
        flat.after(size * count - pairs)[block] = radius * sine  # an odd count overlaps by one
        flat[block] = radius * cosine
    return normals


_box_muller = kernel("2", int, int)(emit_box_muller)


def _seeded_word(seeds: Buffer, word: int) -> Variable:
    """One of the four words of each lane's first state, by SplitMix64."""
    bits = from_lanes(list(range(word * LANES, (word + 1) * LANES))) * 0x9E3779B97F4A7C15
    for i in range(2):
        bits = bits + seeds[i].bits()
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
            bits = (bits ^ (bits >> shift)) * factor
    return Variable(bits)


def _rotated(bits: Any, by: int) -> Any:
    return (bits << by) | (bits >> (64 - by))


@kernel("int size count", "size")
def _shifted_normals(digits: Buffer, shifts: Buffer) -> Any:
    """Φ⁻¹ of the middle of each Sobol point's cell, after an exclusive or with its row's shift."""
    size, count = digits.shape
    normals = empty(size, count)
    for row in span(size):
        shift = (shifts[row] * 2**BITS).truncated()
        for block in blocks(count):
            middle = ((digits[row, block] ^ shift) << (52 - BITS)) | (
                BITS_OF_ONE + (1 << (51 - BITS))
            )
            normals[row, block] = _normal_score(middle.bits() - 1)
    return normals


def _normal_score(level: Any) -> Any:
    offset, tail = level - 0.5, minimum(level, 1 - level)
    above, below = (polynomial(offset * offset, terms) for terms in CENTRE)
    score = Variable(offset * above / below)
    with when((tail < TAIL_BELOW).any()):
        root = (-2 * unchecked_log(tail)).sqrt()
        above, below = (polynomial(root, terms) for terms in TAIL)
        score.set(where(tail < TAIL_BELOW, intrinsic("copysign", above / below, offset), score))
    return score


@routine
def emit_matched(normals: Buffer) -> Any:
    size, count = normals.shape
    result, cov = empty(size, count), scratch(size, size)
    for i in span(size):
        total = Variable(0.0, wide=True)
        for block in blocks(count):
            total += normals[i, block]
        mean = total.sum() / count
        for block in blocks(count):
            result[i, block] = normals[i, block] - mean
        for j in span(i + 1):
            cov[i, j] = dot(result[i], result[j]) / count
    lower = cholesky(cov)
    for i in span(size):
        for j in span(i):
            add_multiple(result[i], -lower[i, j], result[j])
        scale = 1 / lower[i, i]
        for block in blocks(count):
            result[i, block] = result[i, block] * scale
    return result


_matched = kernel("size count")(emit_matched)


@lru_cache(maxsize=64)
@one_off()
def _sobol_digits(size: int, count: int) -> Array:
    """Scrambled Sobol points as integers. Scrambling is slow, so only the shift is ever new."""

    def make() -> bytes:
        import scipy.stats

        engine = scipy.stats.qmc.Sobol(max(size, 1), bits=BITS, rng=0)
        points = engine.random_base2((count - 1).bit_length())[:count, :size]
        return (points.T * 2**BITS).astype("<i4").tobytes()

    is_small = size * count <= MAX_CACHED_DIGITS
    stored = cached(f"sobol_{size}_{count}_{scipy.__version__}", make) if is_small else make()
    return np.frombuffer(stored, "<i4").astype(np.longlong).reshape(size, count)
