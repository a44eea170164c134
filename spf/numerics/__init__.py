"""Numerical building blocks that know nothing of models or filters.

`linalg`, `factorizations` and `elementary` do the jobs of their namesakes in NumPy, but faster on
small arrays and with the same bits on every processor. `angles` is arithmetic on the circle.
`functions` says what a filter may ask of a model's function: values, Jacobians and the polynomials
of `taylor_map`. `finite_differences` gives Jacobians where nothing better is known. `quaternions`
is their algebra, and `sample_crps` scores weighted points.
"""
