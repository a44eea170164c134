"""A traced function, and how it is replayed on batches of points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from spf.arrays import Array, in_blocks
from spf.protocols import Function
from spf.taylor import algebra
from spf.taylor.operations import STEPS, Operation, is_smooth, partials
from spf.taylor.polynomial import TaylorMap

Jet = tuple[Any, Array | None]  # a value and its gradient; a constant has none


@dataclass(frozen=True)
class Program(Function):
    """A straight line of operations on numbered slots.

    The inputs fill the first slots and each step fills the next. Constant i is slot -1 - i.
    """

    inputs: int
    steps: tuple[tuple[Operation, tuple[int, ...]], ...]
    constants: tuple[float, ...]
    outputs: tuple[int, ...]

    def __call__(self, points: Array) -> Array:
        """The outputs (m, N) at the points (n, N)."""
        if self.affine is None:
            return in_blocks(self._evaluate, points)
        matrix, offset = self.affine
        values = matrix @ points
        values += offset
        return values

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The outputs (m, N) and the Jacobians (N, m, n)."""
        if self.affine is not None:
            return self(points), self.affine[0][None].repeat(points.shape[1], axis=0)
        values, jacobians = self._differentiate(points)
        if math.isfinite(jacobians.sum()):
            return values, jacobians
        return self._differentiate(points, _product_where_zero_wins)

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> TaylorMap:
        """The Taylor map in the given `variables` (all by default), the others held."""
        return algebra.expand(self, around, order, variables)

    @property
    def is_linear(self) -> bool:
        return self.affine is not None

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
        for slot, operation, arguments in self._needed_steps:
            slots[slot] = apply(operation, [slots[i] for i in arguments])
        return [slots[i] for i in self.outputs]

    def select(self, rows: Sequence[int]) -> "Program":
        """The program that computes only these outputs."""
        return interned(replace(self, outputs=tuple(self.outputs[row] for row in rows)))

    @cached_property
    def reads(self) -> list[int]:
        """The inputs that the outputs depend on."""
        used = {*self.outputs, *(i for _, _, arguments in self._needed_steps for i in arguments)}
        return [i for i in range(self.inputs) if i in used]

    @cached_property
    def smooth(self) -> bool:
        return all(map(is_smooth, self.operations))

    @cached_property
    def operations(self) -> set[Operation]:
        return {operation for _, operation, _ in self._needed_steps}

    @cached_property
    def affine(self) -> tuple[Array, Array] | None:
        """(A, b) if the program is A x + b by its very form."""
        for _, operation, arguments in self._needed_steps:
            scales = (operation is np.multiply and min(arguments) < 0) or (
                operation is np.divide and arguments[1] < 0
            )
            if not (scales or operation in (np.add, np.subtract)):
                return None
        offset, matrix = self._differentiate(np.zeros((self.inputs, 1)))
        return matrix[0], offset

    @cached_property
    def _needed_steps(self) -> list[tuple[int, Operation, tuple[int, ...]]]:
        needed, steps = set(self.outputs), []
        for slot, (operation, arguments) in reversed(list(enumerate(self.steps, self.inputs))):
            if slot in needed:
                needed.update(arguments)
                steps.append((slot, operation, arguments))
        return steps[::-1]

    def _evaluate(self, points: Array) -> Array:
        values = np.empty((len(self.outputs), points.shape[1]))
        for row, value in enumerate(self.replay(list(points), _apply)):
            values[row] = value
        return values

    def _differentiate(self, points: Array, times: Operation = np.multiply) -> tuple[Array, Array]:
        values = np.empty((len(self.outputs), points.shape[1]))
        jacobians = np.zeros((len(self.outputs), *points.shape))
        jets = list(zip(points, _unit_gradients(self.inputs), strict=True))
        results = self.replay(
            jets, partial(_apply_chain_rule, times), lambda value: (np.float64(value), None)
        )
        for row, (value, gradient) in enumerate(results):
            values[row] = value
            if gradient is not None:
                jacobians[row] = gradient
        return values, jacobians.transpose(2, 0, 1)


@lru_cache(maxsize=512)
def interned(program: Program) -> Program:
    """The first program seen that equals this one, with whatever it has worked out since."""
    return program


@lru_cache
def _unit_gradients(size: int) -> list[Array]:
    return list(np.eye(size)[:, :, None])


def _apply(operation: Operation, arguments: list[Any]) -> Any:
    return operation(*arguments)


def _product_where_zero_wins(a: Any, b: Any) -> Any:
    """0 × ∞ = 0, so that ‖x‖ x has its derivative at the origin."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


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
