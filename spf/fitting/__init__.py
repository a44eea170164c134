"""Estimation of a model's parameters from the likelihood that a filter gives.

Begin with `maximum_likelihood` for `spf.fit`, or with `mcmc.sampler` for `spf.infer`.

- `likelihood` turns a filter and the data into a function of the parameters.
- `optimisation` maximises such a function, though it be noisy, constrained or multimodal.
- `profile` gives standard errors and profile-likelihood intervals at the maximum.
- `mcmc` draws from the posterior by particle marginal Metropolis-Hastings.
- `journal` records each evaluation, so that a stopped run can resume.
"""
