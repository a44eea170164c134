"""A model function that cannot be traced, and so is called on plain numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.errors import Breakdown, NotApplicable
from spf.numerics.finite_differences import differentiate
from spf.numerics.functions import Function, ModelFunction
from spf.numerics.taylor_map import TaylorMap, monomials
from spf.tracing.calls import BoundFunction, Notices, call_one_at_a_time, components_of_batch
from spf.tracing.checks.callers import is_called_from
from spf.tracing.checks.hidden_state import HiddenStateMonitor
from spf.tracing.singularities import with_limits

MIN_BATCH = 16  # up to so many states, a batch is not worth its checks
SPOT_CHECKS = 3  # evenly spread, besides the extremes
STATES_PER_CHECK = 200
MAX_EXTREMES = 4  # the inputs whose least and greatest values are checked

Layout = Callable[[Array], Array]
LAYOUTS: tuple[Layout, ...] = (np.copy, lambda points: points.T.copy())  # (n, N), or a row a state


@dataclass(frozen=True, eq=False)
class BlackBox(ModelFunction):
    """A user's function that is called on whole batches where it allows, or else state by state.

    Each batch is spot-checked against single calls, because code such as `if (x[0] < 0).any()`
    agrees with them only on some batches. Jacobians come from finite differences, whose steps are
    scaled by the inputs' `spreads`. The function `returns` so many items, of which `rows` are
    wanted.
    """

    name: str
    function: BoundFunction
    rows: tuple[int, ...]
    returns: int
    spreads: Array
    notices: Notices | None
    may_batch: bool
    monitor: HiddenStateMonitor

    smooth = False
    may_jump = True
    is_recorded = False

    def __call__(self, points: Array) -> Array:
        with self.monitor.watching(self.function.function):
            return in_blocks(self._evaluate_with_limits, points)[list(self.rows)]

    def linearize(self, points: Array) -> tuple[Array, Array]:
        return differentiate(replace(self, notices=None), points, self.spreads)

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> TaylorMap:
        if order > 1:
            raise NotApplicable(f"a Taylor map of order {order} is needed: {self.no_taylor_map}")
        return first_order_map(self, around, variables)

    def select(self, rows: Sequence[int]) -> "BlackBox":
        return replace(self, rows=tuple(self.rows[row] for row in rows))

    def frozen(self) -> "BlackBox":
        return replace(self, function=self.function.frozen(), monitor=HiddenStateMonitor(self.name))

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def reads(self) -> list[int]:
        return list(range(len(self.spreads)))

    @property
    def no_taylor_map(self) -> str:
        return f"`{self.name}` cannot be traced"

    def call_singly(self, points: Array) -> Array:
        """Call the function on one state at a time, and show the monitor one of those calls."""
        call = partial(
            call_one_at_a_time, self.name, self.function, size=self.returns, notices=None
        )
        values = call(points, notices=self.notices)
        first = np.flatnonzero(~np.isnan(values).any(axis=0))[:1]
        if first.size:
            self.monitor.note(values[:, first], partial(call, points[:, first]))
        return values

    def find_layout(self, points: Array, values: Array) -> Layout | None:
        """Find the way to pass `points` as a batch that gives these `values`, if there is one."""
        valid = np.flatnonzero(~np.isnan(values).any(axis=0))
        if not valid.size or not self.may_batch:
            return None
        count = max(SPOT_CHECKS, len(valid))
        while count in (len(points), self.returns):  # a square array would hide a transposition
            count += 1
        chosen = np.resize(valid, count)
        for layout in LAYOUTS:
            trial = layout(points[:, chosen]).view(_NoReductions)
            if _agree(self._call_on_batch(trial, count), values[:, chosen]):
                return layout
        return None

    def _evaluate_with_limits(self, points: Array) -> Array:
        """Where a state has a zero and its value is NaN, as from sin(x) / x, take the limit."""
        values = self._evaluate(points)
        undefined = np.isnan(values).any(axis=0) & (points == 0).any(axis=0)
        if undefined.any():
            suspects, quiet = points[:, undefined], replace(self, notices=None)
            zeros = np.flatnonzero((suspects == 0).any(axis=1)).tolist()
            values[:, None, undefined] = with_limits(
                lambda near: quiet._evaluate(near)[:, None],
                suspects,
                zeros,
                values[:, None, undefined],
            )
        return values

    def _evaluate(self, points: Array) -> Array:
        count = points.shape[1]
        if count <= MIN_BATCH or not self.may_batch:
            return self.call_singly(points)
        extremes = points[:MAX_EXTREMES]
        even = np.linspace(0, count - 1, SPOT_CHECKS + count // STATES_PER_CHECK, dtype=int)
        spots = np.unique([*even, *extremes.argmin(axis=1), *extremes.argmax(axis=1)])
        expected = self.call_singly(points[:, spots])
        layout = self.find_layout(points[:, spots], expected)
        if layout is None:
            return self.call_singly(points)
        values = self._call_on_batch(layout(points), count)
        if values is None:  # one state outside the domain spoils a batch
            return np.hstack([self._evaluate(half) for half in np.array_split(points, 2, axis=1)])
        return values if _agree(values[:, spots], expected) else self.call_singly(points)

    def _call_on_batch(self, batch: Array, count: int) -> Array | None:
        try:
            values = components_of_batch(self.function(batch), count, constants=False)
        except Exception:  # single calls will show whether it is a bug
            return None
        return values if len(values) == self.returns else None


def first_order_map(
    function: Function, around: Array, variables: Sequence[int] | None
) -> TaylorMap:
    """The Taylor map of the first order in `variables`, or in all inputs, from the Jacobian."""
    variables = list(range(len(around)) if variables is None else variables)
    values, jacobians = function.linearize(around[:, None])
    coefficients = np.hstack([values, jacobians[0][:, variables]])
    if not np.isfinite(coefficients).all():
        raise Breakdown("the model has no derivative at the estimate")
    return TaylorMap(monomials(len(variables), 1), around[variables], coefficients)


class _NoReductions(np.ndarray):
    """A batch that refuses to be reduced to one number, as by `np.linalg.norm` or `.all()`.

    A branch on that number may differ from single calls on so few states that no spot check shows
    it.
    """

    def __array_wrap__(self, result: Any, *_: Any) -> Any:  # type: ignore[override]
        if isinstance(result, np.ndarray) and result.ndim:
            return result.view(_NoReductions) if type(result) is np.ndarray else result
        if isinstance(result, np.ndarray | np.generic):
            if not is_called_from("scipy"):  # its reductions only validate arguments
                raise TypeError("the states of a batch were mixed")
            return np.asarray(result)[()]
        return result

    def __array_function__(self, *call: Any) -> Any:
        return self.__array_wrap__(super().__array_function__(*call))


@np.errstate(all="ignore")
def _agree(batch: Array | None, singles: Array) -> bool:
    if batch is None:
        return False
    largest = np.where(np.isfinite(singles), abs(singles), 0).max(axis=1, keepdims=True)
    return bool(np.isclose(batch, singles, 1e-12, 1e-12 * largest, equal_nan=True).all())
