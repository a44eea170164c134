"""`fit` near a constraint on several parameters, against independent profile likelihoods."""

import warnings

import exact_likelihoods
import numpy as np
import pytest
from scipy import optimize, stats

import spf

DROP = stats.chi2(1).ppf(0.95) / 2


def fitted(build, data, start, bounds=None):
    with warnings.catch_warnings(action="ignore"):
        return spf.fit(build, data, None, start, bounds, spf.EKF(), rng=1, starts=1)


def lowest(cost, start):
    return optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-6})


def profile_drop(log_likelihood, best, k, value):
    """The drop in the profile of entry k of (a, b, c), in coordinates that keep it positive."""

    def entries(u, angle):
        if k == 2:
            return np.exp(u), value**2 / np.sin(angle) ** 2 / np.exp(u), value
        a, b = (value, np.exp(u)) if k == 0 else (np.exp(u), value)
        return a, b, np.sin(angle) * (a * b) ** 0.5

    start = [np.log(best[int(k == 0)] * value / best[k]), 1.4]
    return log_likelihood(*best) + lowest(lambda x: -log_likelihood(*entries(*x)), start).fun


def test_a_process_covariance_entry_by_entry():
    """A random walk's measurements are jointly Gaussian, which gives the likelihood directly."""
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
        drops = [profile_drop(log_likelihood, best, k, v) for v in (best[k], *limits)]
        assert drops == pytest.approx([0, DROP, DROP], abs=0.03)


def test_a_nearly_singular_covariance_is_well_determined():
    """A variance's profile and standard error are those of its own column alone."""
    data = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]], 10)

    scatter = data.T @ data

    def log_likelihood(a, b, c):
        determinant = a * b - c * c
        assert determinant > 0
        return -5 * np.log(determinant) - np.sum([[b, -c], [-c, a]] * scatter) / (2 * determinant)

    positive = dict.fromkeys("ab", (0, None))
    start = {"a": 1, "b": 1, "c": 0}
    fit = exact_likelihoods.fit(log_likelihood, start=start, bounds=positive, starts=1)
    for name, variance in zip("ab", (data**2).mean(axis=0), strict=True):
        ratios = variance / np.array(fit.intervals[name])
        assert 5 * (ratios - np.log(ratios) - 1) == pytest.approx([DROP, DROP], abs=0.03)
        assert variance * 0.4 < fit.std[name] < variance * 0.8


def assert_has_the_limits(fit, log_likelihood, margins):
    """A fine grid over the valid region gives the peak and the profiles."""
    axes = [np.linspace(*limits, 600) for limits in fit.intervals.values()]
    grid = np.meshgrid(*(1.5 * axis - 0.5 * axis.mean() for axis in axes))
    logs = np.where(np.min(margins(*grid), axis=0) > 0, log_likelihood(*grid), -np.inf)
    assert log_likelihood(*fit.parameters.values()) > logs.max() - 0.05
    for values, limits in zip(grid, fit.intervals.values(), strict=True):
        inside = values[logs > logs.max() - DROP]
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
        ("on a + b = 1", "filter"),
        ("in a corner", "build"),
        ("on a circle", "build"),
    ],
)
def test_two_means_that_must_keep_within_an_edge(edge, where):
    (x, y), margins = EDGES[edge]

    def log_likelihood(a, b):
        return -50 * ((a - x) ** 2 + (b - y) ** 2)

    def constrained(a, b):
        is_feasible = min(margins(a, b)) > 0
        assert is_feasible or where == "filter"
        return log_likelihood(a, b) if is_feasible else np.nan

    fit = exact_likelihoods.fit(constrained, start={"a": 0.1, "b": 0.1}, starts=1)
    assert_has_the_limits(fit, log_likelihood, margins)
    assert fit.converged and ("edge" in " ".join(fit.notes)) != edge.startswith("near")
    if edge.startswith("near"):
        assert fit.std == pytest.approx({"a": 0.1, "b": 0.1}, rel=0.01)


def test_a_noisy_likelihood_on_an_edge():
    rng = np.random.default_rng(0)

    def log_likelihood(a, b):
        return -50 * ((a - 0.5) ** 2 + (b - 0.7) ** 2)

    def noisy(a, b):
        assert a + b < 1
        return log_likelihood(a, b) + 0.1 * rng.standard_normal()

    fit = exact_likelihoods.fit(noisy, start={"a": 0.1, "b": 0.1}, starts=1)
    assert "edge" in " ".join(fit.notes)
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
