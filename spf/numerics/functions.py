"""What the filters ask of a function. Points are always (n, N)."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from spf.base.arrays import Array

if TYPE_CHECKING:
    from spf.numerics.taylor_map import TaylorMap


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
