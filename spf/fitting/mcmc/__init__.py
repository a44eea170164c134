"""Draws from the parameters' posterior, by particle marginal Metropolis-Hastings (PMMH).

Begin with `sampler`, which outlines a run. It moves in the normal scores of the `priors`, finds
the posterior's `modes`, and runs each `chain` with a proposal from a `surrogate` of the posterior.
`diagnostics` says whether to trust the draws.
"""
