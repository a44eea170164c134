"""A traced function, and how it is replayed on batches of points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from spf.arrays import Array, in_blocks
from spf.errors import NotApplicable
from spf.protocols import ModelFunction
from spf.taylor import algebra
from spf.taylor.operations import STEPS, Operation, has_series, is_smooth, partials
from spf.taylor.polynomial import TaylorMap
from spf.taylor.removable import WOBBLES, bridge, wobbling

# With a divisor this small, a formula such as (1 − cos x) / x may have lost its digits.
NEAR_FOR_VALUES = 1e-7
NEAR_FOR_SLOPES = 1e-3

Jet = tuple[Any, Array | None]  # a value and its gradient; a constant has none


@dataclass(frozen=True)
class Program(ModelFunction):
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
            return in_blocks(self._evaluate_with_limits, points)
        matrix, offset = self.affine
        values = matrix @ points
        values += offset
        return values

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """The outputs (m, N) and the Jacobians (N, m, n)."""
        if self.affine is not None:
            return self(points), self.affine[0][None].repeat(points.shape[1], axis=0)
        jets = self._with_limits(Program._jets, points, NEAR_FOR_SLOPES)
        return jets[:, 0], jets[:, 1:].transpose(2, 0, 1)

    def expand(
        self, around: Array, order: int, variables: Sequence[int] | None = None
    ) -> TaylorMap:
        if order > 1 and self.no_taylor_map:
            raise NotApplicable(f"a Taylor map of order {order} is needed: {self.no_taylor_map}")
        return algebra.expand(self, around, order, variables)

    @property
    def size(self) -> int:
        return len(self.outputs)

    @cached_property
    def no_taylor_map(self) -> str:
        lacking = {
            operation.__name__
            for _, operation, arguments in self._needed_steps
            if not has_series(operation, [slot >= 0 for slot in arguments])
        }
        return f"no series is known for {', '.join(sorted(lacking))}" if lacking else ""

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
        return interned(replace(self, outputs=tuple(self.outputs[row] for row in rows)))

    @cached_property
    def reads(self) -> list[int]:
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
        jets = self._differentiate(np.zeros((self.inputs, 1)), np.multiply)
        return jets[:, 1:, 0].copy(), jets[:, 0].copy()

    @cached_property
    def _needed_steps(self) -> list[tuple[int, Operation, tuple[int, ...]]]:
        needed, steps = set(self.outputs), []
        for slot, (operation, arguments) in reversed(list(enumerate(self.steps, self.inputs))):
            if slot in needed:
                needed.update(arguments)
                steps.append((slot, operation, arguments))
        return steps[::-1]

    @cached_property
    def _with_divisors(self) -> "Program":
        """The program that also gives each divisor that depends on the inputs."""
        divisors = [
            slots[1] if operation is np.divide else slots[0]
            for _, operation, slots in self._needed_steps
            if (operation is np.divide and slots[1] >= 0)
            or (operation is np.power and slots[1] < 0 and self.constants[-1 - slots[1]] < 0)
        ]
        return (
            replace(self, outputs=(*self.outputs, *dict.fromkeys(divisors))) if divisors else self
        )

    def _with_limits(self, evaluate: Callable[..., Array], points: Array, near: float) -> Array:
        """`evaluate`'s (m, c, N), mended where a small divisor has magnified rounding errors."""
        results = evaluate(self._with_divisors, points)
        if len(results) == self.size:
            return results
        results, small = results[: self.size], abs(results[self.size :, 0]) < near
        if not small.any():
            return results
        suspects = np.flatnonzero(small.any(axis=0))
        plain = results[..., suspects]
        doubts = 0 * plain[:, :1]  # NaN for the slopes too, where a value is
        for wobble in WOBBLES:
            doubts = np.maximum(doubts, abs(evaluate(self, points[:, suspects], wobble) - plain))
        if (is_spoilt := ~(doubts <= 1e-9 * abs(plain)).all(axis=(0, 1))).any():
            vanishing = self._with_divisors.select(
                (self.size + np.flatnonzero(small.any(axis=1))).tolist()
            )
            spoilt, plain, doubts = (
                suspects[is_spoilt],
                plain[..., is_spoilt],
                doubts[..., is_spoilt],
            )
            limits = bridge(partial(evaluate, self), points[:, spoilt], vanishing.reads, plain)
            results[..., spoilt] = np.where(abs(limits - plain) > 100 * doubts, plain, limits)
        return results

    def _evaluate_with_limits(self, points: Array) -> Array:
        return self._with_limits(Program._values, points, NEAR_FOR_VALUES)[:, 0]

    def _values(self, points: Array, wobble: float = 0.0) -> Array:
        values = np.empty((self.size, 1, points.shape[1]))
        for row, value in enumerate(self.replay(list(points), wobbling(_apply, wobble))):
            values[row] = value
        return values

    def _jets(self, points: Array, wobble: float = 0.0) -> Array:
        jets = self._differentiate(points, np.multiply, wobble)
        if math.isfinite(jets.sum()):
            return jets
        return self._differentiate(points, _product_where_zero_wins, wobble)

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
