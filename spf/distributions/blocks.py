"""A prior or a noise given as a list whose items are vectors, counts or known exactly."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import ModelError
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise

MAX_ALTERNATIVES = 256


class Blocks(Noise):
    """Independent noises of any kind and size, stacked into one vector."""

    def __init__(self, blocks: Sequence[Noise]) -> None:
        self.blocks = blocks
        if math.prod(len(block.alternatives) for block in blocks) > MAX_ALTERNATIVES:
            raise ModelError(f"a list's mixtures may combine in at most {MAX_ALTERNATIVES} ways")

    @cached_property
    def gaussian(self) -> Gaussian:
        parts = [block.gaussian for block in self.blocks]
        mean, scales = (
            np.concatenate([part.mean for part in parts]),
            [part.scales for part in parts],
        )
        if all(each is not None for each in scales):
            return Gaussian.from_scales(mean, np.concatenate(cast(list[Array], scales)))
        return Gaussian.from_factor(mean, scipy.linalg.block_diag(*(part.factor for part in parts)))

    @property
    def has_density(self) -> bool:
        return all(block.has_density for block in self.blocks)

    @property
    def has_atoms(self) -> bool:
        return any(block.has_atoms for block in self.blocks)

    @cached_property
    def alternatives(self) -> Sequence[tuple[float, Noise]]:
        choices = list(itertools.product(*(block.alternatives for block in self.blocks)))
        if len(choices) == 1:
            return [(1.0, self)]
        return [
            (math.prod(w for w, _ in chosen), Blocks([part for _, part in chosen]))
            for chosen in choices
        ]

    @property
    def equally_informative(self) -> Gaussian:
        return Blocks([block.equally_informative for block in self.blocks]).gaussian

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return np.vstack([block.sample(count, rng) for block in self.blocks])

    def log_density(self, points: Array) -> Array:
        pairs = self._split(points, [block.size for block in self.blocks])
        return np.sum([block.log_density(rows) for block, rows in pairs], axis=0)

    def from_normal(self, normals: Array) -> Array:
        pairs = self._split(normals, [block.rank for block in self.blocks])
        return np.vstack([block.from_normal(rows) for block, rows in pairs])

    def marginal(self, rows: Sequence[int]) -> "Blocks":
        is_kept = np.isin(np.arange(self.size), rows)
        pairs = self._split(is_kept, [block.size for block in self.blocks])
        return Blocks([b.marginal(np.flatnonzero(own).tolist()) for b, own in pairs if own.any()])

    def _split(self, rows: Array, counts: Sequence[int]) -> Iterator[tuple[Noise, Array]]:
        return zip(self.blocks, np.split(rows, np.cumsum(counts)[:-1]), strict=True)
