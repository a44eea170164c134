"""The protocols of a model's functions, as the filters see them. Points are always (n, N)."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from spf.base.arrays import Array

if TYPE_CHECKING:
    from spf.numerics.taylor_map import TaylorMap


class Function(Protocol):
    """A function of the state, at one time or over one interval."""

    def __call__(self, points: Array) -> Array:
        """Return the values (m, N)."""

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """Return the values (m, N) and the Jacobians (N, m, n)."""

    @property
    def values(self) -> Callable[[Array], Array]:
        """The function itself, in the form that a kernel calls most quickly."""
        return self

    @property
    def jets(self) -> Callable[[Array], Array]:
        """`linearize` in the form that a kernel calls most quickly.

        It returns one array of shape (m × (1 + n), N), in which the row of each value is followed
        by the n rows of its gradient. A value with its derivatives is called a jet.
        """

        def jets(points: Array) -> Array:
            values, jacobians = self.linearize(points)
            both = np.concatenate([values[:, None], jacobians.transpose(1, 2, 0)], axis=1)
            return both.reshape(len(values) * (1 + len(points)), -1)

        return jets

    def expand(self, around: Array, order: int) -> "TaylorMap":
        """Return the Taylor polynomial of this order about the point `around` (n,)."""

    @property
    def is_linear(self) -> bool:
        """Whether the function is known to be A x + b."""
        return False

    @property
    def is_costly(self) -> bool:
        """Whether a Taylor map can be cheaper to evaluate than the function itself."""
        return False

    @property
    def relative_cost(self) -> float:
        """For one that `is_costly`, the number of ordinary integrations that a call is worth."""
        return 1.0

    @property
    def may_jump(self) -> bool:
        """Whether the function may be discontinuous."""
        return False

    @property
    def is_recorded(self) -> bool:
        """Whether the function was traced in full, and so never calls the user's code again."""
        return True

    def frozen(self) -> Self:
        """Return a copy that later changes to the variables of the user's code do not affect."""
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
        """Whether the function is known to have no kinks or jumps."""

    @property
    def no_taylor_map(self) -> str:
        """The reason why there is no Taylor map beyond the first order, or "" if there is one."""

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> "TaylorMap":
        """Return the Taylor map in `variables` (all by default), with other inputs held fixed."""

    def select(self, rows: Sequence[int]) -> "ModelFunction":
        """Return the function that gives only these components."""
