"""What the filters ask of a belief's density, a prior and a noise. Points are always (n, N)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from spf.base.arrays import Array

if TYPE_CHECKING:
    from spf.distributions.gaussian import Gaussian


# A prior or a noise as a user may give it, such as a SciPy distribution. `as_noise` checks it.
NoiseLike: TypeAlias = Any


class Density(Protocol):
    """The least that a belief's density must offer: a mean (n,) and a covariance (n, n).

    It may also have `wrapped(angles)`, to put those states about their circular mean, and
    `sample(count, rng)`, which the smoothers then use in place of a Gaussian's draws.
    """

    @property
    def mean(self) -> Array: ...

    @property
    def cov(self) -> Array: ...


class Distribution(Density, Protocol):
    """A density that can be drawn from, as are all the priors, noises, clouds and mixtures here."""

    @property
    def gaussian(self) -> "Gaussian":
        """The Gaussian with the same mean and covariance."""

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """`count` equally weighted draws (n, count)."""


class Noise(Protocol):
    """A prior or a noise, of `size` components that `rank` standard normal numbers decide."""

    labels: tuple[str, ...] = ()  # of its components, if it was given with any

    if TYPE_CHECKING:  # a real property would stop a class from holding it as an attribute

        @property
        def mean(self) -> Array: ...

    @property
    def size(self) -> int:
        """The number of components, n."""

    @property
    def rank(self) -> int:
        """The number of directions in which it spreads."""

    @property
    def gaussian(self) -> "Gaussian":
        """The Gaussian that stands in for it."""

    @property
    def cov(self) -> Array:
        """(n, n), of the Gaussian that stands in for it."""
        return self.gaussian.cov

    @property
    def alternatives(self) -> Sequence[tuple[float, "Noise"]]:
        """The simpler noises that it is a mixture of, with their weights."""
        return [(1.0, self)]

    @property
    def any_size(self) -> bool:
        """Whether it was given by plain numbers, which serve for any number of components."""
        return False

    @property
    def has_density(self) -> bool:
        """Whether it spreads in every direction."""
        return self.rank == self.size

    @property
    def has_atoms(self) -> bool:
        """Whether some component varies, and yet takes some single value with a chance."""
        return False

    @property
    def equally_informative(self) -> "Gaussian":
        """The Gaussian with the same Fisher information about a shift."""

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """`count` independent draws, as columns."""

    def log_density(self, points: Array) -> Array:
        """(N,), at each column."""

    def from_normal(self, normals: Array) -> Array:
        """The points (size, N) that standard normal draws (rank, N) stand for."""

    def jacobian(self, normals: Array) -> Array:
        """The Jacobians of `from_normal`: (N, size, rank), or one for all. They only steer."""
        return self.gaussian.factor

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        """Errors in standard normal units, and the Jacobians of that. They only steer."""
        return self.gaussian.residuals(errors)

    def marginal(self, rows: Sequence[int]) -> "Noise":
        """The noise of these components alone."""

    def repeated(self, size: int) -> "Noise":
        """Spread over `size` components, if it is of `any_size`."""
