"""Backward sampling by the transition's density (Godsill, Doucet and West, 2004), among neighbours.

It assumes nothing about the move's shape, but can only give back the states that it was given.
"""

import numpy as np
import scipy

from spf.arrays import Array
from spf.elementwise import exp
from spf.linear import product
from spf.protocols import Noise

NEIGHBOURS = 32
PROBES = 64
BEYOND = 2.0  # standard deviations past the noise's typical length, where it ends


def weighed_parents(
    centres: Array, noise: Noise, later: Array, rng: np.random.Generator
) -> Array | None:
    """For each of `later`, which of the `centres` it came from. None if most have none near.

    The centres are in no order. They are thinned until a draw's neighbours cover the noise.
    """
    whitener, (size, draws) = noise.gaussian.whitener, later.shape
    places, targets = product(whitener, centres).T, product(whitener, later - noise.mean[:, None]).T
    reach, count = np.sqrt(size) + BEYOND, len(places)
    while True:
        tree = scipy.spatial.KDTree(places[:count])
        nearest, farthest = np.median(tree.query(targets[:PROBES], [1, NEIGHBOURS])[0], axis=0)
        if nearest > reach:
            return None
        if count < 8 * NEIGHBOURS or farthest > reach - 1:
            break
        count //= 2
    near = tree.query(targets, NEIGHBOURS)[1]
    logs = noise.log_density((later[..., None] - centres[:, near]).reshape(size, -1))
    logs = np.fmax(logs.reshape(draws, -1), -1e300)
    totals = exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
    chosen = (totals < rng.random((draws, 1)) * totals[:, -1:]).sum(axis=1)
    return near[np.arange(draws), chosen]
