"""Integrators of the Itô equation dx = f(x, t) dt + B(x, t) dW, over one interval.

Begin with `splitting`, which draws paths by alternating the flow of f with the `increments` of the
noise. For a single state, `quadrature` follows the density by the same steps, without random draws.
`spf.models.diffusion` decides whether either is needed, or one Gaussian will do.
"""
