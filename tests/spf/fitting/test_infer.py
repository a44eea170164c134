"""`infer` against closed forms and quadrature."""

import warnings

import exact_likelihoods
import numpy as np
import pytest
from references import local_level, nile
from scipy import stats

import spf

SAMPLE = np.random.default_rng(0).normal(3, 2, 12)
EKF = spf.EKF()


def independent(mean, variance=4.0):
    """Each measurement is N(mean, variance), whatever the state."""
    sensor = spf.Sensor(lambda x, t: 0 * x + mean, spf.Gaussian(cov=variance))
    return spf.Model(spf.Gaussian(0, 1), sensor)


def assert_matches(draws, mean, std):
    """Within four Monte Carlo errors."""
    error = std / draws.attrs["ess_bulk"] ** 0.5
    assert abs(draws.mean() - mean) < 4 * error and abs(draws.std() - std) < 4 * error


@pytest.mark.parametrize("filter", [EKF, spf.BPF(particles=200)], ids=["EKF", "BPF"])
@pytest.mark.long
def test_the_niles_posterior(filter):
    flow, priors = nile(), {"a": stats.norm(7, 2), "b": stats.norm(9, 2)}
    data = lambda a, b: local_level(np.exp(a), np.exp(b)), flow.iloc[:, 1], flow.iloc[:, 0]
    with warnings.catch_warnings(action="ignore"):
        draws = spf.infer(*data, priors, filter, draws=600, rng=1, warmup=100, progress=False)
    assert draws.sizes == {"chain": 2, "draw": 600} and draws["a"].attrs["ess_bulk"] > 50
    assert_matches(draws["a"], 7.197, 0.752)
    assert_matches(draws["b"], 9.621, 0.201)


def test_a_conjugate_posterior_with_the_default_filter(capsys):
    priors = {"variance": stats.invgamma(6, scale=10)}
    draws = spf.infer(
        lambda variance: independent(3, variance), SAMPLE, priors=priors, draws=400, rng=1, starts=1
    )
    right = stats.invgamma(12, scale=10 + ((SAMPLE - 3) ** 2).sum() / 2)
    assert_matches(draws["variance"], right.mean(), right.std())
    assert draws["variance"].attrs["r_hat"] < 1.02 and draws.attrs["notes"] == ""
    assert "R-hat" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_failures_cut_the_posterior_and_an_unused_parameter_keeps_its_prior():
    def log_likelihood(mean, spare):
        assert mean < 3
        return -((SAMPLE - mean) ** 2).sum() / 8

    priors = {"mean": stats.Uniform(a=-50, b=50), "spare": stats.gamma(3)}
    problem = exact_likelihoods.problem(log_likelihood)
    draws = spf.infer(**problem, priors=priors, draws=1500, chains=1, starts=2, progress=False)
    std = 2 / 12**0.5
    right = stats.truncnorm(-np.inf, (3 - SAMPLE.mean()) / std, SAMPLE.mean(), std)
    assert_matches(draws["mean"], right.mean(), right.std())
    assert_matches(draws["spare"], 3, 3**0.5)


@pytest.mark.parametrize("size", [2, pytest.param(6, marks=pytest.mark.long)])
def test_a_chain_mixes_with_a_noisy_likelihood(size):
    whitener = stats.ortho_group.rvs(size, random_state=0) / np.geomspace(0.02, 0.5, size)
    priors, rng = dict.fromkeys("abcdef"[:size], stats.norm()), np.random.default_rng(0)

    def log_likelihood(**values):
        return -np.sum(([*values.values()] @ whitener) ** 2) / 2 + 0.5 * rng.standard_normal()

    draws = exact_likelihoods.infer(log_likelihood, priors=priors, draws=600)
    stds = np.diag(np.linalg.inv(whitener @ whitener.T + np.eye(size))) ** 0.5
    assert draws.attrs["converged"]
    for name, std in zip(priors, stds, strict=True):
        assert_matches(draws[name], 0, std)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"priors": {}}, "`priors` must name"),
        ({"priors": {"mean": (0, 1)}}, "must be a distribution"),
        ({"priors": {"mean": stats.norm}}, "must be a distribution"),
        ({"priors": {"mean": stats.norm(0, -1)}}, "valid arguments"),
        ({"draws": 10**9}, "from 8 to 1,000,000"),
        ({"chains": 0}, "whole number"),
        ({"executor": "locl"}, "Did you mean 'local'"),
    ],
)
def test_mistakes_in_inference(changes, words):
    with pytest.raises(ValueError, match=words):
        spf.infer(independent, SAMPLE, **{"priors": {"mean": stats.norm()}} | changes)
