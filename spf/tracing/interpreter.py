"""Runs a program's steps in machine code, each on 64 points at a time.

This is an interpreter with registers. It is compiled once, and reads the steps as data, so a model
may change at every step. The cost of decoding an instruction is shared among the 64 points. For a
long run, `spf.compiled.native` compiles the steps themselves, and puts their address in `Code`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.jit import Buffer, Callback, Variable, elementary, empty, kernel, routine, scratch
from spf.jit.buffers import require_equal
from spf.jit.elementary import minimum
from spf.jit.loops import blocks, cases, span, when
from spf.jit.matrices import copy_into
from spf.jit.subroutines import call_address, subroutine
from spf.jit.values import LANES, call_libm, intrinsic, where
from spf.tracing.operations import OPERATORS, Operation, Step, erf, erfc, hypot, zero_safe_product

POINTS_PER_PASS = 64

Repair = Callable[[Array, Array], Array]  # from outputs (m, N) and their points, to better outputs


def _remainder(a: Any, b: Any) -> Any:
    """Compute a % b as Python does, with the sign of b."""
    rest = call_libm("fmod", a, b)
    moved = where((rest < 0) != (b < 0), rest + b, rest)
    return where(rest == 0, intrinsic("copysign", 0.0, b), moved)


def _zero_safe_product(a: Any, b: Any) -> Any:
    return where((a == 0) | (b == 0), 0.0, a * b)


def _plus_product(a: Any, b: Any, c: Any) -> Any:
    return a + b * c


def _plus_zero_safe_product(a: Any, b: Any, c: Any) -> Any:
    return a + _zero_safe_product(b, c)


JOINED: dict[Operation, Operation] = {
    np.multiply: _plus_product,
    zero_safe_product: _plus_zero_safe_product,
}
_ARITHMETIC: dict[Operation, Callable[..., Any]] = {
    **OPERATORS,
    **{joined: joined for joined in JOINED.values()},
    np.sqrt: lambda a: a.sqrt(),
    hypot: elementary.hypot,
    zero_safe_product: _zero_safe_product,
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
    np.power: partial(call_libm, "pow"),
    **{
        f: partial(intrinsic, f.__name__)
        for f in (np.floor, np.ceil, np.trunc, np.rint, np.copysign)
    },
    **{
        function: partial(call_libm, function.__name__.replace("arc", "a"))
        for function in (
            *(np.tan, np.arcsin, np.arccos, np.arctan, np.sinh, np.cosh, np.tanh, np.arcsinh),
            *(np.arccosh, np.arctanh, np.cbrt, np.expm1, np.log1p, np.fmod, erf, erfc),
        )
    },
}
_OPCODES = {operation: opcode for opcode, operation in enumerate(RULES)}


class Code(NamedTuple):
    """What the interpreter reads of a program.

    Its `registers` hold the `constants`, then the `inputs`, and then the intermediate results. Each
    is reused once its value is no longer needed. An instruction is a row of five numbers: the
    opcode, and the registers of the result and of three arguments.
    """

    instructions: Annotated[Array, "int steps 5"]
    outputs: Annotated[Array, "int m"]
    divisors: Annotated[Array, "int d"]
    constants: int
    inputs: int
    registers: int
    address: int = 0  # of machine code that does the same for one point, if there is any
    block_address: int = 0  # and for a block of points


class CompiledProgram:
    """A program as `Code`, with the `interpreter` that knows its operations.

    The `extra_constants` are those that differentiation has added after the program's own.
    """

    def __init__(
        self,
        inputs: int,
        constants: int,
        steps: Sequence[Step],
        outputs: Sequence[int],
        divisors: Sequence[int],
        extra_constants: Sequence[float] = (),
    ) -> None:
        steps = _with_products_joined(steps, [*outputs, *divisors])
        last_use = {slot: k for k, (_, _, arguments) in enumerate(steps) for slot in arguments}
        last_use |= dict.fromkeys([*outputs, *divisors], len(steps))
        given = [*range(-1, -1 - constants - len(extra_constants), -1), *range(inputs)]
        register = {slot: i for i, slot in enumerate(given)}
        instructions, free, count = [], [], len(register)
        for k, (slot, operation, arguments) in enumerate(steps):
            free += [register[a] for a in dict.fromkeys(arguments) if a >= 0 and last_use[a] == k]
            if not free:
                free.append(count)
                count += 1
            register[slot] = free.pop()
            used = [register[a] for a in (slot, *arguments)]
            instructions.append([_OPCODES[operation], *used, *[0] * (4 - len(used))])

        def registers(slots: Iterable[int]) -> Array:
            return np.array([register[slot] for slot in slots], np.longlong)

        is_small = all(operation in _ARITHMETIC for _, operation, _ in steps)
        table = np.array(instructions, np.longlong).reshape(-1, 5)
        sizes = len(given) - inputs, inputs, count
        self.code = Code(table, registers(outputs), registers(divisors), *sizes)
        self.interpreter, self.extra_constants = SMALL if is_small else FULL, extra_constants

    def bind(
        self, constants: Sequence[float], near: float, repair: Repair
    ) -> Callable[[Array], Array]:
        """Return the function from points (n, N) to outputs, for these values of the constants.

        If any divisor comes `near` to zero, the outputs go through `repair`.
        """
        values = np.array([*constants, *self.extra_constants], float)
        return partial(self.interpreter.run, self.code, values, near, repair)


def _with_products_joined(steps: Sequence[Step], kept: Sequence[int]) -> list[Step]:
    """Make one instruction of a sum and a product that only it reads. Both are still rounded."""
    uses = Counter([*kept, *(slot for _, _, arguments in steps for slot in arguments)])
    joined: dict[int, Step] = {}
    for slot, operation, arguments in steps:
        joined[slot] = slot, operation, arguments
        for other, term in (arguments, arguments[::-1]) if operation is np.add else ():
            if uses[term] == 1 and term in joined and joined[term][1] in JOINED:
                _, product, factors = joined.pop(term)
                joined[slot] = slot, JOINED[product], (other, *factors)
                break
    return list(joined.values())


def arity(operation: Operation) -> int:
    others: dict[Operation, int] = {np.where: 3, hypot: 2, zero_safe_product: 2}
    others |= dict.fromkeys(JOINED.values(), 3)
    return others.get(operation) or getattr(operation, "nin", 1)


def can_run(operations: set[Operation]) -> bool:
    return operations <= RULES.keys()


class Interpreter:
    """Interprets some `operations`, numbered in their order. `run` is its kernel."""

    def __init__(self, operations: Sequence[Operation]) -> None:
        @subroutine
        def execute(instructions: Buffer, registers: Buffer) -> None:
            for step in span(instructions.shape[0]):
                for opcode in cases(instructions[step, 0], len(operations)):
                    operation = operations[opcode]
                    result, *used = (instructions[step, 1 + k] for k in range(1 + arity(operation)))
                    for j in span(registers.shape[1]) if registers.wide else [0]:
                        registers[result, j] = RULES[operation](*(registers[i, j] for i in used))

        @kernel(Code, "c", float, Callback, "n N")
        def run(code: Any, constants: Buffer, near: Any, repair: Callback, points: Buffer) -> Any:
            require_equal([(constants.shape[0], code.constants), (points.shape[0], code.inputs)])
            results, is_near = self.on_points(code, constants, near, points)
            with when(is_near):
                copy_into(results, repair(results, points, gives=results.shape))
            return results

        self._execute, self.run = execute, run
        self.on_points, self.on_point = routine(self._on_points), routine(self._on_point)

    def _on_points(self, code: Any, constants: Buffer, near: Any, points: Buffer) -> Any:
        """Inside a kernel: the outputs (m, N), and whether a divisor came `near` to zero."""
        (size, count), outputs, divisors = points.shape, code.outputs, code.divisors
        results, is_near = empty(outputs.shape[0], count), Variable(False, wide=True)
        per_pass = where((address := code.block_address) == 0, POINTS_PER_PASS, LANES)
        width = (minimum(count, per_pass) + LANES - 1) // LANES  # in blocks
        registers, instructions = scratch(code.registers, width, wide=True), code.instructions
        for i in span(constants.shape[0]):
            registers[i].fill(constants[i])
        for first in span(0, count, per_pass):
            stop = minimum(first + per_pass, count)
            for i in span(size):
                register = registers[constants.shape[0] + i]
                for block in blocks(first, stop):
                    register[(block.start - first) >> 3] = points[i, block]  # >> 3 divides by LANES
            with when(address == 0):
                self._execute(instructions, registers)
            with when(address != 0):
                call_address(address, registers)
            for i in span(outputs.shape[0]):
                register = registers[outputs[i]]
                for block in blocks(first, stop):
                    results[i, block] = register[(block.start - first) >> 3]
            for i in span(divisors.shape[0]):
                for block in blocks(first, stop):
                    is_small = abs(registers[divisors[i], (block.start - first) >> 3]) < near
                    is_near.set(is_near | (is_small & block.exists))
        return results, is_near.any()

    def _on_point(self, code: Any, constants: Buffer, near: Any, point: Buffer) -> Any:
        """The same for one point, in a lane of its own. The outputs are (m, 1)."""
        outputs, divisors, registers = code.outputs, code.divisors, scratch(code.registers)
        registers.before(constants.shape[0]).assign(constants)
        registers.after(constants.shape[0]).before(code.inputs).assign(point)
        with when((address := code.address) == 0):
            self._execute(code.instructions, registers.reshape(registers.shape[0], 1))
        with when(address != 0):
            call_address(address, registers)
        results, is_near = scratch(outputs.shape[0], 1), Variable(False)
        for i in span(outputs.shape[0]):
            results[i, 0] = registers[outputs[i]]
        for i in span(divisors.shape[0]):
            is_near.set(is_near | (abs(registers[divisors[i]]) < near))
        return results, is_near


# Most models need only the small one, which compiles in a third of the time.
SMALL, FULL = Interpreter(list(_ARITHMETIC)), Interpreter(list(RULES))
