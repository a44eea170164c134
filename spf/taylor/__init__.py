"""From a plain Python function to its batched values, Jacobians and Taylor maps.

`tracing` records the function as a `Program`, which `machine` runs with its derivatives, or which
is replayed on arrays, on daceypy's polynomials or on heyoka's expressions. What cannot be recorded
becomes a `BlackBox`.
No object of daceypy's or heyoka's leaves this package.
"""
