"""Runs a program's steps in machine code, each on 64 points at a time.

The machine is compiled once, and reads the steps as data. So no model, and no value of a
parameter, is ever compiled, and a model's form may change at every step.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.jit import (
    LANES,
    Buffer,
    Callback,
    Variable,
    blocks,
    cases,
    elementary,
    empty,
    kernel,
    scratch,
    span,
    when,
    where,
)
from spf.jit.elementary import smaller
from spf.jit.matrices import place
from spf.jit.values import from_the_c_library, intrinsic
from spf.tracing.operations import Operation, Step, erf, erfc, hypot, product_where_zero_wins

WIDTH = 64

Mend = Callable[[Array, Array], Array]  # from outputs (m, N) and their points, to better outputs


def _remainder(a: Any, b: Any) -> Any:
    rest = from_the_c_library("fmod", a, b)
    return where(
        rest == 0, intrinsic("copysign", 0.0, b), where((rest < 0) != (b < 0), rest + b, rest)
    )


_ARITHMETIC: dict[Operation, Callable[..., Any]] = {
    np.add: lambda a, b: a + b,
    np.subtract: lambda a, b: a - b,
    np.multiply: lambda a, b: a * b,
    np.divide: lambda a, b: a / b,
    np.sqrt: lambda a: a.sqrt(),
    hypot: lambda a, b: (a * a + b * b).sqrt(),
    product_where_zero_wins: lambda a, b: where((a == 0) | (b == 0), 0.0, a * b),
    np.equal: lambda a, b: a == b,
    np.exp: elementary.exp,
    np.log: elementary.log,
    np.sin: elementary.sin,
    np.cos: elementary.cos,
    np.arctan2: elementary.arctan2,
}
RULES: dict[Operation, Callable[..., Any]] = {
    **_ARITHMETIC,
    np.where: lambda test, a, b: where(test != 0, a, b),
    np.absolute: abs,
    np.maximum: lambda a, b: where((a > b) | (a != a), a, b),
    np.minimum: lambda a, b: where((a < b) | (a != a), a, b),
    np.sign: lambda a: where(a > 0, 1.0, where(a < 0, -1.0, abs(a))),
    np.heaviside: lambda a, b: where(a > 0, 1.0, where(a < 0, 0.0, where(a == 0, b, a))),
    np.less: lambda a, b: a < b,
    np.less_equal: lambda a, b: a <= b,
    np.greater: lambda a, b: a > b,
    np.greater_equal: lambda a, b: a >= b,
    np.not_equal: lambda a, b: a != b,
    np.logical_and: lambda a, b: (a != 0) & (b != 0),
    np.logical_or: lambda a, b: (a != 0) | (b != 0),
    np.logical_xor: lambda a, b: (a != 0) ^ (b != 0),
    np.logical_not: lambda a: a == 0,
    np.isnan: lambda a: a != a,
    np.isfinite: elementary.is_finite,
    np.remainder: _remainder,
    np.power: partial(from_the_c_library, "pow"),
    **{
        f: partial(intrinsic, f.__name__)
        for f in (np.floor, np.ceil, np.trunc, np.rint, np.copysign)
    },
    **{
        function: partial(from_the_c_library, function.__name__.replace("arc", "a"))
        for function in (
            *(np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh, np.arcsinh),
            *(np.arccosh, np.arctanh, np.cbrt, np.expm1, np.log1p, np.fmod, erf, erfc),
        )
    },
}
_NUMBERS = {operation: number for number, operation in enumerate(RULES)}


class Code(NamedTuple):
    """Registers hold the constants, then the inputs, then whatever is still needed."""

    machine: Callable[..., Any]
    instructions: Array  # a row each: the operation, the result's register, and the arguments'
    outputs: Array
    divisors: Array
    registers: int
    inputs: Array  # only its length counts, which the points' rows must match
    further: Array  # constants of its own, which follow the program's

    @classmethod
    def of(
        cls,
        inputs: int,
        constants: int,
        steps: Sequence[Step],
        outputs: Sequence[int],
        divisors: Sequence[int],
        further: Sequence[float] = (),
    ) -> "Code":
        operations, constants = {operation for _, operation, _ in steps}, constants + len(further)
        last_uses = {slot: at for at, (_, _, arguments) in enumerate(steps) for slot in arguments}
        last_uses |= dict.fromkeys([*outputs, *divisors], len(steps))
        places = {-1 - i: i for i in range(constants)} | {i: constants + i for i in range(inputs)}
        instructions, free, registers = [], [], len(places)
        for at, (slot, operation, arguments) in enumerate(steps):
            free += [places[a] for a in dict.fromkeys(arguments) if a >= 0 and last_uses[a] == at]
            places[slot], registers = (
                (free.pop(), registers) if free else (registers, registers + 1)
            )
            used = [places[a] for a in (slot, *arguments)]
            instructions.append([_NUMBERS[operation], *used, *[0] * (4 - len(used))])
        return cls(
            _small_machine if operations <= _ARITHMETIC.keys() else _full_machine,
            np.array(instructions, np.longlong).reshape(-1, 5),
            np.array([places[slot] for slot in outputs], np.longlong),
            np.array([places[slot] for slot in divisors], np.longlong),
            registers,
            np.empty(inputs),
            np.array(further, float),
        )

    def bound(
        self, constants: Sequence[float], near: float, mend: Mend
    ) -> Callable[[Array], Array]:
        """From points (n, N) to outputs, which are mended if a divisor comes so `near` to zero."""
        return partial(self.machine, *self[1:], np.array(constants, float), near, mend)


def arity(operation: Operation) -> int:
    others: dict[Operation, int] = {np.where: 3, hypot: 2, product_where_zero_wins: 2}
    return others.get(operation) or getattr(operation, "nin", 1)


def can_run(operations: set[Operation]) -> bool:
    return operations <= RULES.keys()


def _machine(operations: Sequence[Operation]) -> Callable[..., Any]:
    @kernel(
        "int steps 5",
        "int outputs",
        "int divisors",
        int,
        "inputs",
        "further",
        "constants",
        float,
        Callback,
        "inputs N",
    )
    def run(
        instructions: Buffer,
        outputs: Buffer,
        divisors: Buffer,
        used: Any,
        _: Buffer,
        further: Buffer,
        constants: Buffer,
        near: Any,
        mend: Callback,
        points: Buffer,
    ) -> Any:
        (inputs, count), first_input = points.shape, constants.shape[0] + further.shape[0]
        results, is_near = empty(outputs.shape[0], count), Variable(False, wide=True)
        width = smaller((count + LANES - 1) // LANES, WIDTH // LANES)
        registers = scratch(used + first_input + inputs, width, wide=True)
        for i in span(constants.shape[0]):
            registers[i].fill(constants[i])
        for i in span(further.shape[0]):
            registers[constants.shape[0] + i].fill(further[i])
        for first in span(0, count, WIDTH):
            stop = smaller(first + WIDTH, count)
            for i in span(inputs):
                for block in blocks(first, stop):
                    registers[first_input + i, (block.start - first) >> 3] = points[i, block]
            for step in span(instructions.shape[0]):
                result, *arguments = (registers[instructions[step, k]] for k in range(1, 5))
                for number in cases(instructions[step, 0], len(operations)):
                    operation = operations[number]
                    for j in span(width):
                        result[j] = RULES[operation](*(a[j] for a in arguments[: arity(operation)]))
            for i in span(outputs.shape[0]):
                register = registers[outputs[i]]
                for block in blocks(first, stop):
                    results[i, block] = register[(block.start - first) >> 3]
            for i in span(divisors.shape[0]):
                for block in blocks(first, stop):
                    is_small = abs(registers[divisors[i], (block.start - first) >> 3]) < near
                    is_near.set(is_near | (is_small & block.exists))
        with when(is_near.any()):
            place(results, mend(results, points, gives=results.shape))
        return results

    return run


# Most models need only the small one, which compiles in a third of the time.
_small_machine, _full_machine = _machine(list(_ARITHMETIC)), _machine(list(RULES))
