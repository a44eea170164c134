"""`fit` and `infer` where there are several peaks, against grids and symmetries."""

import numpy as np
import pytest
from exact_likelihoods import fit, infer, problem
from scipy import special, stats

import spf

EKF = spf.EKF()


@pytest.mark.parametrize("bounds", [(0.05, 3), pytest.param((None, None), marks=pytest.mark.long)])
def test_a_frequency_is_found_from_a_side_lobe(bounds):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 60, 60))
    data = np.sin(1.3 * times + 2) + rng.normal(0, 0.7, 60)

    def log_likelihood(rate, a, b):
        return -((data - a * np.sin(rate * times) - b * np.cos(rate * times)) ** 2).sum()

    waves = (np.c_[np.sin(r * times), np.cos(r * times)] for r in np.arange(0.05, 3, 5e-4))
    top = -min(np.linalg.lstsq(terms, data)[1][0] for terms in waves)
    found = fit(log_likelihood, start={"rate": 0.2, "a": 1, "b": 0}, bounds={"rate": bounds})
    assert found.converged and found.log_likelihood == pytest.approx(top, abs=0.01)


def test_an_equal_peak_is_named_and_the_starts_own_is_returned():
    with pytest.warns(spf.FilterWarning, match="another peak.* near root = 2"):
        found = spf.fit(**problem(lambda root: -((root**2 - 4) ** 2)), start={"root": -5})
    assert found.converged and found.parameters["root"] == pytest.approx(-2, abs=1e-3)


def mixture(first, second, share=0.5):
    data = np.r_[np.linspace(99, 101, 8), np.linspace(104, 106, 10)]
    logs = -((data[:, None] - [first, second]) ** 2) / 2
    return special.logsumexp(logs, axis=1, b=[share, 1 - share]).sum()


def test_a_mixtures_labels_are_exchanged_where_that_is_likelier():
    uneven = problem(lambda first, second: mixture(first, second, 0.7))
    with pytest.warns(spf.FilterWarning, match="another peak.* near first = 100, second = 105"):
        found = spf.fit(**uneven, start={"first": 99, "second": 107})
    assert found.parameters == pytest.approx({"first": 105, "second": 100}, abs=0.01)


@pytest.mark.parametrize("centre", [1, pytest.param(0, marks=pytest.mark.long)])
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


def test_a_narrow_mode_and_a_wide_one_get_their_masses():
    modes = stats.norm([-1.5, 1], [0.01, 0.3])
    priors = {"a": stats.uniform(-3, 6)}
    draws = infer(
        lambda a: np.logaddexp(*modes.logpdf(a) + np.log([0.3, 0.7])), priors=priors, draws=500
    )
    assert draws.attrs["converged"]
    assert float((draws["a"] < -1).mean()) == pytest.approx(0.3, abs=0.07)


@pytest.mark.long
def test_three_free_signs_make_eight_equal_modes():
    def log_likelihood(**roots):
        return -20 * sum((root**2 - 1) ** 2 for root in roots.values())

    draws = infer(log_likelihood, priors=dict.fromkeys("abc", stats.norm()))
    octants = sum(2**k * (draws[name].values > 0) for k, name in enumerate("abc"))
    assert draws.attrs["converged"]
    assert np.bincount(octants.ravel()) / octants.size == pytest.approx([1 / 8] * 8, abs=0.05)


def test_modes_that_were_not_weighed_have_not_converged():
    priors = dict.fromkeys(["first", "second"], stats.norm(100, 10))
    draws = infer(mixture, priors=priors, draws=8, warmup=20)
    assert not draws.attrs["converged"] and "seldom moved between" in draws.attrs["notes"]
