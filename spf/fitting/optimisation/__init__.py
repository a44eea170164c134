"""Maximisation of a log density that may be noisy, and is −∞ wherever the model fails.

SciPy's optimisers do the parts that suit them: Nelder-Mead far from the maximum, and SLSQP beside
a constraint. None of them gives a Hessian under noise, or takes a constraint that is known only by
trial, so this package adds those. Begin with `local.maximise`.

- `objective` describes the function, and `transforms` removes its parameters' bounds and units.
- `scales` measures each parameter's scale, and finds the constraints nearby.
- `newton` is Newton's method on quadratic response surfaces.
- `constrained` optimises over a feasible region of any shape.
- `local` combines these to find one local maximum, and `multistart` looks for the others.
"""
