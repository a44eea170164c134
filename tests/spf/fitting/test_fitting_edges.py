"""`fit` near a slanted edge of where the model works, against independent profile likelihoods."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import spf

FALL = stats.chi2(1).ppf(0.95) / 2


def fitted(build, data, start, bounds=None):
    with warnings.catch_warnings(action="ignore"):
        return spf.fit(build, data, None, start, bounds, spf.EKF(), rng=1, starts=1)


def lowest(cost, start):
    return optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-6})


def covariance_fall(log_likelihood, best, k, value):
    """Of the profile of entry k of (a, b, c). Its coordinates cannot leave the valid region."""

    def entries(u, angle):
        if k == 2:
            return np.exp(u), value**2 / np.sin(angle) ** 2 / np.exp(u), value
        a, b = (value, np.exp(u)) if k == 0 else (np.exp(u), value)
        return a, b, np.sin(angle) * (a * b) ** 0.5

    start = [np.log(best[int(k == 0)] * value / best[k]), 1.4]
    return log_likelihood(*best) + lowest(lambda x: -log_likelihood(*entries(*x)), start).fun


def test_a_process_covariance_entry_by_entry():
    """The readings of a random walk are jointly Gaussian, which gives the likelihood directly."""
    rng, steps = np.random.default_rng(4), np.arange(1, 26)
    moves = rng.multivariate_normal([0, 0], [[1, 0.97], [0.97, 1]], len(steps))
    data = moves.cumsum(axis=0) + rng.normal(0, 0.3, moves.shape)

    def log_likelihood(a, b, c):
        cov = np.kron(np.minimum.outer(steps, steps), [[a, c], [c, b]]) + 0.09 * np.eye(data.size)
        cov += np.kron(np.ones((len(steps),) * 2), np.eye(2))
        squares = data.ravel() @ np.linalg.solve(cov, data.ravel())
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + squares) / 2

    def build(a, b, c):
        move = spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=[[a, c], [c, b]]))
        sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.09))
        return spf.Model(spf.Gaussian([0, 0], 1), sensor, move)

    fit = fitted(build, data, {"a": 1, "b": 1, "c": 0}, {"a": (0, None), "b": (0, None)})
    best = [*fit.parameters.values()]
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood(*best))
    for k, limits in enumerate(fit.intervals.values()):
        falls = [covariance_fall(log_likelihood, best, k, v) for v in (best[k], *limits)]
        assert falls == pytest.approx([0, FALL, FALL], abs=0.03)


def test_a_nearly_singular_covariance_is_well_determined():
    """A variance's profile and standard error are those of its own column alone."""
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]], 10)

    def build(a, b, c):
        sensor = spf.Sensor(lambda x, t: [0 * x[0], 0 * x[0]], spf.Gaussian(cov=[[a, c], [c, b]]))
        return spf.Model(spf.Gaussian(0, 1), sensor)

    fit = fitted(build, data, {"a": 1, "b": 1, "c": 0}, {"a": (0, None), "b": (0, None)})
    for name, variance in zip("ab", (data**2).mean(axis=0), strict=True):
        ratios = variance / np.array(fit.intervals[name])
        assert 5 * (ratios - np.log(ratios) - 1) == pytest.approx([FALL, FALL], abs=0.03)
        assert variance * 0.4 < fit.std[name] < variance * 0.8


def assert_has_the_limits(fit, log_likelihood, margins):
    """A fine grid over the valid region gives the peak and the profiles."""
    axes = [np.linspace(*limits, 600) for limits in fit.intervals.values()]
    grid = np.meshgrid(*(1.5 * axis - 0.5 * axis.mean() for axis in axes))
    logs = np.where(np.min(margins(*grid), axis=0) > 0, log_likelihood(*grid), -np.inf)
    assert log_likelihood(*fit.parameters.values()) > logs.max() - 0.05
    for values, limits in zip(grid, fit.intervals.values(), strict=True):
        inside = values[logs > logs.max() - FALL]
        assert limits == pytest.approx((inside.min(), inside.max()), abs=0.05 * np.ptp(limits))


EDGES = {
    "near a + b = 1": ((0.3, 0.68), lambda a, b: [1 - a - b]),
    "on a + b = 1": ((0.5, 0.7), lambda a, b: [1 - a - b]),
    "in a corner": ((0.03, 1.05), lambda a, b: [1 - a - b, a, b]),
    "on a circle": ((0.8, 0.7), lambda a, b: [1 - a**2 - b**2]),
}


@pytest.mark.parametrize(
    ("edge", "where"),
    [
        ("near a + b = 1", "build"),
        ("on a + b = 1", "build"),
        pytest.param("on a + b = 1", "sensor", marks=pytest.mark.long),
        pytest.param("in a corner", "build", marks=pytest.mark.long),
        pytest.param("on a circle", "build", marks=pytest.mark.long),
    ],
)
def test_two_means_that_must_keep_within_an_edge(edge, where):
    reading, margins = EDGES[edge]

    def build(a, b):
        is_valid = min(margins(a, b)) > 0
        assert is_valid or where == "sensor"
        mean = np.array([a, b]) * (1 if is_valid else np.nan)
        sensor = spf.Sensor(lambda x, t: 0 * x + mean, spf.Gaussian(cov=0.01))
        return spf.Model(spf.Gaussian([0, 0], 1), sensor)

    fit = fitted(build, [reading], {"a": 0.1, "b": 0.1})
    assert_has_the_limits(
        fit, lambda a, b: -50 * ((a - reading[0]) ** 2 + (b - reading[1]) ** 2), margins
    )
    assert fit.converged and ("edge" in " ".join(fit.notes)) != edge.startswith("near")
    if edge.startswith("near"):
        assert fit.std == pytest.approx({"a": 0.1, "b": 0.1}, rel=0.01)


@pytest.mark.long
def test_a_noisy_likelihood_on_an_edge():
    rng = np.random.default_rng(0)

    def log_likelihood(a, b):
        return -50 * ((a - 0.5) ** 2 + (b - 0.7) ** 2)

    def build(a, b):
        assert a + b < 1
        level = log_likelihood(a, b) + 0.1 * rng.standard_normal()
        return spf.Model(spf.Gaussian(0, 1), spf.Likelihood(lambda y, x, t: level + 0 * x[0]))

    with pytest.warns(spf.FilterWarning, match="edge"):
        fit = spf.fit(build, [0.0], None, {"a": 0.1, "b": 0.1}, None, spf.BPF(particles=2), 1)
    assert_has_the_limits(fit, log_likelihood, lambda a, b: [1 - a - b])


@pytest.mark.long
def test_an_autoregression_near_its_triangle_of_stationarity():
    series = np.random.default_rng(2).normal(0.5, 1, 22).cumsum()  # its drift mimics a unit root

    def margins(a, b):
        return [1 - a - b, 1 + a - b, 1 + b]

    def log_likelihood(a, b):
        triples = zip(series[2:], series[1:], series, strict=False)
        return -sum((now - a * last - b * older) ** 2 for now, last, older in triples) / 2

    def build(a, b):
        assert min(margins(a, b)) > 0
        noise = spf.Gaussian(cov=[1, 1e-12])
        move = spf.Discrete(lambda x, t, dt: [a * x[0] + b * x[1], x[0]], noise)
        sensor = spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1e-10))
        return spf.Model(spf.Gaussian(series[1::-1], 1e-10), sensor, move)

    fit = fitted(build, series[2:], {"a": 0, "b": 0})
    assert fit.converged and sum(fit.parameters.values()) > 0.85
    assert_has_the_limits(fit, log_likelihood, margins)
