"""The Itô equation dx = rate(x, t) dt + B(x, t) dW, over one interval.

`linearized` is the flow plus one Gaussian, and tells whether that will do. If not, `paths` splits
the interval into flows and the `kicks` of the noise between them, and `quadrature`
does the same without random draws.
"""
