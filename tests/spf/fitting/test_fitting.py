"""`fit` against recorded values and closed forms."""

import warnings
from functools import partial

import exact_likelihoods
import numpy as np
import pytest
from references import local_level, nile
from scipy import optimize, stats

import spf

POSITIVE, START, PEAK = (0, None), {"q": 100.0, "r": 100.0}, -639.300677
SAMPLE = np.random.default_rng(0).normal(3, 2, 12)
EKF = spf.EKF()


def on_the_nile(build=local_level, start=START, bounds=None, filter=EKF, **options):
    flow = nile()
    return spf.fit(build, flow.iloc[:, 1], flow.iloc[:, 0], start, bounds, filter, rng=1, **options)


def independent(mean, variance=4.0):
    """Each measurement is N(mean, variance), whatever the state."""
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
    fit = on_the_nile(start=start, bounds=bounds, starts=2 if bounds == {"q": POSITIVE} else 1)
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
    fit = spf.fit(independent, SAMPLE, None, {"mean": 0, "variance": 1}, None, filter, 1, starts=1)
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


def normal_log_likelihood(mean, variance):
    return -6 * np.log(2 * np.pi * variance) - ((SAMPLE - mean) ** 2).sum() / (2 * variance)


def test_a_regression_on_years_is_told_from_a_ridge():
    years = np.arange(1985.0, 1997)
    terms = np.c_[years**0, years, (years - 1990) ** 2, np.sin(years)]
    fit = exact_likelihoods.fit(
        lambda **values: normal_log_likelihood(terms @ [*values.values()], 4),
        start=dict.fromkeys(["level", "slope", "bend", "wave"], 0),
        starts=1,
    )
    assert "level and slope are hard to tell apart" in " ".join(fit.notes)
    std = 2 * np.linalg.norm(np.linalg.pinv(terms), axis=1)
    misses = [*fit.parameters.values()] - np.linalg.lstsq(terms, SAMPLE)[0]
    assert fit.converged and abs(misses / std).max() < 0.01
    np.testing.assert_allclose([*fit.std.values()], std, rtol=0.02)


@pytest.mark.parametrize(
    ("variance", "bounds", "unidentified"),
    [
        (lambda a, b: a, None, "b"),
        (lambda a, b: a, {"b": (0, 3)}, "b"),
        (lambda a, b: a + b, None, "ab"),
        (lambda a, b: a + b, {"a": POSITIVE, "b": POSITIVE}, "ab"),
        (lambda a, b: a * b, dict.fromkeys("ab", (0.1, 10)), "ab"),
        pytest.param(lambda a, b: a * b, None, "ab", marks=pytest.mark.long),
        pytest.param(
            lambda a, b: a * b, dict.fromkeys("ab", POSITIVE), "ab", marks=pytest.mark.long
        ),
    ],
)
def test_what_the_data_cannot_tell(variance, bounds, unidentified):
    def log_likelihood(mean, a, b):
        assert variance(a, b) > 0
        return normal_log_likelihood(mean, variance(a, b))

    start = {"mean": 1, "a": 1, "b": 0.5}
    fit = exact_likelihoods.fit(log_likelihood, start=start, bounds=bounds, starts=2)
    assert {name for name, std in fit.std.items() if std == np.inf} == set(unidentified)
    assert fit.std["mean"] == pytest.approx(SAMPLE.std() / 12**0.5, rel=0.1)
    assert "b cannot be told" in repr(fit)


@pytest.mark.parametrize("start", [0, -500])
def test_a_log_variance_that_runs_off_to_a_plateau_keeps_its_upper_limit(start):
    def log_likelihood(extra):
        return normal_log_likelihood(3, 4 + np.exp(extra))

    fit = exact_likelihoods.fit(log_likelihood, start={"extra": start}, starts=1)
    upper = optimize.brentq(lambda a: log_likelihood(a) - log_likelihood(-np.inf) + 1.92, -5, 5)
    assert fit.intervals["extra"] == pytest.approx((-np.inf, upper), abs=0.02)
    assert "no lower limit" in " ".join(fit.notes)


def test_a_start_far_out_on_a_plateau_is_not_taken_for_a_parameter_without_effect():
    fit = exact_likelihoods.fit(
        lambda a: normal_log_likelihood(SAMPLE.mean(), 0.5 + np.exp(a)), start={"a": -500}, starts=1
    )
    assert fit.parameters["a"] == pytest.approx(np.log(SAMPLE.var() - 0.5), abs=1e-3)


@pytest.mark.parametrize("power", [1, 4], ids=["a kink", "a flat top"])
def test_a_peak_without_a_hessian_takes_its_standard_error_from_the_interval(power):
    fit = exact_likelihoods.fit(lambda a: -(abs(a - 2) ** power), start={"a": 0}, starts=1)
    reach = 1.92 ** (1 / power)
    assert fit.intervals["a"] == pytest.approx((2 - reach, 2 + reach), abs=0.01)
    assert fit.std["a"] == pytest.approx(reach / 1.96, rel=0.01)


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


def test_a_filter_that_is_too_noisy_is_named():
    with warnings.catch_warnings(action="ignore"):
        noisy = spf.BPF(particles=5)
        fit = on_the_nile(lambda r: local_level(r=r), {"r": 1e4}, filter=noisy, starts=1)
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

    fit = spf.fit(build, SAMPLE, start={"gain": 1}, filter=EKF, rng=1, starts=1)
    assert fit.parameters["gain"] == pytest.approx(SAMPLE.mean(), abs=1e-3)


@pytest.mark.filterwarnings("error::spf.base.errors.StepWarning")
@pytest.mark.parametrize("filter", [EKF, spf.BPF(particles=20)], ids=["EKF", "BPF"])
def test_a_gate_sets_an_outlier_aside_and_no_sound_measurement(filter):
    def gated(mean, variance):
        sensor = spf.Sensor(lambda x, t: 0 * x + mean, spf.Gaussian(cov=variance), gate=0.999)
        return spf.Model(spf.Gaussian(0, 1), sensor)

    with pytest.warns(spf.FilterWarning, match="flags 1 of 13 steps: the gate"):
        fit = spf.fit(
            gated, [*SAMPLE, 90], None, {"mean": 0, "variance": 1}, None, filter, 1, starts=2
        )
    variance = SAMPLE.var() * 12 / 13  # the outlier still pays for the width of its prediction
    assert fit.parameters == pytest.approx({"mean": SAMPLE.mean(), "variance": variance}, rel=0.01)


@pytest.mark.parametrize("bounds", [(None, None), (0, None)])
@pytest.mark.parametrize("rise", [lambda a: a, lambda a: np.log1p(abs(a))], ids=["linear", "log"])
def test_a_likelihood_that_rises_for_ever_has_not_converged(rise, bounds):
    fit = exact_likelihoods.fit(rise, start={"a": 1}, bounds={"a": bounds}, starts=1)
    assert not fit.converged
    assert "rises without limit" in repr(fit)
