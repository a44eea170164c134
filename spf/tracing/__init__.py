"""From a user's plain Python function to its batched values, Jacobians and Taylor maps.

The function is *traced*: it is called once on `symbols` in place of numbers, and they record each
of its `operations` on a tape. The result is a `Program`, which can be differentiated and run on
many states at once. A function that cannot be traced, say because it branches on the state, becomes
a `BlackBox`, which is called on plain numbers and differentiated by finite differences.

Begin with `tracer`, which makes that choice, and then read `program` or `black_box`.

- `trace` records one call, with `formulas` for the functions that are no single operation. If that
  fails, `explanation` says why.
- `structure` differentiates a program, and `interpreter` runs it in machine code.
- `composition` fixes a program's time and inputs, and joins several functions into one.
- `noise` traces a function that makes a Gaussian.
- `singularities` repairs values near 0 / 0.
- `differential_algebra` finds large Taylor maps with daceypy, which `dace` loads.
- `calls` calls the user's function on numbers, and `snapshot` copies it with the data that it
  reads.
- `checks` tells whether a trace may be cached, and refuses a function with hidden state.
- `bytecode` finds the names that a function uses.
"""
