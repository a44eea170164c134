"""From a plain NumPy function to its batched values, Jacobians and Taylor maps.

`tracing` records the function as a `Program`, which is then replayed on arrays, on derivatives,
on daceypy's polynomials or on heyoka's expressions. Only plain arrays leave this package.
"""
