"""What filters are measured against.

`exact` computes the posterior of a small model by quadrature. `cramer_rao` computes a lower bound
on any filter's error, and `jumps` finds the discontinuities that would make that bound false.
"""
