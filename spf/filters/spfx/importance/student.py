"""The standard multivariate Student-t, whose tails keep the importance weights bounded."""

import math
from functools import cache

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.distributions.normal_draws import sobol_normals
from spf.filters.spfx.constants import DEGREES_OF_FREEDOM as NU
from spf.numerics.elementary import log


def sample(size: int, count: int, rng: np.random.Generator) -> Array:
    """Draws z √(ν / χ²) from Sobol points, whose last coordinate gives the χ²."""
    normals = sobol_normals(size + 1, count, rng)
    return normals[:size] * np.interp(normals[size], *_scale_table())


def log_density(squared_distances: Array, size: int) -> Array:
    constant = (
        math.lgamma((NU + size) / 2) - math.lgamma(NU / 2) - size / 2 * math.log(NU * math.pi)
    )
    return constant - (NU + size) / 2 * log(1 + squared_distances / NU)


@cache
@one_off()
def _scale_table() -> tuple[Array, Array]:
    """A table of √(ν / χ²) against its normal score, good to 1e-7. SciPy's quantile is slow."""
    scores = np.linspace(-6.5, 6.5, 8193)
    return scores, np.sqrt(NU / scipy.special.chdtri(NU, scipy.special.ndtr(scores)))
