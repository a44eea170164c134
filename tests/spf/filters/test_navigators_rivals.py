"""Moving-horizon estimation and the IPLF, against a general optimiser and their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import spf
from spf import Discrete, Gaussian, Model, Sensor

PRIOR, STEPS = Gaussian([2.5, 0.4], [0.5, 0.3]), 8


def swing(x, t=0, dt=1):
    return np.array([x[0] + 0.5 * x[1], x[1] - 0.3 * np.sin(x[0])])


def seen(x, t=0):
    return np.array([np.sin(x[0]), np.cos(x[0]) + 0.3 * x[1]])


DYNAMICS = {
    "no noise": (Discrete(swing), lambda x, w: swing(x)),
    "added noise": (
        Discrete(swing, Gaussian(cov=[0, 0.01])),
        lambda x, w: swing(x) + np.array([0, 0.1 * w]),
    ),
    "noise inside": (
        Discrete(
            lambda x, t, dt, v: swing(x * [1, np.exp(v[0])]), Gaussian(cov=[0.04]), additive=False
        ),
        lambda x, w: swing(x * [1, np.exp(0.2 * w)]),
    ),
}


@pytest.mark.parametrize("angles", [(), (0,)])
@pytest.mark.parametrize("kind", DYNAMICS)
def test_an_endless_window_is_the_batch_fit(kind, angles):
    dynamics, move = DYNAMICS[kind]
    model = Model(PRIOR, Sensor(seen, Gaussian(cov=0.04)), dynamics, angles=angles)
    run = spf.Scenario(model, np.arange(1, STEPS + 1)).realize(
        *map(np.random.default_rng, range(3))
    )
    run.observations[3] = np.nan

    def path(u):
        states = [PRIOR.mean + PRIOR.std * u[:2]]
        for w in u[2:]:
            states.append(move(states[-1], w))
        return np.array(states[1:])

    def residuals(u):
        return np.append(u, np.nan_to_num(run.observations - seen(path(u).T).T) / 0.2)

    fit = optimize.least_squares(residuals, np.zeros(2 + STEPS), xtol=1e-12)
    slope = optimize.approx_fprime(fit.x, lambda u: path(u)[-1])
    cov = slope @ np.linalg.solve(fit.jac.T @ fit.jac, slope.T)
    track = spf.MHE(window=None).run(model, run.observations)
    assert (abs(model.difference(track.estimate[-1], path(fit.x)[-1])) < 0.02 * track.std[-1]).all()
    assert_allclose(track.std[-1], np.sqrt(cov.diagonal()), rtol=0.03)
    assert not track.flags.any()
    assert_array_equal(spf.MHE(window=STEPS).run(model, run.observations).estimate, track.estimate)


def test_a_window_keeps_so_many_measurements_and_the_steps_between_them():
    model = Model(PRIOR, Sensor(seen, Gaussian(cov=1)), DYNAMICS["added noise"][0])
    y, kept = np.where(np.arange(30)[:, None] % 3, np.nan, [0.5, -0.5]), []
    spf.MHE(window=3).run(model, y, watch=lambda belief: kept.append(len(belief.memory.steps)))
    assert max(kept) == 8


def test_a_search_that_is_cut_short_is_flagged():
    model = Model(Gaussian(3, 4), Sensor(lambda x, t: x**3, Gaussian(cov=1e-4)))
    assert spf.MHE(iterations=1).run(model, [1.0]).fallback.all()
    assert spf.MHE().run(model, [1.0]).estimate.item() == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
def test_the_batch_fit_finds_an_orbit_from_a_poor_guess():
    scenario = spf.scenarios.wide_orbit()
    truth, y = scenario.realize(*map(np.random.default_rng, range(3)))
    track = spf.MHE(window=None).run(scenario.model, y, scenario.times)
    assert (abs(track.estimate - truth)[-1] < 4 * track.std[-1]).all()
    assert track.std[-1, :3].max() < 0.2


@pytest.mark.parametrize("y", [0.5, 8.0, 40.0])
def test_the_iplf_ends_at_the_fixed_point_of_its_regression(y):
    """Sigma points give x³ the mean m³ + 3 m P and the slope 3 m² + 3 P, and leave 18 m² P²."""
    model = Model(Gaussian(2, 1), Sensor(lambda x, t: x**3, Gaussian(cov=0.5)))
    track = spf.IPLF(iterations=200).run(model, [y])
    mean, variance = track.estimate.item(), track.covariance.item()
    slope, noise = 3 * mean**2 + 3 * variance, 0.5 + 18 * mean**2 * variance**2
    gain, predicted = slope / (slope**2 + noise), mean**3 + 3 * mean * variance + slope * (2 - mean)
    assert mean == pytest.approx(2 + gain * (y - predicted), abs=0.01 * variance**0.5)
    assert variance == pytest.approx(1 - gain * slope, rel=0.01)
    once = spf.IPLF(iterations=1).run(model, [y])
    assert_array_equal(once.estimate, spf.UKF().run(model, [y]).estimate)
