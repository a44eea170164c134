"""Finds the names that a function uses. No other module reads Python's bytecode.

Instructions change from one Python to the next. So this lists the ones that are known to have no
hidden effect, and code with any other is not `understood`. Nor is code that sets a `nonlocal`.
"""

import dis
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

_LOAD_GLOBAL = {"LOAD_GLOBAL"}
_LOAD_ATTRIBUTE = {"LOAD_ATTR", "LOAD_METHOD"}
# Of Python 3.11 to 3.14. These work on the stack and on the function's own variables.
_LOCAL = """
BINARY_OP BINARY_SLICE BINARY_SUBSCR BUILD_CONST_KEY_MAP BUILD_LIST BUILD_MAP BUILD_SET BUILD_SLICE
BUILD_STRING BUILD_TUPLE CALL CALL_FUNCTION_EX CALL_INTRINSIC_1 CALL_KW COMPARE_OP CONTAINS_OP
CONVERT_VALUE COPY COPY_FREE_VARS DELETE_FAST DICT_MERGE DICT_UPDATE END_FOR EXTENDED_ARG
FORMAT_SIMPLE FORMAT_VALUE FORMAT_WITH_SPEC FOR_ITER GET_ITER GET_LEN IS_OP JUMP_BACKWARD
JUMP_BACKWARD_NO_INTERRUPT JUMP_FORWARD JUMP_IF_FALSE_OR_POP JUMP_IF_TRUE_OR_POP KW_NAMES
LIST_APPEND LIST_EXTEND LIST_TO_TUPLE LOAD_ASSERTION_ERROR LOAD_CLOSURE LOAD_COMMON_CONSTANT
LOAD_CONST LOAD_DEREF LOAD_FAST LOAD_FAST_AND_CLEAR LOAD_FAST_BORROW
LOAD_FAST_BORROW_LOAD_FAST_BORROW LOAD_FAST_CHECK LOAD_FAST_LOAD_FAST LOAD_SMALL_INT MAKE_CELL
MAKE_FUNCTION MAP_ADD MATCH_SEQUENCE NOP NOT_TAKEN POP_ITER POP_JUMP_BACKWARD_IF_FALSE
POP_JUMP_BACKWARD_IF_NONE POP_JUMP_BACKWARD_IF_NOT_NONE POP_JUMP_BACKWARD_IF_TRUE
POP_JUMP_FORWARD_IF_FALSE POP_JUMP_FORWARD_IF_NONE POP_JUMP_FORWARD_IF_NOT_NONE
POP_JUMP_FORWARD_IF_TRUE POP_JUMP_IF_FALSE POP_JUMP_IF_NONE POP_JUMP_IF_NOT_NONE POP_JUMP_IF_TRUE
POP_TOP PRECALL PUSH_NULL RAISE_VARARGS RERAISE RESUME RETURN_CONST RETURN_GENERATOR RETURN_VALUE
SET_ADD SET_FUNCTION_ATTRIBUTE SET_UPDATE STORE_DEREF STORE_FAST STORE_FAST_LOAD_FAST
STORE_FAST_STORE_FAST STORE_SLICE STORE_SUBSCR SWAP TO_BOOL UNARY_INVERT UNARY_NEGATIVE UNARY_NOT
UNARY_POSITIVE UNPACK_EX UNPACK_SEQUENCE YIELD_VALUE
"""
_HARMLESS = {*_LOCAL.split(), *_LOAD_GLOBAL, *_LOAD_ATTRIBUTE}


class Usage(NamedTuple):
    """The names that some code uses, with those of the functions and comprehensions inside it.

    `names` are all that it looks up outside itself, and `variables` are those of its own that it
    mentions. The split of `names` into `globals` and `attributes` is complete only if the code is
    `understood`.
    """

    names: frozenset[str]
    variables: frozenset[str]
    globals: frozenset[str]
    attributes: frozenset[str]
    understood: bool


@lru_cache(maxsize=1024)
def usage(code: CodeType) -> Usage:
    steps = [step for part in _nested_code(code) for step in dis.get_instructions(part)]
    mentioned = [
        step.argval if isinstance(step.argval, tuple) else (step.argval,)
        for step in steps
        if step.opcode not in dis.hasconst and step.opcode not in dis.hasname
    ]
    return Usage(
        names=frozenset(name for part in _nested_code(code) for name in part.co_names),
        variables=frozenset(name for names in mentioned for name in names if isinstance(name, str)),
        globals=operands(code, *_LOAD_GLOBAL),
        attributes=operands(code, *_LOAD_ATTRIBUTE),
        understood=all(step.opname in _HARMLESS for step in steps)
        and operands(code, "STORE_DEREF").isdisjoint(code.co_freevars),
    )


def operands(code: CodeType, *names: str) -> frozenset[str]:
    """Return the operands of the instructions with these names, in the code and that inside it."""
    steps = [step for part in _nested_code(code) for step in instructions(part)]
    return frozenset(operand for name, operand in steps if name in names)


def instructions(code: CodeType) -> list[tuple[str, Any]]:
    """List each instruction's name and operand. Unlike `co_code`, they ignore a docstring."""
    return [(step.opname, step.argval) for step in dis.get_instructions(code)]


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)
