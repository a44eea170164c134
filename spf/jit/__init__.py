"""A small compiler that turns the library's inner loops into machine code, through LLVM.

A filter's step is many operations on small arrays, where NumPy's cost per call would dominate. This
compiler is quick to run, and never fuses or reorders arithmetic, so the results have the same bits
whatever the processor's vector width.

A *kernel* is a Python function that is run once, on placeholders for its arguments. What it does to
them is recorded as LLVM's intermediate representation (IR), compiled, and from then on called like
any built-in function. Sizes are not compiled in, so one kernel serves every model:

    @kernel("n N", "n")  # the axes of each argument, which are checked at each call
    def squared_distances(points: Buffer, centre: Buffer) -> Buffer:
        size, count = points.shape
        result = empty(count)
        for block in blocks(count):  # eight columns at a time
            total = Variable(0.0, wide=True)
            for i in span(size):
                difference = points[i, block] - centre[i]
                total += difference * difference
            result[block] = total
        return result

Inside a kernel, write `span` for `range`, and `with when(...)` or `where` for `if`. A number that a
loop changes is a `Variable`. A *block* is eight adjacent columns, which SIMD instructions work on
together. Each column is a *lane*, and a value with a number in every lane is *wide*. A plain Python
loop or `if` runs while the kernel is recorded, and so is unrolled. For a long run, `builder.unroll`
does compile the sizes in, and unrolls the small loops.

- To write a kernel, see `values`, `buffers`, `records` and `loops`, and the ready-made parts in
  `elementary`, `matrices` and `sorting`. A function named `emit_...` is a part that kernels share.
- To follow the compiler, begin with `wrapper.kernel`. `builder` collects the IR, `objects` emits
  the calls of CPython and NumPy, and `subroutines` and `routines` share code between kernels.
  `engine` compiles the IR, `cache` keeps the result, and `layout` checks that it can run on this
  Python.
"""

from spf.jit.buffers import Buffer, Callback, empty, scratch
from spf.jit.loops import blocks, cases, span, when
from spf.jit.routines import routine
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
    "routine",
    "scratch",
    "span",
    "when",
    "where",
]
