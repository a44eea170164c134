"""On a linear Gaussian model, every filter is a Kalman filter."""

import numpy as np
import pytest
from paths import DATA
from references import (
    FILTERS,
    assert_close_to_kalman,
    build,
    every_filter,
    kalman,
    run_unless_refused,
)

import spf

NILE = DATA / "nile"
NILE_LOG_LIKELIHOOD = -639.3007238142
PARTICLES = 20_000
SENSOR = np.array([[1.0, 0.0], [0.5, 1.0], [1.0, -1.0]])
SENSOR_COV = np.array([[0.5, 0.1, 0.0], [0.1, 0.8, 0.0], [0.0, 0.0, 1.0]])
PRIOR = [1.0, -0.5], [[1.0, 0.3], [0.3, 0.6]]
TIMES = [0, 0.1, 0.1, 1, 2, 3, 5]
nan = np.nan
# More, as many and fewer measurements than states, and none, the first step included.
OBSERVATIONS = np.array(
    [
        [nan, nan, nan],
        [1.3, nan, nan],
        [0.9, 0.4, 1.2],
        [nan, -0.2, 0.9],
        [nan, nan, nan],
        [-0.8, -0.9, 0.1],
        [nan, nan, -0.9],
    ]
)
VARIANTS = [
    *((name, {}) for name in FILTERS),
    *((name, {"resample_below": 0.0}) for name in ("BPF", "APF", "RPF")),
    *(("BPF", {"resampling": scheme}) for scheme in ("stratified", "multinomial", "residual")),
    ("BPF", {"resample_below": 0.5}),
    ("SPF1", {"splitting": True}),
    ("SPF2", {"splitting": True}),
    ("SPF2", {"switch": True}),
    ("SPF2", {"components": 2}),
    ("SPF2", {"branches": True}),
    ("SPF2", {"prior": "mixture"}),
    ("SPF2", {"resampling": "systematic", "prediction_particles": 30_000}),
    ("SPF2", {"propagation": "taylor", "match_moments": False, "likelihood": "polynomial"}),
    ("SPF2", {"fuse": False, "fictitious": "marginal"}),
]


def move(dt):
    return np.array([[1, dt], [0, 0.9]])


def linear_problem(process_variances):
    def process_cov(dt):
        return dt * np.diag(process_variances)

    model = spf.Model(
        spf.Gaussian(*PRIOR),
        spf.Sensor(lambda x, t: SENSOR @ x, spf.Gaussian(cov=SENSOR_COV)),
        spf.Discrete(
            lambda x, t, dt: move(dt) @ x, lambda t, dt: spf.Gaussian(cov=process_cov(dt))
        ),
    )
    return model, kalman(*PRIOR, move, process_cov, SENSOR, SENSOR_COV, OBSERVATIONS, TIMES)


def tolerance(name):
    """Five standard errors at a fifth of the particles, unless the method allows less or more."""
    if name in ("EKF", "IEKF", "IMM", "IPLF", "MHE", "UKF", "CKF", "GSF", "SPFX"):
        return 1e-9
    if name == "Grid":
        return 1e-4
    return 5 / np.sqrt(PARTICLES / 5) + (0.03 if name == "SPF1" else 0)  # the box cuts the tails


@pytest.mark.parametrize(("name", "settings"), VARIANTS, ids=str)
def test_missing_components_at_irregular_times(name, settings):
    model, reference = linear_problem([0.3, 0.2])
    is_costly = name == "LPF" or settings.get("prior") == "mixture"  # 1000 terms for each particle
    track = build(name, 8000 if is_costly else PARTICLES, **settings).run(
        model, OBSERVATIONS, TIMES, rng=1
    )
    assert_close_to_kalman(track, reference, tolerance(name))
    has_weights = hasattr(FILTERS[name], "particles") and name not in ("EnKF", "ETKF")
    if name == "EnGMF":  # only an update weighs its components
        has_weights = ~np.isnan(OBSERVATIONS).all(axis=1)
    np.testing.assert_array_equal(np.isfinite(track.psi), has_weights)
    assert name == "Grid" or not track.fallback.any()  # a grid flags noise finer than itself


@every_filter
def test_singular_process_noise(name):
    model, reference = linear_problem([1.0, 0.0])
    if track := run_unless_refused({"LPF"}, name, model, OBSERVATIONS, TIMES):
        assert_close_to_kalman(track, reference, 0.02 if name == "Grid" else tolerance(name))


@every_filter
def test_singular_prior(name):
    prior = [1.0, 2.0, 3.0], np.array([[1.0, 2.0, 0.0], [2.0, 4.0, 0.0], [0.0, 0.0, 0.0]])
    sensor, y = np.array([[1.0, 1.0, 1.0], [0.0, 1.0, 0.0]]), np.array([[7.0, 2.4], [6.5, nan]])
    model = spf.Model(
        spf.Gaussian(*prior), spf.Sensor(lambda x, t: sensor @ x, spf.Gaussian(cov=1))
    )
    reference = kalman(*prior, None, None, sensor, np.eye(2), y, [0, 0])
    if track := run_unless_refused({"APF", "LPF"}, name, model, y):
        assert_close_to_kalman(track, reference, tolerance(name))


@every_filter
def test_noise_that_is_not_additive(name):
    gain = np.array([0.5, 1.0])
    model = spf.Model(
        spf.Gaussian(*PRIOR),
        spf.Sensor(lambda x, t: SENSOR @ x, spf.Gaussian(cov=SENSOR_COV)),
        spf.Discrete(
            lambda x, t, dt, v: move(dt) @ x + gain * v[0], spf.Gaussian(cov=[0.2]), additive=False
        ),
    )
    process_cov = 0.2 * np.outer(gain, gain)
    reference = kalman(
        *PRIOR, move, lambda dt: process_cov, SENSOR, SENSOR_COV, OBSERVATIONS, TIMES
    )
    if track := run_unless_refused({"Grid", "LPF"}, name, model, OBSERVATIONS, TIMES):
        assert_close_to_kalman(track, reference, tolerance(name))


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("name", ["EKF", "UKF", "SPF2", "SPFX", "BPF"])
def test_continuous_dynamics_with_diffusion(name, compiled):
    model = spf.Model(
        spf.Gaussian(*PRIOR),
        spf.Sensor(lambda x, t: SENSOR @ x, spf.Gaussian(cov=SENSOR_COV)),
        spf.Continuous(lambda x, t: (x[1], 0.0), diffusion=[0, 0.3], compiled=compiled),
    )
    reference = kalman(
        *PRIOR,
        lambda dt: np.array([[1, dt], [0, 1]]),
        lambda dt: 0.3 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]),
        *(SENSOR, SENSOR_COV, OBSERVATIONS, TIMES),
    )
    track = build(name, PARTICLES).run(model, OBSERVATIONS, TIMES, rng=1)
    assert_close_to_kalman(track, reference, tolerance(name))


@pytest.fixture(scope="module")
def nile():
    if not NILE.is_dir():
        pytest.skip("the Nile data is not beside the checkout, in ../shared/data")
    years, volumes = np.loadtxt(NILE / "nile.csv", delimiter=",", skiprows=1).T
    exact = np.genfromtxt(NILE / "reference_kalman.csv", delimiter=",", names=True)
    model = spf.Model(
        spf.Gaussian(1000, 1e5),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=15099)),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=1469.1)),
        start=1871,
    )
    return model, volumes, years, exact


@every_filter
def test_nile(name, nile):
    *problem, exact = nile
    track = build(name, {"LPF": 2000, "TPF": 10_000}.get(name, PARTICLES)).run(*problem, rng=1)
    errors = (track.estimate[:, 0] - exact["filt_mean"]) / np.sqrt(exact["filt_var"])
    # A hundred steps pile up to about ten times one step's noise.
    allowed = 1e-4 if tolerance(name) <= 1e-4 else 0.15 if name == "LPF" else 0.05
    assert np.sqrt(np.mean(errors**2)) < allowed
    assert np.mean(track.covariance[:, 0, 0] / exact["filt_var"]) == pytest.approx(
        0.95 if name == "SPF1" else 1, abs=allowed
    )
    bias = -0.3 if name == "SPF1" else 0
    assert track.log_likelihood.sum() == pytest.approx(NILE_LOG_LIKELIHOOD + bias, abs=7 * allowed)


def test_the_box_loses_the_mass_outside_three_sigma():
    """With endless scouts and particles, SPF-1 sees a Gaussian posterior cut at ±3σ."""
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1)))
    track = spf.SPF1(particles=2_000_000, scouts=200_000).run(model, [0.5], rng=1)
    assert track.covariance[0, 0, 0] / 0.5 == pytest.approx(0.9733, abs=0.004)
