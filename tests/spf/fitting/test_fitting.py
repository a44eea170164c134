"""`fit` and `infer` against recorded values, closed forms and quadrature."""

import warnings
from functools import partial

import numpy as np
import pytest
from references import local_level, nile
from scipy import optimize, stats

import spf
from spf.fitting.likelihood import BOOTSTRAP_FILTERS, log_likelihoods

POSITIVE, START, PEAK = (0, None), {"q": 100.0, "r": 100.0}, -639.300677
SAMPLE = np.random.default_rng(0).normal(3, 2, 12)
EKF = spf.EKF()


def on_the_nile(build=local_level, start=START, bounds=None, filter=EKF, **options):
    flow = nile()
    return spf.fit(build, flow.iloc[:, 1], flow.iloc[:, 0], start, bounds, filter, rng=1, **options)


def independent(mean, variance=4.0):
    """Each reading is N(mean, variance), whatever the state."""
    sensor = spf.Sensor(lambda x, t: 0 * x + mean, spf.Gaussian(cov=variance))
    return spf.Model(spf.Gaussian(0, 1), sensor)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("start", "bounds"),
    [
        (START, {"q": POSITIVE}),
        (START, {"q": (0, 1e9), "r": (1, 1e5)}),
        ({"q": 1e9, "r": 1e-3}, None),
        ({"q": 0, "r": 0}, {"q": POSITIVE, "r": POSITIVE}),  # where the model fails
    ],
)
def test_the_niles_peak(start, bounds):
    fit = on_the_nile(start=start, bounds=bounds, starts=1 if start is not START else 6)
    assert fit.converged and fit.notes == [] and abs(fit.log_likelihood - PEAK) < 1e-4
    assert fit.parameters == pytest.approx({"q": 1456.82, "r": 15114.97}, rel=1e-3)
    assert fit.model.sensor.noise.cov[0, 0] == pytest.approx(fit.parameters["r"])


def test_a_noisy_likelihood():
    fit = on_the_nile(bounds={"q": POSITIVE}, filter=spf.BPF(), starts=2)
    flow = nile()
    exact = EKF.run(fit.model, flow.iloc[:, 1], flow.iloc[:, 0]).log_likelihood.sum()
    assert fit.converged and exact > PEAK - 0.1 and abs(fit.log_likelihood - exact) < 0.5
    assert fit.std == pytest.approx({"q": 1280, "r": 3150}, rel=0.35)


@pytest.mark.parametrize("filter", [EKF, None])
def test_errors_and_intervals_have_their_closed_forms(filter):
    fit = spf.fit(independent, SAMPLE, start={"mean": 0, "variance": 1}, filter=filter, rng=1)
    n, mean, variance, drop = len(SAMPLE), SAMPLE.mean(), SAMPLE.var(), stats.chi2(1).ppf(0.95)
    assert fit.parameters == pytest.approx({"mean": mean, "variance": variance}, rel=1e-3)
    errors = {"mean": (variance / n) ** 0.5, "variance": variance * (2 / n) ** 0.5}
    assert fit.std == pytest.approx(errors, rel=0.01)
    reach = (variance * np.expm1(drop / n)) ** 0.5
    assert fit.intervals["mean"] == pytest.approx((mean - reach, mean + reach), abs=0.02 * reach)
    limits = [
        optimize.brentq(
            lambda v: n * (np.log(v / variance) + variance / v - 1) - drop, variance, end
        )
        for end in (0.01, 100)
    ]
    assert fit.intervals["variance"] == pytest.approx(limits, rel=0.02)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_units(unit):
    fit = spf.fit(lambda a: independent(a / unit), SAMPLE, start={"a": unit}, filter=EKF, rng=1)
    found = [fit.parameters["a"] / unit, fit.std["a"] / unit]
    assert found == pytest.approx([SAMPLE.mean(), 2 / 12**0.5], rel=1e-3)


def test_a_regression_on_years_is_told_from_a_ridge():
    def trend(level, slope, bend, wave):
        def reading(x, t):
            return 0 * x + level + slope * t + bend * (t - 1990) ** 2 + wave * np.sin(t)

        return spf.Model(spf.Gaussian(0, 1), spf.Sensor(reading, spf.Gaussian(cov=4)))

    years = np.arange(1985.0, 1997)
    terms = np.c_[years**0, years, (years - 1990) ** 2, np.sin(years)]
    with pytest.warns(spf.FilterWarning, match="level and slope are hard to tell apart"):
        fit = spf.fit(
            trend, SAMPLE, years, dict.fromkeys(["level", "slope", "bend", "wave"], 0), None, EKF, 1
        )
    std = 2 * np.linalg.norm(np.linalg.pinv(terms), axis=1)
    misses = [*fit.parameters.values()] - np.linalg.lstsq(terms, SAMPLE)[0]
    assert fit.converged and abs(misses / std).max() < 0.01
    np.testing.assert_allclose([*fit.std.values()], std, rtol=0.02)


@pytest.mark.parametrize(
    ("variance", "bounds", "untold"),
    [
        (lambda a, b: a, None, "b"),
        (lambda a, b: a, {"b": (0, 3)}, "b"),
        (lambda a, b: a + b, None, "ab"),
        (lambda a, b: a + b, {"a": POSITIVE, "b": POSITIVE}, "ab"),
        pytest.param(lambda a, b: a * b, None, "ab", marks=pytest.mark.long),
        (lambda a, b: a * b, {"a": POSITIVE, "b": POSITIVE}, "ab"),
    ],
)
def test_what_the_data_cannot_tell(variance, bounds, untold):
    def build(mean, a, b):
        return independent(mean, variance(a, b))

    with pytest.warns(spf.FilterWarning, match="cannot be told from the data"):
        fit = spf.fit(build, SAMPLE, None, {"mean": 1, "a": 1, "b": 0.5}, bounds, EKF, 1, starts=2)
    assert {name for name, std in fit.std.items() if std == np.inf} == set(untold)
    assert fit.std["mean"] == pytest.approx(SAMPLE.std() / 12**0.5, rel=0.1)
    assert "b cannot be told" in repr(fit)


def test_a_peak_at_a_bound_and_at_the_models_edge():
    def fragile(mean):
        if mean > 2:
            raise KeyError(mean)
        return independent(mean)

    for build, bounds, words in (
        (independent, (None, 2), "its bound, 2"),
        (fragile, (None, None), "edge"),
    ):
        with pytest.warns(spf.FilterWarning, match=words):
            fit = spf.fit(build, SAMPLE, None, {"mean": 0}, {"mean": bounds}, EKF, 1)
        gap = SAMPLE.mean() - 2
        assert fit.converged and fit.parameters["mean"] == pytest.approx(2, abs=1e-4)
        low = SAMPLE.mean() - (gap**2 + 3.8415 / 3) ** 0.5
        assert fit.intervals["mean"] == pytest.approx((low, 2), abs=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_likelihood_without_a_peak_has_not_converged(seed):
    with pytest.warns(spf.FilterWarning):
        fit = spf.fit(independent, [1.0] * 5, None, {"mean": 0, "variance": 1}, None, EKF, seed)
    assert not fit.converged and "has not converged" in fit.notes[0]


@pytest.mark.parametrize("kind", BOOTSTRAP_FILTERS)
@pytest.mark.parametrize("problem", ["volatility", "bearings_only", "range_angle"])
def test_the_bare_log_likelihoods_are_the_runs(kind, problem):
    scenario, filter, rng = getattr(spf.scenarios, problem)(), kind(), np.random.default_rng
    readings = scenario.realize(*map(rng, range(3))).observations.copy()
    readings[1::4] = np.nan
    problem = scenario.model, readings, scenario.times
    with warnings.catch_warnings(action="ignore"):
        whole = filter.run(*problem, rng(1)).log_likelihood
    np.testing.assert_array_equal(log_likelihoods(filter, *problem, rng(1)), whole)


def test_a_filter_that_is_too_noisy_is_named():
    with warnings.catch_warnings(action="ignore"):
        fit = on_the_nile(lambda r: local_level(r=r), {"r": 1e4}, filter=spf.BPF(particles=5))
    assert "use more particles" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start": None}, "`start` must name"),
        ({"start": {"mean": np.nan}}, "finite number"),
        ({"start": {"mu": 0}}, "function of mu"),
        ({"bounds": {"mu": (0, 1)}}, "not in `start`"),
        ({"bounds": {"mean": (1, 1)}}, r"\(low, high\)"),
        ({"bounds": {"mean": 3}}, r"\(low, high\)"),
        ({"bounds": {"mean": (1, 2)}}, "outside its bounds"),
        ({"filter": spf.EKF}, "an instance"),
        ({"build": lambda mean: None}, "must return an spf.Model"),
        ({"observations": np.ones((3, 2))}, "must have shape"),
        ({"observations": [np.nan]}, "no measurements"),
        ({"build": lambda mean: spf.scenarios.counts().model}, "needs a Sensor"),
    ],
)
def test_mistakes(changes, words):
    given = {"build": independent, "observations": SAMPLE, "start": {"mean": 0}, "filter": EKF}
    with pytest.raises(ValueError, match=words):
        spf.fit(**given | changes)


def test_a_bug_in_the_model_is_not_hidden():
    with pytest.raises(IndexError):
        spf.fit(lambda mean: independent([][0]), SAMPLE, start={"mean": 0})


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
        lambda variance: independent(3, variance), SAMPLE, priors=priors, draws=500, rng=1
    )
    right = stats.invgamma(12, scale=10 + ((SAMPLE - 3) ** 2).sum() / 2)
    assert_matches(draws["variance"], right.mean(), right.std())
    assert draws["variance"].attrs["r_hat"] < 1.02 and draws.attrs["notes"] == ""
    assert "R-hat" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_failures_cut_the_posterior_and_an_unused_parameter_keeps_its_prior():
    def fragile(mean, spare):
        assert mean < 3
        return independent(mean)

    priors = {"mean": stats.Uniform(a=-50, b=50), "spare": stats.gamma(3)}
    draws = spf.infer(fragile, SAMPLE, None, priors, EKF, 1500, 1, rng=1, progress=False)
    std = 2 / 12**0.5
    right = stats.truncnorm(-np.inf, (3 - SAMPLE.mean()) / std, SAMPLE.mean(), std)
    assert_matches(draws["mean"], right.mean(), right.std())
    assert_matches(draws["spare"], 3, 3**0.5)


@pytest.mark.long
def test_a_chain_mixes_in_six_dimensions_with_a_noisy_likelihood():
    whitener = stats.ortho_group.rvs(6, random_state=0) / np.geomspace(0.02, 0.5, 6)
    priors, rng = dict.fromkeys("abcdef", stats.norm()), np.random.default_rng(0)

    def build(**values):
        level = -np.sum(([*values.values()] @ whitener) ** 2) / 2 + 0.5 * rng.standard_normal()
        return spf.Model(spf.Gaussian(0, 1), spf.Likelihood(lambda y, x, t: level + 0 * x[0]))

    draws = spf.infer(build, [0.0], None, priors, spf.BPF(particles=2), 600, rng=1, progress=False)
    stds = np.diag(np.linalg.inv(whitener @ whitener.T + np.eye(6))) ** 0.5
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


GAIN = np.ones(1)


@pytest.mark.parametrize("way", ["closure", "default", "partial", "array"])
def test_a_trace_is_not_kept_for_another_value(way):
    def amplified(x, t, gain):
        return 0 * x + gain

    def build(gain):
        GAIN[0] = gain
        measure = {
            "closure": lambda x, t: 0 * x + gain,
            "default": lambda x, t, gain=gain: 0 * x + gain,
            "partial": partial(amplified, gain=gain),
            "array": lambda x, t: 0 * x + GAIN,
        }
        return spf.Model(spf.Gaussian(0, 1), spf.Sensor(measure[way], spf.Gaussian(cov=4)))

    fit = spf.fit(build, SAMPLE, start={"gain": 1}, filter=EKF, rng=1)
    assert fit.parameters["gain"] == pytest.approx(SAMPLE.mean(), abs=1e-3)


@pytest.mark.filterwarnings("error::spf.base.errors.StepWarning")
@pytest.mark.parametrize("filter", [EKF, spf.BPF(particles=20)], ids=["EKF", "BPF"])
def test_a_gate_sets_an_outlier_aside_and_no_sound_reading(filter):
    def gated(mean, variance):
        sensor = spf.Sensor(lambda x, t: 0 * x + mean, spf.Gaussian(cov=variance), gate=0.999)
        return spf.Model(spf.Gaussian(0, 1), sensor)

    with pytest.warns(spf.FilterWarning, match="flags 1 of 13 steps: the gate"):
        fit = spf.fit(
            gated, [*SAMPLE, 90], None, {"mean": 0, "variance": 1}, None, filter, 1, starts=2
        )
    variance = SAMPLE.var() * 12 / 13  # the outlier still pays for the width of its prediction
    assert fit.parameters == pytest.approx({"mean": SAMPLE.mean(), "variance": variance}, rel=0.01)
