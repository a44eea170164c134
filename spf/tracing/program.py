"""A traced function, which can be evaluated, differentiated and expanded on batches of points."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.errors import NotApplicable
from spf.base.lazy import cached_property
from spf.jit import Buffer, Callback, Variable, elementary, empty, kernel, span
from spf.numerics.functions import ModelFunction
from spf.numerics.linalg import apply_affine, identity
from spf.numerics.taylor_map import TaylorMap, monomials
from spf.tracing import differential_algebra
from spf.tracing.interpreter import CompiledProgram
from spf.tracing.operations import (
    PIECEWISE_CONSTANT,
    Operation,
    is_smooth,
    partials,
    zero_safe_product,
)
from spf.tracing.singularities import PERTURBATION_PATTERNS, with_limits, with_perturbations
from spf.tracing.structure import Structure, structure_of
from spf.tracing.symbols import Tape, record

# With a divisor this small, a formula such as (1 − cos x) / x may have lost its digits.
SMALL_DIVISOR_FOR_VALUES = 1e-7
SMALL_DIVISOR_FOR_DERIVATIVES = 1e-3
MIN_DENSE_STEPS = 1000  # from so many, a linear program is evaluated as one matrix product

Jet = tuple[Any, Array | None]  # a value and its gradient; a constant has none


@dataclass(frozen=True)
class Program(ModelFunction):
    """A function recorded as a straight line of operations on numbered slots.

    The inputs fill the first slots, and each step fills the next. Constant i is in slot −1 − i. So
    (x₀, x₁) ↦ 2 sin x₁ is

        Program(inputs=2, steps=((np.sin, (1,)), (np.multiply, (-1, 2))),
                constants=(2.0,), outputs=(3,))

    It runs in the `interpreter`, unless it has an operation that only NumPy or SciPy knows. Then
    NumPy replays it, and carries a gradient with each value for the Jacobian.
    """

    inputs: int
    steps: tuple[tuple[Operation, tuple[int, ...]], ...]
    constants: tuple[float, ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, tape: Tape, outputs: Iterable[int]) -> "Program":
        return cls(tape.inputs, tuple(tape.steps), tuple(tape.constants), tuple(outputs))

    def with_constants(self, constants: Iterable[float]) -> "Program":
        """The same steps on other constants, which is quick, as they share their structure."""
        program = object.__new__(Program)
        vars(program).update(inputs=self.inputs, steps=self.steps, outputs=self.outputs)
        vars(program).update(constants=tuple(constants), structure=self.structure)
        return program

    def __call__(self, points: Array) -> Array:
        return self.values(points)

    def linearize(self, points: Array) -> tuple[Array, Array]:
        rows = self.jets(points)
        jets = rows.reshape(len(self.outputs), 1 + self.inputs, rows.shape[1])
        return jets[:, 0], jets[:, 1:].transpose(2, 0, 1)

    @cached_property
    def values(self) -> Callable[[Array], Array]:
        if self.is_large_and_linear:
            offset, (matrix,) = self.linearize(np.zeros((self.inputs, 1)))
            return partial(apply_affine, matrix.copy(), offset=offset[:, 0])
        return self._evaluator(self.structure.values, Program._values, SMALL_DIVISOR_FOR_VALUES)

    @property
    def plain_values(self) -> Callable[[Array], Array]:
        """`values` without the repair of small divisors."""
        return self._evaluator(self.structure.values, Program._values, 0.0)

    @cached_property
    def jets(self) -> Callable[[Array], Array]:
        return self._evaluator(self.structure.jets, Program._jets, SMALL_DIVISOR_FOR_DERIVATIVES)

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> TaylorMap:
        if order > 1 and self.no_taylor_map:
            raise NotApplicable(f"a Taylor map of order {order} is needed: {self.no_taylor_map}")
        variables = range(self.inputs) if variables is None else variables
        basis, size = monomials(len(variables), order), len(self.outputs)
        if series := self._series(tuple(variables), order):
            coefficients, is_finite = _taylor_coefficients(
                series, around[:, None], size, basis.factorials
            )
            if is_finite:
                return TaylorMap(basis, around[_index_array(*variables)], coefficients)
        # The derivatives take too many steps to write out, or a divisor is small.
        return differential_algebra.expand(self, around, order, variables)

    @cached_property
    def size(self) -> int:
        return len(self.outputs)

    @cached_property
    def structure(self) -> Structure:
        return structure_of(self.inputs, self.steps, len(self.constants), self.outputs)

    @property
    def no_taylor_map(self) -> str:
        lacking = self.structure.without_series
        return f"no series is known for {', '.join(lacking)}" if lacking else ""

    @property
    def is_linear(self) -> bool:
        return self.structure.is_linear

    @property
    def is_large_and_linear(self) -> bool:
        return len(self.structure.steps) >= MIN_DENSE_STEPS and self.is_linear

    @property
    def may_jump(self) -> bool:
        return bool(self.operations & PIECEWISE_CONSTANT)

    def replay(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Operation, list[Any]], Any],
        constant: Callable[[float], Any] = np.float64,
    ) -> list[Any]:
        """Run on any kind of number, for which `apply(operation, arguments)` does one step."""
        slots = [*inputs, *[None] * len(self.steps), *map(constant, self.constants[::-1])]
        for slot, operation, arguments in self.structure.steps:
            slots[slot] = apply(operation, [slots[i] for i in arguments])
        return [slots[i] for i in self.outputs]

    def on_symbols(self, inputs: Sequence[Any]) -> list[Any]:
        """Record the steps on another tape. Those that read no symbol are computed at once."""
        return self.replay(inputs, lambda operation, arguments: record(operation, *arguments))

    def select(self, rows: Sequence[int]) -> "Program":
        outputs = tuple([self.outputs[row] for row in rows])
        if outputs not in self.derived:
            self.derived[outputs] = Program(self.inputs, self.steps, self.constants, outputs)
        return self.derived[outputs]

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def reads(self) -> list[int]:
        return self.structure.reads

    @cached_property
    def smooth(self) -> bool:
        return all(map(is_smooth, self.operations))

    @property
    def operations(self) -> set[Operation]:
        return self.structure.operations

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """The programs and series that have been made from this one."""
        return {}

    def _evaluator(
        self, code: CompiledProgram | None, evaluate: Callable[..., Array], near: float
    ) -> Callable[[Array], Array]:
        """Return a function that runs `code` or, if there is none, NumPy's `evaluate`."""

        def repair(rows: Array, points: Array) -> Array:
            results = rows.reshape(self.size, -1, rows.shape[1])
            self._repair(results, partial(evaluate, self), np.asarray(points), near)
            return results.reshape(rows.shape)

        def in_numpy(points: Array) -> Array:
            results = in_blocks(partial(evaluate, self), points)
            rows = results.reshape(math.prod(results.shape[:2]), results.shape[2])
            return repair(rows, points) if near and self.structure.divisors and rows.size else rows

        return code.bind(self.constants, near, repair) if code else in_numpy

    def _series(self, variables: tuple[int, ...], order: int) -> Callable[[Array], Array] | None:
        """Return the function for the derivatives. Near a small divisor it gives NaN."""
        if (key := (variables, order)) not in self.derived:
            code = self.structure.series(variables, order)
            self.derived[key] = code and code.bind(
                self.constants, SMALL_DIVISOR_FOR_DERIVATIVES, lambda rows, _: rows * np.nan
            )
        return self.derived[key]

    def _repair(
        self, results: Array, evaluate: Callable[..., Array], points: Array, near: float
    ) -> None:
        """Correct the results (m, c, N) in place, where a small divisor has magnified rounding.

        The error is estimated by perturbing each step. Where it is large, the limit from both sides
        is taken, unless that differs by more than rounding can explain, as it does at a sharp but
        real feature.
        """
        divisors = replace(self, outputs=tuple(self.structure.divisors))
        small = abs(divisors.plain_values(points)) < near
        if not small.any():
            return
        suspects = np.flatnonzero(small.any(axis=0))
        plain = results[..., suspects]
        errors = 0 * plain[:, :1]  # where a value is NaN, its derivatives count as NaN too
        for pattern in PERTURBATION_PATTERNS:
            errors = np.maximum(errors, abs(evaluate(points[:, suspects], pattern) - plain))
        is_inexact = ~(errors <= 1e-9 * abs(plain)).all(axis=(0, 1))
        if is_inexact.any():
            vanishing = divisors.select(np.flatnonzero(small.any(axis=1)).tolist())
            inexact, plain = suspects[is_inexact], plain[..., is_inexact]
            limits = with_limits(evaluate, points[:, inexact], vanishing.reads, plain)
            is_real = abs(limits - plain) > 100 * errors[..., is_inexact]
            results[..., inexact] = np.where(is_real, plain, limits)

    def _values(self, points: Array, pattern: float = 0.0) -> Array:
        values = np.empty((self.size, 1, points.shape[1]))
        for row, value in enumerate(self.replay(list(points), with_perturbations(_apply, pattern))):
            values[row] = value
        return values

    def _jets(self, points: Array, pattern: float = 0.0) -> Array:
        jets = self._differentiate(points, np.multiply, pattern)
        if math.isfinite(jets.sum()):
            return jets
        return self._differentiate(points, zero_safe_product, pattern)

    def _differentiate(self, points: Array, times: Operation, pattern: float = 0.0) -> Array:
        """Return each value followed by its gradient, (m, 1 + n, N), by forward mode in NumPy."""
        jets = np.zeros((self.size, 1 + self.inputs, points.shape[1]))
        inputs = list(zip(points, identity(self.inputs)[:, :, None], strict=True))
        apply = with_perturbations(partial(_apply_chain_rule, times), pattern)
        results = self.replay(inputs, apply, lambda value: (np.float64(value), None))
        for row, (value, gradient) in enumerate(results):
            jets[row, 0] = value
            if gradient is not None:
                jets[row, 1:] = gradient
        return jets


def _apply(operation: Operation, arguments: list[Any]) -> Any:
    return operation(*arguments)


def _apply_chain_rule(times: Operation, operation: Operation, jets: list[Jet]) -> Jet:
    arguments = [value for value, _ in jets]
    result = operation(*arguments)
    if operation is np.where:  # select, as the branch not taken may be NaN
        branches = [0.0 if gradient is None else gradient for _, gradient in jets[1:]]
        return result, np.where(arguments[0], *branches)
    total = None
    for outer, (_, gradient) in zip(partials(operation, result, arguments), jets, strict=True):
        if gradient is not None:
            term = times(outer, gradient)
            total = term if total is None else total + term
    return result, total


@lru_cache
def _index_array(*items: int) -> Array:
    return np.array(items, np.intp)


def emit_taylor_coefficients(
    series: Callable[..., Buffer], around: Buffer, size: Any, factorials: Buffer
) -> Any:
    """Divide the derivatives by their factorials, and tell whether all are finite."""
    terms, total = factorials.shape[0], Variable(0.0)
    coefficients = empty(size, terms)
    derivatives = series(around, gives=(size * terms, 1)).reshape(size, terms)
    for i in span(size):
        for k in span(terms):
            coefficients[i, k] = derivatives[i, k] / factorials[k]
            total += derivatives[i, k]
    return coefficients, elementary.is_finite(total)


_taylor_coefficients = kernel(Callback, "n 1", int, "terms")(emit_taylor_coefficients)
