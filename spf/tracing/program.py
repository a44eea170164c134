"""A traced function, and how it is replayed on batches of points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.errors import NotApplicable
from spf.base.lazy import cached_property
from spf.jit import Buffer, Callback, Variable, elementary, empty, kernel, span
from spf.numerics.functions import ModelFunction
from spf.numerics.linalg import mapped
from spf.numerics.taylor_map import TaylorMap, monomials
from spf.tracing import differential_algebra
from spf.tracing.form import Form, form_of
from spf.tracing.machine import Code
from spf.tracing.operations import STEPS, Operation, is_smooth, partials, product_where_zero_wins
from spf.tracing.singularities import WOBBLES, bridge, wobbling

# With a divisor this small, a formula such as (1 − cos x) / x may have lost its digits.
NEAR_FOR_VALUES = 1e-7
NEAR_FOR_SLOPES = 1e-3
DENSE = 1000  # steps

Jet = tuple[Any, Array | None]  # a value and its gradient; a constant has none


@dataclass(frozen=True)
class Program(ModelFunction):
    """A straight line of operations on numbered slots.

    The inputs fill the first slots and each step fills the next. Constant i is slot -1 - i.
    It runs in machine code, unless it has an operation that only NumPy or SciPy knows.
    """

    inputs: int
    steps: tuple[tuple[Operation, tuple[int, ...]], ...]
    constants: tuple[float, ...]
    outputs: tuple[int, ...]

    def __call__(self, points: Array) -> Array:
        """The outputs (m, N) at the points (n, N)."""
        return self.values(points)

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The outputs (m, N) and the Jacobians (N, m, n)."""
        rows = self.jets(points)
        jets = rows.reshape(len(self.outputs), 1 + self.inputs, rows.shape[1])
        return jets[:, 0], jets[:, 1:].transpose(2, 0, 1)

    @cached_property
    def values(self) -> Callable[[Array], Array]:
        if (dense := self._dense) is not None:
            return lambda points: mapped(dense[:, 1:], points, dense[:, 0])
        return self._runner(self.form.values, Program._values, NEAR_FOR_VALUES)

    @cached_property
    def jets(self) -> Callable[[Array], Array]:
        if self._dense is not None:
            return self._runner(None, Program._dense_jets, 0.0)
        return self._runner(self.form.jets, Program._jets, NEAR_FOR_SLOPES)

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> TaylorMap:
        if order > 1 and self.no_taylor_map:
            raise NotApplicable(f"a Taylor map of order {order} is needed: {self.no_taylor_map}")
        variables = range(self.inputs) if variables is None else variables
        basis, size = monomials(len(variables), order), len(self.outputs)
        if series := self._series(tuple(variables), order):
            coefficients, is_finite = _divided(series, around[:, None], size, basis.factorials)
            if is_finite:
                return TaylorMap(basis, around[_positions(*variables)], coefficients)
        return differential_algebra.expand(self, around, order, variables)

    @cached_property
    def size(self) -> int:
        return len(self.outputs)

    @cached_property
    def form(self) -> Form:
        return form_of(self.inputs, self.steps, len(self.constants), self.outputs)

    @property
    def no_taylor_map(self) -> str:
        lacking = self.form.without_series
        return f"no series is known for {', '.join(lacking)}" if lacking else ""

    @property
    def is_linear(self) -> bool:
        return self.form.is_linear

    @property
    def may_jump(self) -> bool:
        return bool(self.operations & STEPS)

    def replay(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Operation, list[Any]], Any],
        constant: Callable[[float], Any] = np.float64,
    ) -> list[Any]:
        """Run on any kind of number, for which `apply(operation, arguments)` does one step."""
        slots = [*inputs, *[None] * len(self.steps), *map(constant, self.constants[::-1])]
        for slot, operation, arguments in self.form.steps:
            slots[slot] = apply(operation, [slots[i] for i in arguments])
        return [slots[i] for i in self.outputs]

    def select(self, rows: Sequence[int]) -> "Program":
        outputs = tuple([self.outputs[row] for row in rows])
        if outputs not in self._derived:
            self._derived[outputs] = Program(self.inputs, self.steps, self.constants, outputs)
        return self._derived[outputs]

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def reads(self) -> list[int]:
        return self.form.reads

    @cached_property
    def smooth(self) -> bool:
        return all(map(is_smooth, self.operations))

    @property
    def operations(self) -> set[Operation]:
        return self.form.operations

    @cached_property
    def _derived(self) -> dict[Any, Any]:
        return {}

    def _runner(
        self, code: Code | None, evaluate: Callable[..., Array], near: float
    ) -> Callable[[Array], Array]:
        """The machine's code or, without any, the same from NumPy's `evaluate`."""

        def mend(rows: Array, points: Array) -> Array:
            results = rows.reshape(self.size, -1, rows.shape[1])
            self._mend(results, partial(evaluate, self), np.asarray(points), near)
            return results.reshape(rows.shape)

        def in_numpy(points: Array) -> Array:
            results = in_blocks(partial(evaluate, self), points)
            rows = results.reshape(math.prod(results.shape[:2]), results.shape[2])
            return mend(rows, points) if near and self.form.divisors and rows.size else rows

        return code.bound(self.constants, near, mend) if code else in_numpy

    def _series(self, variables: tuple[int, ...], order: int) -> Callable[[Array], Array] | None:
        """Near a small divisor it gives NaN, and leaves the map to differential algebra."""
        if (key := (variables, order)) not in self._derived:
            code = self.form.series(variables, order)
            self._derived[key] = code and code.bound(
                self.constants, NEAR_FOR_SLOPES, lambda rows, _: rows * np.nan
            )
        return self._derived[key]

    def _dense_jets(self, points: Array) -> Array:
        assert self._dense is not None
        jets = self._dense[..., None].repeat(points.shape[1], axis=2)
        jets[:, 0] = self(points)
        return jets

    @cached_property
    def _dense(self) -> Array | None:
        """[b, A] if the program is A x + b, and A so full that a product beats its steps."""
        if len(self.form.steps) < DENSE or not self.is_linear:
            return None
        return self._differentiate(np.zeros((self.inputs, 1)), np.multiply)[..., 0]

    def _mend(
        self, results: Array, evaluate: Callable[..., Array], points: Array, near: float
    ) -> None:
        """Correct `evaluate`'s (m, c, N) where a small divisor has magnified rounding errors."""
        divisors = replace(self, outputs=tuple(self.form.divisors))
        small = abs(divisors._runner(divisors.form.values, Program._values, 0.0)(points)) < near
        if not small.any():
            return
        suspects = np.flatnonzero(small.any(axis=0))
        plain = results[..., suspects]
        doubts = 0 * plain[:, :1]  # NaN for the slopes too, where a value is
        for wobble in WOBBLES:
            doubts = np.maximum(doubts, abs(evaluate(points[:, suspects], wobble) - plain))
        if (is_spoilt := ~(doubts <= 1e-9 * abs(plain)).all(axis=(0, 1))).any():
            vanishing = divisors.select(np.flatnonzero(small.any(axis=1)).tolist())
            spoilt = suspects[is_spoilt]
            plain = plain[..., is_spoilt]
            doubts = doubts[..., is_spoilt]
            limits = bridge(evaluate, points[:, spoilt], vanishing.reads, plain)
            results[..., spoilt] = np.where(abs(limits - plain) > 100 * doubts, plain, limits)

    def _values(self, points: Array, wobble: float = 0.0) -> Array:
        values = np.empty((self.size, 1, points.shape[1]))
        for row, value in enumerate(self.replay(list(points), wobbling(_apply, wobble))):
            values[row] = value
        return values

    def _jets(self, points: Array, wobble: float = 0.0) -> Array:
        jets = self._differentiate(points, np.multiply, wobble)
        if math.isfinite(jets.sum()):
            return jets
        return self._differentiate(points, product_where_zero_wins, wobble)

    def _differentiate(self, points: Array, times: Operation, wobble: float = 0.0) -> Array:
        """(m, 1 + n, N): each value, and then its gradient."""
        jets = np.zeros((self.size, 1 + self.inputs, points.shape[1]))
        inputs = list(zip(points, _unit_gradients(self.inputs), strict=True))
        apply = wobbling(partial(_apply_chain_rule, times), wobble)
        results = self.replay(inputs, apply, lambda value: (np.float64(value), None))
        for row, (value, gradient) in enumerate(results):
            jets[row, 0] = value
            if gradient is not None:
                jets[row, 1:] = gradient
        return jets


@lru_cache
def _unit_gradients(size: int) -> list[Array]:
    return list(np.eye(size)[:, :, None])


def _apply(operation: Operation, arguments: list[Any]) -> Any:
    return operation(*arguments)


def _apply_chain_rule(times: Operation, operation: Operation, jets: list[Jet]) -> Jet:
    arguments = [value for value, _ in jets]
    result = operation(*arguments)
    if operation is np.where:  # select, as the branch not taken may be NaN
        branches = [0.0 if gradient is None else gradient for _, gradient in jets[1:]]
        return result, np.where(arguments[0], *branches)
    total = None
    for slope, (_, gradient) in zip(partials(operation, result, arguments), jets, strict=True):
        if gradient is not None:
            term = times(slope, gradient)
            total = term if total is None else total + term
    return result, total


@lru_cache
def _positions(*items: int) -> Array:
    return np.array(items, np.intp)


@kernel(Callback, "n 1", int, "terms")
def _divided(series: Callback, around: Buffer, size: Any, factorials: Buffer) -> Any:
    """A Taylor series' coefficients from its derivatives, and whether they are finite."""
    (terms,), total = factorials.shape, Variable(0.0)
    coefficients = empty(size, terms)
    derivatives = series(around, gives=(size * terms, 1)).reshape(size, terms)
    for i in span(size):
        for k in span(terms):
            coefficients[i, k] = derivatives[i, k] / factorials[k]
            total += derivatives[i, k]
    return coefficients, elementary.is_finite(total)
