"""Standard normal draws: independent ones, and ones with less noise."""

from functools import lru_cache

import numpy as np
import scipy

from spf.arrays import BLOCK, Array
from spf.clock import one_off

BITS = 30
MANY = 1000  # below this, NumPy's own sampler is the faster


def independent_normals(size: int, count: int, rng: np.random.Generator) -> Array:
    """(size, count) draws. Box and Muller's transform vectorises, so it halves NumPy's time."""
    if size * count < MANY:
        return rng.standard_normal((size, count))
    pairs = np.empty((2, (size * count + 1) // 2))
    for first in range(0, pairs.shape[1], BLOCK):
        block = pairs[:, first : first + BLOCK]
        radii = np.sqrt(-2 * np.log(1 - rng.random(block.shape[1])))
        angles = rng.random(block.shape[1], dtype=np.float32) * (2 * np.pi)
        block[0], block[1] = np.cos(angles), np.sin(angles)
        block *= radii
    return pairs.reshape(-1)[: size * count].reshape(size, count)


def matched(normals: Array) -> Array:
    """Shift and whiten draws to a mean of exactly 0 and a covariance of exactly I.

    Too few draws to do that gently are left as they are.
    """
    size, count = normals.shape
    if count <= 2 * size + 1:
        return normals
    centred = normals - normals.sum(axis=1, keepdims=True) / count
    return np.linalg.inv(np.linalg.cholesky(centred @ centred.T / count)) @ centred


def sobol_normals(size: int, count: int, rng: np.random.Generator) -> Array:
    """(size, count) Sobol points under a random digital shift: each is exactly N(0, I)."""
    shift = (rng.random((size, 1)) * 2**BITS).astype(np.uint32)
    return scipy.special.ndtri(((_sobol_digits(size, count) ^ shift) + 0.5) * 2.0**-BITS)


@lru_cache(maxsize=64)
@one_off()
def _sobol_digits(size: int, count: int) -> Array:
    # Scrambling costs more than a filter step, so it is done once; the shift does the randomising.
    engine = scipy.stats.qmc.Sobol(max(size, 1), bits=BITS, rng=0)
    points = engine.random_base2((count - 1).bit_length())[:count, :size]
    return np.ascontiguousarray(points.T * 2**BITS, dtype=np.uint32)
