"""Each rival shows the strength that it is known for, or a comparison with it means nothing."""

import numpy as np
import pytest
from scipy import stats

import spf


def test_the_gaussian_sum_keeps_two_modes():
    model = spf.Model(spf.Gaussian(0.3, 4), spf.Sensor(lambda x, t: x**2, spf.Gaussian(cov=0.25)))
    x = np.linspace(-10, 10, 20_001)
    weights = stats.norm.pdf(x, 0.3, 2) * stats.norm.pdf(4.0, x**2, 0.5)
    beliefs = []
    track = spf.GSF().run(model, [4.0], watch=beliefs.append)
    bank = beliefs[0].density
    below = bank.weights[bank.means[0] < 0].sum()
    assert below == pytest.approx(weights[x < 0].sum() / weights.sum(), abs=0.1)
    assert track.std[0, 0] == pytest.approx(np.sqrt(np.cov(x, aweights=weights)), rel=0.05)
    assert spf.EKF().run(model, [4.0]).std[0, 0] < 0.5 * track.std[0, 0]


def test_the_unscented_filter_sees_the_curvature_that_the_extended_one_misses():
    """Polar to Cartesian, with a vague bearing: E[r sin θ] = exp(−σ²/2)."""
    model = spf.Model(
        spf.Gaussian([1, np.pi / 2], [0.02**2, 0.26**2]),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: (x[0] * np.cos(x[1]), x[0] * np.sin(x[1]))),
    )
    unscented, extended = (
        abs(filter.run(model, [np.nan]).estimate[0, 1] - np.exp(-(0.26**2) / 2))
        for filter in (spf.UKF(), spf.EKF())
    )
    assert unscented < 1e-4 < 0.03 < extended


def test_iterating_finds_the_posterior_of_a_sharp_curved_sensor():
    sensor = spf.Sensor(lambda x, t: np.exp(x), spf.Gaussian(cov=1e-4))
    model = spf.Model(spf.Gaussian(0, 1), sensor)
    assert spf.IEKF().run(model, [3.0]).estimate[0, 0] == pytest.approx(np.log(3), abs=1e-4)
    assert spf.EKF().run(model, [3.0]).estimate[0, 0] == pytest.approx(2, abs=1e-3)


def test_looking_ahead_evens_the_weights():
    model = spf.Model(
        spf.Gaussian(0, 4),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.04)),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=0.01)),
    )
    auxiliary, bootstrap = (f.run(model, [1.0], rng=1).psi[0] for f in (spf.APF(), spf.BPF()))
    assert auxiliary > 4 * bootstrap


def test_regularising_keeps_a_constant_alive():
    model = spf.Model(
        spf.Gaussian(0, 100),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: x),
    )
    y = np.random.default_rng(0).normal(3, 1, 300)
    track = spf.RPF(particles=500).run(model, y, rng=1)
    assert track.estimate[-1, 0] == pytest.approx(y.mean(), abs=0.5 / np.sqrt(300))
    assert track.std[-1, 0] == pytest.approx(1 / np.sqrt(300), rel=0.3)
