"""SPF-1 and SPF-2, option by option."""

import numpy as np
import pytest
from references import simulate

import spf
from spf.baselines.exact import exact_posterior
from spf.estimation.prediction import Predictor
from spf.filters.scout.inverse_map import InverseMap
from spf.filters.scout.scouts import draw_scouts


def scouts_of(model, observation, order, conditional=True):
    rng, measurement = np.random.default_rng(0), model.measurement(observation, 0.0)
    inverse = InverseMap.build(measurement, model.prior, model.prior.mean, order)
    noise = measurement.noise.sample(2000, rng)
    scouts = draw_scouts(inverse, measurement, noise, model.prior, conditional, rng)
    return inverse, scouts, measurement.errors(measurement.function(scouts)) - noise


def test_scouts_reproduce_their_measurements():
    _, _, misses = scouts_of(spf.scenarios.range_angle().model, [0.2, 0.0], order=12)
    assert abs(misses).max() < 1e-4


def test_the_sharpest_independent_measurements_are_inverted():
    sensor = spf.Sensor(lambda x, t: (x[0], 2 * x[0], x[1], x[1]), spf.Gaussian(cov=[1, 1, 9, 4]))
    inverse, _, _ = scouts_of(spf.Model(spf.Gaussian([0, 0], 1), sensor), [0, 0, 0, 0], order=1)
    assert sorted(inverse.rows) == [1, 3]


@pytest.mark.parametrize(("conditional", "mean", "std"), [(True, 1.98, 0.1414), (False, 0, 1)])
def test_fictitious_draws(conditional, mean, std):
    prior = spf.Gaussian([0, 0], [[1, 0.99], [0.99, 1]])
    model = spf.Model(prior, spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=1e-4)))
    _, scouts, _ = scouts_of(model, [2.0], order=1, conditional=conditional)
    assert scouts[1].mean() == pytest.approx(mean, abs=0.1 * std)
    assert scouts[1].std() == pytest.approx(std, rel=0.1)


def test_the_sensors_own_fictitious_function_curves_the_scouts_along_the_ring():
    _, _, misses = scouts_of(spf.scenarios.range_only().model, [0.1], order=6)
    assert abs(misses).max() < 1e-3


@pytest.mark.parametrize("filter", [spf.SPF1, spf.SPF2])
@pytest.mark.parametrize("measured", [5.0, 0.3, -1.5])
def test_branches_keep_both_modes_and_survive_the_fold(filter, measured):
    model = spf.Model(spf.Gaussian(1, 60), spf.scenarios.bimodal().model.sensor)
    exact = exact_posterior(model, [measured], None)
    track = filter(particles=20_000, branches=True).run(model, [measured], rng=1)
    std = np.sqrt(exact.covariance[0, 0, 0])
    assert track.estimate[0, 0] == pytest.approx(exact.mean[0, 0], abs=0.05 * std)
    assert track.std[0, 0] == pytest.approx(std, rel=0.05)
    assert track.log_likelihood[0] == pytest.approx(exact.log_likelihood[0], abs=0.05)


def test_the_mixture_prior_follows_the_exact_posterior_where_the_gaussian_cannot():
    scenario = spf.scenarios.bimodal()
    runs = [simulate(scenario, run).observations[:40] for run in range(3)]
    exact = [exact_posterior(scenario.model, observations, None).mean for observations in runs]

    def error(prior):
        filter = spf.SPF2(particles=500, branches=True, prior=prior)
        estimates = [filter.run(scenario.model, y, rng=1).estimate for y in runs]
        return np.sqrt(np.mean(np.subtract(estimates, exact) ** 2))

    assert error("mixture") < 0.6 < error("gaussian")


def test_a_polynomial_likelihood_of_low_order_is_biased():
    scenario = spf.scenarios.range_angle()

    def error(likelihood):
        filter = spf.SPF1(particles=100_000, order=3, fuse=False, likelihood=likelihood)
        track = filter.run(scenario.model, scenario.observations, rng=1)
        return np.linalg.norm(track.estimate[0] - [0.1877627, 0.0593116])

    assert error("polynomial") > 3 * error("exact")


def test_a_flat_sensor_falls_back_and_says_so():
    model = spf.Model(spf.Gaussian(0, 1), spf.Sensor(lambda x, t: x**2, spf.Gaussian(cov=1)))
    track = spf.SPF2(particles=20_000).run(model, [1.0], rng=1)
    assert (track.fallback[0], track.scouted[0]) == (True, False)
    assert track.covariance == pytest.approx(
        exact_posterior(model, [1.0], None).covariance, rel=0.05
    )


@pytest.mark.parametrize(
    ("order", "check", "gives_up"), [(1, True, True), (1, False, False), (7, True, False)]
)
def test_prediction_checks_its_map(order, check, gives_up):
    model = spf.Model(
        spf.Gaussian(0, 0.25),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: np.exp(x)),
    )
    predictor = Predictor(50_000, propagation="taylor", order=order, check_map=check)
    transition = model.transition(0, 1, model.prior.mean)
    prediction, gave_up = predictor.gaussian(model.prior, transition, np.random.default_rng(0))
    assert gave_up == gives_up
    assert prediction.mean[0] == pytest.approx(np.exp(0.125) if check else 1.0, abs=2e-3)


def test_the_switch_scouts_at_first_sight_and_after_the_long_gaps():
    scenario = spf.scenarios.orbit()
    truth, observations = simulate(scenario, 0)
    track = spf.SPF2(order=4, switch=True).run(scenario.model, observations, scenario.times, rng=1)
    assert set(np.flatnonzero(track.scouted) + 1) - {8, 14} == {1, 2, 3, 7, 13}
    assert (abs(track.estimate[-1] - truth[-1]) < 4 * track.std[-1]).all()


@pytest.mark.parametrize("filter", [spf.SPF1(), spf.SPF2(), spf.SPFX(particles=128)], ids=type)
def test_the_projectile_is_tracked_as_well_as_by_the_iterated_ekf(filter):
    scenario = spf.scenarios.projectile()
    squares = np.zeros((2, 4))
    for run in range(15):
        truth, observations = simulate(scenario, run)
        for row, each in enumerate([filter, spf.IEKF()]):
            track = each.run(scenario.model, observations, scenario.times, rng=run)
            squares[row] += ((track.estimate - truth) ** 2).sum(axis=0)
    np.testing.assert_allclose(np.sqrt(squares[0] / squares[1]), 1, atol=0.06)
