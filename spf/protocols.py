"""What the filters ask of a function and of a noise. Points are always (n, N)."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from spf.arrays import Array

if TYPE_CHECKING:
    from spf.densities.gaussian import Gaussian
    from spf.taylor.polynomial import TaylorMap


class Function(Protocol):
    """A function of the state, at one time or over one interval."""

    def __call__(self, points: Array) -> Array:
        """The values (m, N)."""

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The values (m, N) and the Jacobians (N, m, n)."""

    @property
    def values(self) -> Callable[[Array], Array]:
        """The function itself, in the form that a kernel calls most quickly."""
        return self

    @property
    def jets(self) -> Callable[[Array], Array]:
        """The same for `linearize`, as (m × (1 + n), N): each value, and then its gradient."""

        def jets(points: Array) -> Array:
            values, jacobians = self.linearize(points)
            both = np.concatenate([values[:, None], jacobians.transpose(1, 2, 0)], axis=1)
            return both.reshape(len(values) * (1 + len(points)), -1)

        return jets

    def expand(self, around: Array, order: int) -> "TaylorMap":
        """The Taylor map about the point `around` (n,)."""

    @property
    def is_linear(self) -> bool:
        """Whether it is known to be A x + b."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether a Taylor map can be cheaper than the function itself."""
        return False

    @property
    def may_jump(self) -> bool:
        return False

    @property
    def is_recorded(self) -> bool:
        """Whether it holds all that it depends on, and never calls the user's code again."""
        return True

    def frozen(self) -> Self:
        """To call at later steps, when the variables that the user's code reads have changed."""
        return self


class ModelFunction(Function, Protocol):
    """One of the functions that the user wrote, at one time."""

    @property
    def size(self) -> int:
        """The number of values."""

    @property
    def reads(self) -> list[int]:
        """The inputs that the values may depend on."""

    @property
    def smooth(self) -> bool:
        """Whether it is known to have no kinks."""

    @property
    def no_taylor_map(self) -> str:
        """Why it has no Taylor map beyond the first order; empty if it has."""

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> "TaylorMap":
        """The Taylor map in the given `variables` (all by default), the others held."""

    def select(self, rows: Sequence[int]) -> "ModelFunction":
        """The function that gives only these values."""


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

    def slope(self, normals: Array) -> Array:
        """The Jacobians of `from_normal`: (N, size, rank), or one for all. They only steer."""
        return self.gaussian.factor

    def residuals(self, errors: Array) -> tuple[Array, Array]:
        """Errors in standard normal units, and the Jacobians of that. They only steer."""
        return self.gaussian.residuals(errors)

    def marginal(self, rows: Sequence[int]) -> "Noise":
        """The noise of these components alone."""

    def repeated(self, size: int) -> "Noise":
        """Spread over `size` components, if it is of `any_size`."""
