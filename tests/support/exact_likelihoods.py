"""Fitting problems whose log-likelihood is given outright, and so costs little."""

import warnings

import spf

PRIOR = spf.Gaussian(0, 1)


def problem(log_likelihood):
    """The arguments of `fit` or `infer` for a model that has exactly this log-likelihood."""

    def build(**values):
        value = log_likelihood(**values)
        return spf.Model(PRIOR, spf.Likelihood(lambda y, x, t: value + 0 * x[0]))

    return {"build": build, "observations": [0.0], "filter": spf.BPF(particles=2), "rng": 1}


def fit(log_likelihood, **options):
    with warnings.catch_warnings(action="ignore"):
        return spf.fit(**problem(log_likelihood), **options)


def infer(log_likelihood, **options):
    with warnings.catch_warnings(action="ignore"):
        return spf.infer(**problem(log_likelihood), **options, progress=False)
