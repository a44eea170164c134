"""New functions from old: with some inputs fixed, one after another, or side by side.

Programs give a program, whose structure is worked out once, so that only its constants change from
step to step. Other functions are joined by the chain rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import Breakdown, NotApplicable
from spf.numerics.finite_differences import differentiate
from spf.numerics.functions import Function, ModelFunction
from spf.numerics.linalg import product
from spf.numerics.taylor_map import TaylorMap
from spf.tracing.black_box import BlackBox, first_order_map
from spf.tracing.program import Program
from spf.tracing.structure import Structure
from spf.tracing.symbols import Symbol, Tape, record


def fixed(program: Program, values: ArrayLike) -> Program:
    """The program with its last inputs fixed at these `values`, such as a time.

    What depends on those alone becomes a constant. So x ↦ cos(t) x is known to be linear. If
    the values are symbols, so are those constants.
    """
    column = np.array(values)[:, None]
    first, rest = _split(program.structure, len(column))
    if column.dtype == object:
        return rest.with_constants(
            first.with_constants(program.constants).on_symbols([*column.flat])
        )
    if (key := ("fixed", len(column))) not in program.derived:
        program.derived[key] = first.with_constants(program.constants).plain_values
    return rest.with_constants(program.derived[key](column)[:, 0].tolist())


def chain(*functions: Function) -> ModelFunction:
    """The function that applies the first of these, then the second, and so on."""
    parts = [part for f in functions for part in (f.parts if type(f) is Chain else [f])]
    return _joined(parts, in_series=True) or Chain(tuple(parts))


def stack(functions: Sequence[ModelFunction]) -> ModelFunction:
    """The function that gives the values of all these, for the same input."""
    return _joined(functions, in_series=False) or Stack(tuple(functions))


@lru_cache(maxsize=256)
def _split(structure: Structure, count: int) -> tuple[Program, Program]:
    """The steps that read only the last `count` inputs, and the rest, whose constants they give."""
    size = structure.inputs - count
    early, late = Tape(count), Tape(size)
    early.constants = [np.nan] * structure.constants
    symbols = {slot: Symbol(early, slot) for slot in range(-structure.constants, 0)}
    symbols |= {i: Symbol(late, i) for i in range(size)}
    symbols |= {size + i: Symbol(early, i) for i in range(count)}
    handed_over: dict[int, Symbol] = {}

    def on_late_tape(symbol: Symbol) -> Symbol:
        if symbol.tape is late:
            return symbol
        if symbol.slot not in handed_over:
            handed_over[symbol.slot] = Symbol(late, late.slot(np.nan))
        return handed_over[symbol.slot]

    for slot, operation, slots in structure.steps:
        arguments = [symbols[i] for i in slots]
        if any(each.tape is late for each in arguments):
            arguments = list(map(on_late_tape, arguments))
        symbols[slot] = record(operation, *arguments)
    outputs = [on_late_tape(symbols[slot]).slot for slot in structure.outputs]
    return Program.of(early, handed_over), Program.of(late, outputs)


def _joined(parts: Sequence[Function], in_series: bool) -> Program | None:
    programs = [part for part in parts if type(part) is Program]
    if len(programs) < len(parts):
        return None
    joined = _join(tuple(each.structure for each in programs), in_series)
    return joined.with_constants([value for each in programs for value in each.constants])


@lru_cache(maxsize=256)
def _join(structures: tuple[Structure, ...], in_series: bool) -> Program:
    """One program for them all, whose constants are left blank."""
    tape, outputs = Tape(structures[0].inputs), []
    inputs = [Symbol(tape, i) for i in range(tape.inputs)]
    for structure in structures:
        symbols = dict(enumerate(inputs))
        symbols |= {-1 - i: Symbol(tape, tape.slot(np.nan)) for i in range(structure.constants)}
        for slot, operation, slots in structure.steps:
            symbols[slot] = record(operation, *(symbols[i] for i in slots))
        results = [symbols[slot] for slot in structure.outputs]
        if in_series:
            inputs = outputs = results
        else:
            outputs += results
    return Program.of(tape, [each.slot for each in outputs])


@dataclass(frozen=True, eq=False)
class _Combination(ModelFunction):
    """Functions of which at least one is no program. It has no Taylor map past the first order."""

    parts: tuple[Any, ...]

    smooth = False
    may_jump = True

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> TaylorMap:
        if order == 1:
            return first_order_map(self, around, variables)
        error = Breakdown if self.is_costly else NotApplicable  # a flow can be called directly
        raise error(f"a Taylor map of order {order} is needed: {self.no_taylor_map}")

    def select(self, rows: Sequence[int]) -> ModelFunction:
        return chain(self, Program(self.size, (), (), tuple(rows)))

    def frozen(self) -> Self:
        return replace(self, parts=tuple(part.frozen() for part in self.parts))

    @property
    def no_taylor_map(self) -> str:
        reasons = (getattr(part, "no_taylor_map", "") for part in self.parts)
        return next(filter(None, reasons), "the integrator of a rotation has none")

    @property
    def is_recorded(self) -> bool:
        return all(part.is_recorded for part in self.parts)

    @property
    def is_costly(self) -> bool:
        return any(part.is_costly for part in self.parts)


class Chain(_Combination):
    def __call__(self, points: Array) -> Array:
        for part in self.parts:
            points = part(points)
        return points

    def linearize(self, points: Array) -> tuple[Array, Array]:
        for part in self.parts:
            if type(part) is BlackBox:  # it may jump where the whole does not, as at a turn of π
                return differentiate(self, points, part.spreads)
        points, jacobians = self.parts[0].linearize(points)
        for part in self.parts[1:]:
            points, outer = part.linearize(points)
            jacobians = product(outer, jacobians)
        return points, jacobians

    @property
    def size(self) -> int:
        return self.parts[-1].size

    @property
    def reads(self) -> list[int]:
        return self.parts[0].reads


class Stack(_Combination):
    def __call__(self, points: Array) -> Array:
        return np.concatenate([part(points) for part in self.parts])

    def linearize(self, points: Array) -> tuple[Array, Array]:
        values, jacobians = zip(*(part.linearize(points) for part in self.parts), strict=True)
        return np.concatenate(values), np.concatenate(jacobians, axis=1)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def reads(self) -> list[int]:
        return sorted({row for part in self.parts for row in part.reads})
