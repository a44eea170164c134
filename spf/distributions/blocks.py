"""Priors and noises that have no density everywhere: known states among others, and counts."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import ModelError, NotApplicable
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise

MOST_ALTERNATIVES = 256


class Blocks(Noise):
    """Independent noises of any kind and size, one after another."""

    def __init__(self, blocks: Sequence[Noise]) -> None:
        self.blocks = blocks
        if math.prod(len(block.alternatives) for block in blocks) > MOST_ALTERNATIVES:
            raise ModelError(f"a list's mixtures may combine in at most {MOST_ALTERNATIVES} ways")

    @cached_property
    def gaussian(self) -> Gaussian:
        factor = scipy.linalg.block_diag(*(block.gaussian.factor for block in self.blocks))
        return Gaussian.from_factor(np.concatenate([block.mean for block in self.blocks]), factor)

    @property
    def mean(self) -> Array:
        return self.gaussian.mean

    @property
    def size(self) -> int:
        return self.gaussian.size

    @property
    def rank(self) -> int:
        return self.gaussian.rank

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
        return np.sum([b.log_density(own) for b, own in self._shared(points, "size")], axis=0)

    def from_normal(self, normals: Array) -> Array:
        return np.vstack([b.from_normal(own) for b, own in self._shared(normals, "rank")])

    def marginal(self, rows: Sequence[int]) -> "Blocks":
        chosen = np.isin(np.arange(self.size), rows)
        pairs = self._shared(chosen, "size")
        return Blocks([b.marginal(np.flatnonzero(own).tolist()) for b, own in pairs if own.any()])

    def repeated(self, size: int) -> "Blocks":
        return self

    def _shared(self, rows: Array, measure: str) -> list[tuple[Noise, Array]]:
        ends = np.cumsum([getattr(block, measure) for block in self.blocks])
        return list(zip(self.blocks, np.split(rows, ends[:-1]), strict=True))


class Count(Noise):
    """One component from a frozen discrete `scipy.stats` distribution."""

    def __init__(self, frozen: Any) -> None:
        self.frozen, self._gaussian = frozen, Gaussian([frozen.mean()], [frozen.var()])

    @property
    def gaussian(self) -> Gaussian:
        return self._gaussian

    @property
    def mean(self) -> Array:
        return self.gaussian.mean

    @property
    def size(self) -> int:
        return 1

    @property
    def rank(self) -> int:
        return self.gaussian.rank

    @property
    def has_density(self) -> bool:
        return False

    @property
    def has_atoms(self) -> bool:
        return self.rank > 0

    @property
    def equally_informative(self) -> Gaussian:
        raise NotApplicable("a count has no Fisher information about a shift")

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.frozen.rvs(size=(1, count), random_state=rng).astype(float)

    def log_density(self, points: Array) -> Array:
        return self.frozen.logpmf(points[0])

    def from_normal(self, normals: Array) -> Array:
        levels = scipy.special.ndtr(normals.sum(axis=0, keepdims=True))
        return self.frozen.ppf(np.clip(levels, 1e-15, 1 - 1e-15))

    def marginal(self, rows: Sequence[int]) -> "Count":
        return self

    def repeated(self, size: int) -> "Count":
        return self
