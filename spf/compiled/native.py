"""Turns a program into machine code of its own, which a run that calls it often repays."""

from functools import lru_cache
from typing import Any

import numpy as np

from spf.jit import LANES, Buffer, Value
from spf.jit.builder import building, call, emit
from spf.jit.values import FLOAT64, operand
from spf.tracing.interpreter import JOINED, RULES, Code, arity
from spf.tracing.operations import zero_safe_product

CALLS_PER_INSTRUCTION = 2  # that a run must have, for compiling to be worth its wait
MAX_INSTRUCTIONS = 10_000
PART = 250  # instructions, as LLVM's time grows faster than a function's length
# Where these differ, 0 × ∞ gives a derivative that is NaN, and the loop hands its step to Python.
_PLAIN: dict[Any, Any] = {
    zero_safe_product: np.multiply,
    JOINED[zero_safe_product]: JOINED[np.multiply],
}


def natively(code: Code, calls: int, wide: bool) -> Code:
    """The code with an address, if so many `calls` are worth one: on a point, or else a block."""
    limit = min(calls / CALLS_PER_INSTRUCTION, MAX_INSTRUCTIONS / (LANES if wide else 1))
    if not 0 < len(code.instructions) <= limit:
        return code
    address = _address(code.instructions.tobytes(), wide)
    return code._replace(block_address=address) if wide else code._replace(address=address)


@lru_cache(maxsize=256)
def _address(table: bytes, wide: bool) -> int:
    """Of a function that does to the registers what the interpreter would."""
    from spf.jit.engine import address_of, link

    instructions = np.frombuffer(table, np.longlong).reshape(-1, 5).tolist()
    starts = range(0, len(instructions), PART)
    parts = [_part(instructions[first : first + PART], wide) for first in starts]
    with building() as builder:
        for part in parts:
            call("void", link("part", part), "ptr %registers")
        emit("ret void")
    return address_of(link("program", builder.assembly("void", "ptr %registers")))


def _part(instructions: list[list[int]], wide: bool) -> str:
    operations = [_PLAIN.get(operation, operation) for operation in RULES]
    with building() as builder:
        registers, written = Buffer("%registers", [0], wide=wide), dict[int, Any]()
        for opcode, result, *used in instructions:
            operation = operations[opcode]
            values = (
                written[i] if i in written else registers[i] for i in used[: arity(operation)]
            )
            name = operand(RULES[operation](*values), FLOAT64, wide)
            written[result] = Value(name, FLOAT64, wide)
        for register, value in written.items():
            registers[register] = value
        emit("ret void")
    return builder.assembly("void", "ptr %registers")
