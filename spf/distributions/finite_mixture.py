"""The user's `Mixture`: a weighted sum of priors or noises of any kind."""

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import ModelError, NotApplicable
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.protocols import Noise, NoiseLike
from spf.numerics.elementary import log, log_sum_exp

WEIGHT_TOLERANCE = 0.011  # how far the weights' sum may be from 1, as with three of 0.33


class Mixture(Noise):
    """A finite mixture, which serves as a prior or as any noise.

    With the probability wₖ = `weights[k]`, a draw comes from the density pₖ of `parts[k]`:

        p(x) = Σ wₖ pₖ(x)

    A part may be any kind of noise. One choice is made for all the components of a draw: for
    outliers that come in each component by themselves, give a list of mixtures.
    """

    def __init__(self, weights: ArrayLike, parts: Sequence[NoiseLike]) -> None:
        from spf.distributions.noise import as_noise, in_order, sized  # that module imports this

        weights = as_floats(weights, "a Mixture's weights")
        if not isinstance(parts, list | tuple) or weights.shape != (len(parts),):
            raise ModelError("a Mixture needs a list of weights, and a list of as many parts")
        if not ((weights >= 0).all() and abs(weights.sum() - 1) <= WEIGHT_TOLERANCE):
            raise ModelError(f"a Mixture's weights must be from 0 and sum to 1, not {weights}")
        noises = [as_noise(part, "a part of a Mixture") for part in parts]
        size = max(noise.size for noise in noises)
        self.labels = next((noise.labels for noise in noises if noise.labels), ())
        self.weights = weights[weights > 0] / weights.sum()
        self.parts = [
            in_order(sized(noise, size, "a part of a Mixture"), self.labels, "a part of a Mixture")
            for noise, weight in zip(noises, weights, strict=True)
            if weight > 0
        ]
        self.any_size = all(part.any_size for part in self.parts)

    def __repr__(self) -> str:
        return f"Mixture({self.weights.tolist()}, {self.parts})"

    @cached_property
    def gaussian(self) -> Gaussian:
        """The Gaussian with the same mean and covariance."""
        return GaussianMixture.from_parts(self.weights, [p.gaussian for p in self.parts]).gaussian

    @property
    def size(self) -> int:
        return self.parts[0].size

    @property
    def has_density(self) -> bool:
        return all(part.has_density for part in self.parts)

    @property
    def has_atoms(self) -> bool:
        return any(part.has_atoms or part.rank < self.rank for part in self.parts)

    @cached_property
    def alternatives(self) -> list[tuple[float, Noise]]:
        return [
            (weight * share, noise)
            for weight, part in zip(self.weights.tolist(), self.parts, strict=True)
            for share, noise in part.alternatives
        ]

    @property
    def equally_informative(self) -> Gaussian:
        raise NotApplicable("the Fisher information of a mixture is not worked out")

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Make `count` independent draws, as an array (n, count)."""
        points, chosen = np.empty((self.size, count)), self._choose(rng.random(count))
        for k, part in enumerate(self.parts):
            points[:, chosen == k] = part.sample(int(np.sum(chosen == k)), rng)
        return points

    def log_density(self, points: Array) -> Array:
        """The log density (N,) at each column of `points`."""
        logs = np.array([part.log_density(points) for part in self.parts])
        return log_sum_exp(logs + log(self.weights)[:, None])

    def from_normal(self, normals: Array) -> Array:
        """The first normal picks the part. Its place within that part's range is normal again."""
        if not len(normals):
            return self.parts[0].from_normal(normals)
        levels = scipy.special.ndtr(normals[0])
        chosen = self._choose(levels)
        within = 1 - (self.weights.cumsum()[chosen] - levels) / self.weights[chosen]
        normals = np.vstack([scipy.special.ndtri(np.clip(within, 1e-16, 1 - 1e-16)), normals[1:]])
        points = np.empty((self.size, len(levels)))
        for k, part in enumerate(self.parts):
            points[:, chosen == k] = part.from_normal(normals[: part.rank, chosen == k])
        return points

    def marginal(self, rows: Sequence[int]) -> "Mixture":
        return Mixture(self.weights, [part.marginal(rows) for part in self.parts])

    def repeated(self, size: int) -> "Mixture":
        if not self.any_size or size == 1:
            return self
        return Mixture(self.weights, [part.repeated(size) for part in self.parts])

    def _choose(self, levels: Array) -> Array:
        return np.searchsorted(self.weights.cumsum()[:-1], levels, side="right")
