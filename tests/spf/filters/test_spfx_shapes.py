"""Models that tempt SPF-X to take a belief, a noise or a state for more Gaussian than it is."""

import numpy as np
import pytest
from scipy import stats

import spf
from spf import Continuous, Discrete, Gaussian, Likelihood, Mixture, Model, Sensor

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

SPFX = spf.SPFX(particles=256)
FIRST = Sensor(lambda x, t: x[0], Gaussian(cov=1))


def stay(x, t, dt):
    return x


def test_a_forecast_does_not_follow_a_gaussian_tail_to_where_the_dynamics_run_away():
    def ricker(x, t, dt, noise):
        return x * np.exp(2.6 * (1 - x) + noise)

    model = Model(Gaussian(1, 0.01), FIRST, Discrete(ricker, Gaussian(cov=0.01), additive=False))
    rng = np.random.default_rng(0)
    draws = rng.normal(1, 0.1, 100_000)
    for _ in range(20):
        draws = ricker(draws, 0, 1, rng.normal(0, 0.1, len(draws)))
    track = SPFX.run(model, [np.nan] * 20, rng=0)
    assert track.estimate[-1, 0] == pytest.approx(draws.mean(), abs=0.1 * draws.std())
    assert track.std[-1, 0] == pytest.approx(draws.std(), rel=0.1)


def test_the_modes_of_an_unseen_constant_stay_apart():
    model = Model(
        [Mixture([0.7, 0.3], [Gaussian(-1, 0.01), Gaussian(1, 0.01)]), Gaussian(0, 1)],
        Likelihood(lambda y, x, t: -5 * (y[0] - x[1]) ** 2),
        Discrete(stay, Gaussian(cov=[0, 1])),
    )
    beliefs = []
    SPFX.run(
        model, np.cumsum(np.random.default_rng(0).normal(size=30)), rng=0, watch=beliefs.append
    )
    assert beliefs[-1].weights @ (abs(beliefs[-1].particles[:, 0]) < 0.5) < 0.02


@pytest.mark.parametrize("size", [1, 16, 30])
def test_idle_states_do_not_hide_the_two_roots_of_a_square(size):
    sensor = Sensor(lambda x, t: x[0] ** 2, Gaussian(cov=0.01))
    model = Model(Gaussian(np.full(size, 0.2), 1), sensor, Discrete(stay, Gaussian(cov=1e-4)))
    track = SPFX.run(model, [4] * 5, rng=0)
    mean = 2 * np.tanh(2 * 0.2)  # of ±2, weighted by the prior
    assert track.estimate[-1, 0] == pytest.approx(mean, abs=0.25)
    assert track.std[-1, 0] == pytest.approx(np.sqrt(4 - mean**2), rel=0.1)


def test_a_faint_diffusion_that_grows_with_the_state_is_not_taken_at_the_mean():
    dynamics = Continuous(lambda x, t: 0 * x, diffusion=lambda x, t: 0.05 * x[0] ** 2)
    track = SPFX.run(Model(Gaussian(0, 1), FIRST, dynamics), [np.nan] * 20, rng=0)
    assert track.std[-1, 0] == pytest.approx(np.exp(0.05 * 20 / 2), rel=0.15)


def test_a_diffusion_is_not_faint_just_because_the_modes_are_far_apart():
    model = Model(
        Mixture([0.5, 0.5], [Gaussian(-1, 0.001), Gaussian(1, 0.001)]),
        FIRST,
        Continuous(lambda x, t: x - x**3, diffusion=0.01),
    )
    beliefs = []
    spf.SPFX().run(model, [np.nan] * 5, rng=0, watch=beliefs.append)
    depths, weights = abs(beliefs[-1].particles[:, 0]), beliefs[-1].weights
    # In either well, it is nearly an Ornstein-Uhlenbeck process with the rate 2.
    assert np.sqrt(np.cov(depths, aweights=weights)) == pytest.approx(np.sqrt(0.01 / 4), rel=0.15)


def test_a_discrete_mode_keeps_its_chance_under_a_sharp_sensor():
    model = Model(
        [stats.bernoulli(0.5), Gaussian([0, 0], 1)],
        Sensor(lambda x, t: (x[0] + x[1], x[2]), Gaussian(cov=1e-4)),
        Discrete(stay, Gaussian(cov=[0, 0.01, 0.01])),
    )
    y = 1 + 0.1 * np.cumsum(np.random.default_rng(0).normal(size=10))
    chance = 1 / (1 + np.exp((1 - 2 * y[0]) / 2 / 1.01))
    assert SPFX.run(model, np.c_[y, y], rng=0).estimate[-1, 0] == pytest.approx(chance, abs=0.03)


@pytest.mark.parametrize("size", [9, 20])
def test_the_product_of_any_two_states_has_a_variance(size):
    for other in range(2, 8):

        def move(x, t, dt, other=other):
            return np.concatenate([x[1:2] * x[other : other + 1], x[1:]])

        model = Model(Gaussian(np.zeros(size), 1), FIRST, Discrete(move, Gaussian(cov=1e-4)))
        std = SPFX.run(model, [np.nan], rng=0).std[0, 0]
        assert 0.95 < std < (1.05 if size == 9 else 2)  # many states have their residuals inflated


def test_a_fresh_start_leaves_an_unseen_constant_within_its_prior():
    model = Model(
        Gaussian([0, 2], 1),
        Sensor(lambda x, t: x[0], Gaussian(cov=0.01)),
        Discrete(stay, Gaussian(cov=[0.01, 0])),
    )
    track = SPFX.run(model, 1e6 * (np.arange(30) >= 10), rng=0)
    assert track.estimate[-1] == pytest.approx([1e6, 2], abs=0.3)
    assert track.std[-1, 1] < 2
