"""The numerical atoms' way to machine code.

A `kernel` is a Python function that is run once, on stand-ins for its arrays. What it does to them
is written down as LLVM's assembly, compiled, and from then on called like any built-in function.
Sizes are not compiled in, so one kernel serves every model.

Inside one, `span`, `blocks` and `when` take the places of `range`, slices and `if`, and a number
that a loop changes is a `Variable`. A block is eight columns, worked on side by side on every
processor. Nothing is fused or reordered, so the bits do not depend on the vector width.
"""

from spf.jit.buffers import Buffer, Callback, empty, scratch
from spf.jit.loops import blocks, cases, span, when
from spf.jit.values import LANES, Value, Variable, where
from spf.jit.wrapper import kernel

__all__ = [
    "LANES",
    "Buffer",
    "Callback",
    "Value",
    "Variable",
    "blocks",
    "cases",
    "empty",
    "kernel",
    "scratch",
    "span",
    "when",
    "where",
]
