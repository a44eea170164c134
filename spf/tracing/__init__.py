"""From a plain Python function to its batched values, Jacobians and Taylor maps.

`tracing` records the function as a `Program`, which `machine` runs with its derivatives, or which
is replayed on arrays, on daceypy's polynomials or on heyoka's expressions. What cannot be recorded
becomes a `BlackBox`. `reach` finds the data that a function reads, from which `sealed` tells
whether a record may be kept, and `monitor` whether the function depends on its earlier calls.
`switches` finds the times at which an integrator must stop.
No object of daceypy's or heyoka's leaves this package.
"""
