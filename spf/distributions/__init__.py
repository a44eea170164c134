"""Probability distributions, and draws from them. Begin with protocols.py, which they all follow.

- A belief is a `Gaussian` (gaussian.py), weighted particles (cloud.py), a `GaussianMixture`
  (gaussian_mixture.py) or particles plus a noise (convolution.py). densities.py works on any of
  them, and mixture_reduction.py merges the components of a mixture.
- noise.py turns what a user gives as a prior or a noise into a Gaussian or one of the classes in
  finite_mixture.py, independent.py (with univariate.py), multivariate_t.py, discrete.py and
  blocks.py. mixture_approximation.py fits Gaussian mixtures to those.
- normal_draws.py, resampling.py and hilbert.py make random and quasi-random choices, and
  ancestry.py follows what resampling does to the particles. streams.py draws for many runs at once.
- lattice.py integrates a density on an adaptive grid.
"""
