"""Draws a noise for many simulated runs at once, each from a generator of its own."""

from collections.abc import Sequence

import numpy as np

from spf.base.arrays import Array
from spf.distributions.protocols import Noise

DRAWS_AHEAD = 64


class NormalStreams(tuple[np.random.Generator, ...]):
    """Generators that serve only small Gaussians, so that their draws can be made ahead."""

    _ahead = np.empty((0, 0))

    def take(self, count: int) -> Array:
        """The next standard normal draws of each, as (count, generators)."""
        if len(self._ahead) <= count:
            more = np.array([rng.standard_normal(count + DRAWS_AHEAD) for rng in self]).T
            self._ahead = np.vstack([self._ahead.reshape(-1, len(self)), more])
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        return taken


def one_draw_each(noise: Noise, rngs: Sequence[np.random.Generator]) -> Array:
    """What `noise.sample(1, rng)` gives for each generator, as the columns of one array."""
    if isinstance(rngs, NormalStreams):
        return noise.from_normal(rngs.take(noise.rank))
    return np.hstack([noise.sample(1, rng) for rng in rngs])
