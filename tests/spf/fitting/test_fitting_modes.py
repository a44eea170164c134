"""`fit` and `infer` where there are several peaks, against grids and symmetries."""

import warnings

import numpy as np
import pytest
from scipy import special, stats

import spf

EKF = spf.EKF()


def given(log_likelihood):
    """The build, the data and the filter of a model that has this log-likelihood exactly."""

    def build(**values):
        level = log_likelihood(**values)
        return spf.Model(spf.Gaussian(0, 1), spf.Likelihood(lambda y, x, t: level + 0 * x[0]))

    return {"build": build, "observations": [0.0], "filter": spf.BPF(particles=2), "rng": 1}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


@pytest.mark.parametrize("bounds", [(0.05, 3), pytest.param((None, None), marks=pytest.mark.long)])
def test_a_frequency_is_found_from_a_side_lobe(bounds):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 60, 60))
    data = np.sin(1.3 * times + 2) + rng.normal(0, 0.7, 60)

    def log_likelihood(rate, a, b):
        return -((data - a * np.sin(rate * times) - b * np.cos(rate * times)) ** 2).sum()

    waves = (np.c_[np.sin(r * times), np.cos(r * times)] for r in np.arange(0.05, 3, 5e-4))
    top = -min(np.linalg.lstsq(terms, data)[1][0] for terms in waves)
    problem = given(log_likelihood) | {"start": {"rate": 0.2, "a": 1, "b": 0}}
    fit = quietly(spf.fit, **problem, bounds={"rate": bounds})
    assert fit.converged and fit.log_likelihood == pytest.approx(top, abs=0.01)


def test_an_equal_peak_is_named_and_the_starts_own_is_returned():
    with pytest.warns(spf.FilterWarning, match="another peak.* near root = 2"):
        fit = spf.fit(**given(lambda root: -((root**2 - 4) ** 2)), start={"root": -5})
    assert fit.converged and fit.parameters["root"] == pytest.approx(-2, abs=1e-3)


def mixture(first, second, share=0.5):
    data = np.r_[np.linspace(99, 101, 8), np.linspace(104, 106, 10)]
    logs = -((data[:, None] - [first, second]) ** 2) / 2
    return special.logsumexp(logs, axis=1, b=[share, 1 - share]).sum()


def test_a_mixtures_labels_are_exchanged_where_that_is_likelier():
    problem = given(lambda first, second: mixture(first, second, 0.7))
    with pytest.warns(spf.FilterWarning, match="another peak.* near first = 100, second = 105"):
        fit = spf.fit(**problem, start={"first": 99, "second": 107})
    assert fit.parameters == pytest.approx({"first": 105, "second": 100}, abs=0.01)


@pytest.mark.parametrize("centre", [0, pytest.param(1, marks=pytest.mark.long)])
def test_a_loading_of_either_sign_has_the_priors_odds(centre):
    data, prior = np.random.default_rng(5).normal(0, 3, 6), stats.norm(centre, 2)

    def build(loading):
        move = spf.Discrete(lambda x, t, dt: 0 * x, spf.Gaussian(cov=1))
        sensor = spf.Sensor(lambda x, t: loading * x, spf.Gaussian(cov=0.1))
        return spf.Model(spf.Gaussian(0, 1), sensor, move)

    grid = np.linspace(-12, 12, 2000)
    density = prior.pdf(grid) * stats.norm(0, np.hypot(grid, 0.1**0.5)).pdf(data[:, None]).prod(0)
    with pytest.warns(spf.FilterWarning, match="2 modes"):
        draws = spf.infer(build, data, None, {"loading": prior}, EKF, 500, rng=2, progress=False)
    right = density[grid > 0].sum() / density.sum()
    assert draws.attrs["converged"]
    assert float((draws["loading"] > 0).mean()) == pytest.approx(right, abs=0.07)


@pytest.mark.long
def test_a_narrow_mode_and_a_wide_one_get_their_masses():
    modes = stats.norm([-1.5, 1], [0.01, 0.3])
    problem = given(lambda a: special.logsumexp(modes.logpdf(a), b=[0.3, 0.7]))
    priors = {"a": stats.uniform(-3, 6)}
    draws = quietly(spf.infer, **problem, priors=priors, draws=500, progress=False)
    assert draws.attrs["converged"]
    assert float((draws["a"] < -1).mean()) == pytest.approx(0.3, abs=0.07)


@pytest.mark.long
def test_three_free_signs_make_eight_equal_modes():
    problem = given(lambda **roots: -20 * sum((root**2 - 1) ** 2 for root in roots.values()))
    draws = quietly(spf.infer, **problem, priors=dict.fromkeys("abc", stats.norm()), progress=False)
    octants = sum(2**k * (draws[name].values > 0) for k, name in enumerate("abc"))
    assert draws.attrs["converged"]
    assert np.bincount(octants.ravel()) / octants.size == pytest.approx([1 / 8] * 8, abs=0.05)


def test_modes_that_were_not_weighed_have_not_converged():
    problem = given(lambda first, second: mixture(first, second))
    priors = dict.fromkeys(["first", "second"], stats.norm(100, 10))
    draws = quietly(spf.infer, **problem, priors=priors, draws=8, warmup=20, progress=False)
    assert not draws.attrs["converged"] and "seldom moved between" in draws.attrs["notes"]
