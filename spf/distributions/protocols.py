"""What the filters ask of a belief's density, a prior and a noise. Points are always (n, N)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property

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
    """A prior or a noise: `size` components, which are a function of `rank` standard normals.

    A subclass must define `gaussian`, `equally_informative`, `sample`, `log_density`, `from_normal`
    and `marginal`. The other members have defaults.
    """

    labels: tuple[str, ...] = ()  # the names of its components, if it was given any
    any_size: bool = False  # it was given by plain numbers, which serve for any size

    @property
    def gaussian(self) -> "Gaussian":
        """The Gaussian with the same moments or, if it has none, with the same central 68 %."""

    @cached_property
    def mean(self) -> Array:
        """The mean (n,) of its `gaussian`."""
        return self.gaussian.mean

    @property
    def cov(self) -> Array:
        """The covariance (n, n) of its `gaussian`."""
        return self.gaussian.cov

    @property
    def size(self) -> int:
        """The number of components, n."""
        return self.gaussian.size

    @property
    def rank(self) -> int:
        """The number of directions in which it spreads."""
        return self.gaussian.rank

    @property
    def alternatives(self) -> Sequence[tuple[float, "Noise"]]:
        """The simpler noises that it is a mixture of, with their weights."""
        return [(1.0, self)]

    @property
    def has_density(self) -> bool:
        """Whether it spreads in every direction."""
        return self.rank == self.size

    @property
    def has_atoms(self) -> bool:
        """Whether a component varies, yet takes some single value with a probability above 0."""
        return False

    @property
    def equally_informative(self) -> "Gaussian":
        """The Gaussian with the same Fisher information about a shift."""

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Make `count` independent draws, as an array (n, count)."""

    def log_density(self, points: Array) -> Array:
        """The log density (N,) at each column of `points`."""

    def from_normal(self, normals: Array) -> Array:
        """Transform standard normal draws (rank, N) into draws (n, N) of this distribution."""

    def jacobian(self, normals: Array) -> Array:
        """The Jacobians of `from_normal`, as (N, n, rank) or as one matrix for all.

        They may be approximate, as they only guide searches and never enter a weight.
        """
        return self.gaussian.factor

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        """The errors (n, N) in standard normal units, and the Jacobians of that transform.

        They may be approximate, as they only guide searches and never enter a weight.
        """
        return self.gaussian.residuals(errors)

    def marginal(self, rows: Sequence[int]) -> "Noise":
        """The noise of these components alone."""

    def repeated(self, size: int) -> "Noise":
        """The noise with `size` components if it is of `any_size`, and otherwise itself."""
        return self
