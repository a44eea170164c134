"""Counts, volatility, clutter, maps and simulators, against answers that owe nothing to spf."""

import numpy as np
import pytest
from everyday import MAKERS, Answer, autoregression, misses, on_a_grid
from references import FILTERS, every_filter, kalman, run_unless_refused, simulate
from scipy import integrate, special, stats

import spf
from spf import Discrete, Gaussian, Likelihood, Mixture, Model, Sensor, Simulator
from spf.baselines.exact import exact_posterior

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")

ALLOWED = 0.1, 0.1, 0.2
KALMAN = {"CKF", "EKF", "IEKF", "IMM", "IPLF", "MHE", "UKF", "GSF"}
NEED_NO_SENSOR = {"BPF", "APF", "RPF", "GPF", "Grid", "SPFX", "SQMC", "TPF"}
ENSEMBLES = {"EnKF", "ETKF", "EnGMF"}
SPFX = spf.SPFX(particles=2048)


def assert_right(track, answer, allowed=ALLOWED):
    assert (misses(track, answer) < allowed).all(), misses(track, answer)


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("filter", [spf.BPF(particles=20_000), SPFX], ids=["BPF", "SPFX"])
def test_the_posterior_and_the_likelihood(filter, name):
    model, observations, answer, times = MAKERS[name]()
    assert_right(filter.run(model, observations, times, rng=1), answer)


QUICK_TO_INTEGRATE = {"clutter", "scaled", "volatility"}


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK_TO_INTEGRATE else pytest.param(name, marks=pytest.mark.long)
        for name in sorted(MAKERS.keys() - {"terrain", "epidemic"})
    ],
)
def test_the_exact_posterior(name):
    model, observations, answer, times = MAKERS[name]()
    exact = exact_posterior(model, observations, times)
    np.testing.assert_allclose((exact.mean[-1] - answer.mean) / answer.std, 0, atol=0.01)
    np.testing.assert_allclose(np.sqrt(exact.covariance[-1].diagonal()), answer.std, rtol=0.005)
    assert exact.log_likelihood.sum() == pytest.approx(answer.log_likelihood, abs=0.01)


@every_filter
def test_a_likelihood_serves_whoever_needs_no_sensor(name):
    model, y, answer, _ = MAKERS["counts"]()
    if track := run_unless_refused(FILTERS.keys() - NEED_NO_SENSOR, name, model, y, None, 3000):
        assert_right(track, answer)


@every_filter
def test_a_scale_is_exact_in_the_weights_and_averaged_in_a_kalman_update(name):
    model, y, answer, _ = MAKERS["scaled"]()
    if name in KALMAN | ENSEMBLES:  # the best linear estimate, with R = E (x / 10)²
        answer = Answer(
            stats.norm.logpdf(13, 10, 10.09**0.5), 10 + 27 / 10.09, (9.81 / 10.09) ** 0.5
        )
    if track := run_unless_refused({"APF", "LPF"}, name, model, y):
        assert_right(track, answer, 1e-9 if name in KALMAN else ALLOWED)
        assert track.nis[0] == pytest.approx(9 / 10.09, rel=0.05)


@pytest.mark.parametrize(
    "filter", [spf.BPF(particles=50_000), SPFX, spf.Grid(), spf.UKF()], ids=type
)
def test_a_scale_on_noise_that_is_not_centred_with_a_component_missing(filter):
    noise = stats.gamma(200, scale=1 / 200)
    sensor = Sensor(lambda x, t: (0, x[0]), noise, scale=lambda x, t: (x[0], 7.0))
    x = np.linspace(3, 7, 4001)
    answer = on_a_grid(
        x, stats.norm.pdf(x, 5, 0.3), lambda m, _: m, lambda y: noise.pdf(y / x) / x, [5.4]
    )
    assert_right(filter.run(Model(Gaussian(5, 0.09), sensor), [[5.4, np.nan]], rng=1), answer)


def test_simulated_measurements_follow_the_scale_and_the_likelihood():
    times = np.arange(1, 3001)
    truth, y = simulate(spf.Scenario(MAKERS["volatility"]().model, times), 0)
    assert stats.kstest((y / np.exp(truth / 2))[:, 0], "norm").pvalue > 0.01
    whole = simulate(spf.Scenario(MAKERS["counts"]().model, times), 0)
    residuals = (whole.observations - np.exp(whole.truth)) / np.exp(whole.truth / 2)
    assert (residuals.mean(), residuals.var()) == pytest.approx((0, 1), abs=0.08)
    gappy = simulate(spf.Scenario(MAKERS["counts"]().model, times, available=times > 9), 0)
    np.testing.assert_array_equal(gappy.observations[9:], whole.observations[9:])


SHARP = {
    "kink": (lambda e: -abs(e) / 1e-4 - np.log(2e-4), 2**0.5 * 1e-4),
    "edges": (lambda e: np.where(abs(e) < 0.01, np.log(50), -np.inf), 0.01 / 3**0.5),
    "bell": (lambda e: -((e / 1e-6) ** 2) / 2 - np.log(1e-6 * (2 * np.pi) ** 0.5), 1e-6),
}


@pytest.mark.parametrize(("log_density", "std"), SHARP.values(), ids=SHARP)
def test_scouts_find_a_likelihood_that_draws_from_the_prior_would_miss(log_density, std):
    model = Model(Gaussian(0, 1), Likelihood(lambda y, x, t: log_density(y[0] - x[0])))
    track = SPFX.run(model, [1.0], rng=1)
    assert_right(track, Answer(stats.norm.logpdf(1), 1.0, std))
    assert track.psi[0] > 50


def test_six_counts_far_from_a_vague_prior():
    def poisson(y, x, t):
        seen = ~np.isnan(y)
        return np.sum((y * x - np.exp(x) - special.gammaln(y + 1))[seen])

    y, x = [500, 3, 0, np.nan, 1000, 12], np.linspace(-15, 21, 40_001)
    parts = [
        on_a_grid(
            *(x, stats.norm.pdf(x, 3, 3), lambda m, _: m),
            lambda count: 1.0 if np.isnan(count) else stats.poisson.pmf(count, np.exp(x)),
            [count],
        )
        for count in y
    ]
    totals, means, stds = (np.ravel(column) for column in zip(*parts, strict=True))
    track = SPFX.run(Model(Gaussian(np.full(6, 3), 9), Likelihood(poisson)), [y], rng=1)
    assert_right(track, Answer(totals.sum(), means, stds))


def every_history(prior, process, noise, move, observations):
    """A Kalman filter for each history of parts, given as (weight, mean, covariance)."""
    histories = [(weight, np.array(mean, float), np.array(cov)) for weight, mean, cov in prior]
    for y in observations:
        grown = []
        for weight, mean, cov in histories:
            for move_share, offset, process_cov in process:
                ahead, predicted_cov = move @ mean + offset, move @ cov @ move.T + process_cov
                for share, bias, variance in noise:
                    total = predicted_cov[0, 0] + variance
                    gain, fit = (
                        predicted_cov[0] / total,
                        stats.norm.pdf(y, ahead[0] + bias, total**0.5),
                    )
                    updated = (
                        ahead + gain * (y - ahead[0] - bias),
                        predicted_cov - np.outer(gain, predicted_cov[0]),
                    )
                    grown.append((weight * move_share * share * fit, *updated))
        histories = grown
    weights, means, covs = map(np.array, zip(*histories, strict=True))
    mean = weights @ means / weights.sum()
    variances = weights @ (covs.diagonal(axis1=1, axis2=2) + (means - mean) ** 2) / weights.sum()
    return Answer(np.log(weights.sum()), mean, np.sqrt(variances))


ACCELERATION = np.array([[0.25, 0.5], [0.5, 1.0]])
ONE = {
    "prior": [(1, [0, 1], np.eye(2))],
    "process": [(1, 0, 0.01 * ACCELERATION)],
    "noise": [(1, 0, 0.25)],
}
MIXED = {
    "two priors": {"prior": [(0.8, [-3, 1], 0.1 * np.eye(2)), (0.2, [2, 1], np.diag([1, 0]))]},
    "manoeuvres": {"process": [(0.9, 0, 0 * ACCELERATION), (0.1, 0, 2 * ACCELERATION)]},
    "echoes": {"noise": [(0.7, 0, 0.04), (0.3, 2, 0.25)]},
    "both": {
        "process": [(0.9, 0, 0.01 * ACCELERATION), (0.1, 0, ACCELERATION)],
        "noise": [(0.9, 0, 0.1), (0.1, 0, 25)],
    },
}


@pytest.mark.parametrize("parts", MIXED.values(), ids=MIXED)
@pytest.mark.parametrize(
    "filter", [spf.BPF(particles=400_000), SPFX, spf.GSF(components=200)], ids=type
)
def test_mixtures_anywhere_in_a_linear_model(filter, parts):
    parts, move, y = ONE | parts, np.array([[1.0, 1.0], [0.0, 1.0]]), [1.2, 1.9, 5.0, 4.1, 6.5]
    prior, process, noise = (
        Mixture([part[0] for part in parts[role]], [Gaussian(*part[1:]) for part in parts[role]])
        for role in ("prior", "process", "noise")
    )
    model = Model(
        prior, Sensor(lambda x, t: x[0], noise), Discrete(lambda x, t, dt: move @ x, process)
    )
    assert_right(filter.run(model, y, rng=1), every_history(**parts, move=move, observations=y))


@every_filter
def test_a_mixture_as_prior_and_as_both_noises(name):
    """Its parts are so alike that every filter should do."""
    prior, process = (
        [(0.5, [0.2], [[1.0]]), (0.5, [-0.2], [[1.2]])],
        [(0.6, 0, 0.3), (0.4, 0.1, 0.4)],
    )
    noise, y = [(0.5, 0, 0.5), (0.5, 0.1, 0.6)], [0.5, 1.0]
    mixed = [
        Mixture([p[0] for p in ps], [Gaussian(*p[1:]) for p in ps])
        for ps in (prior, noise, process)
    ]
    model = Model(
        mixed[0], Sensor(lambda x, t: x, mixed[1]), Discrete(lambda x, t, dt: x, mixed[2])
    )
    track = run_unless_refused((), name, model, y, particles=5000)
    assert_right(track, every_history(prior, process, noise, np.eye(1), y))


@pytest.mark.parametrize("filter", [SPFX, spf.Grid()], ids=type)
def test_a_spike_inside_a_wide_part_is_not_missed(filter):
    noise = [(0.5, 0, 1e-6), (0.5, 0, 25)]
    sensor = Sensor(lambda x, t: x, Mixture([0.5, 0.5], [Gaussian(cov=1e-6), Gaussian(cov=25)]))
    answer = every_history([(1, [0], [[1.0]])], [(1, 0, 0)], noise, np.eye(1), [0.77])
    assert_right(filter.run(Model(Gaussian(0, 1), sensor), [0.77], rng=1), answer, 0.02)


@pytest.mark.parametrize("filter", [SPFX, spf.Grid()], ids=type)
@pytest.mark.parametrize(
    ("prior", "variance", "y"),
    [
        ([(0.995, [0], [[1.0]]), (0.005, [100], [[1.0]])], 100, [100]),
        ([(0.5, [-1], [[1e-4]]), (0.5, [1], [[1e-4]])], 1, [1] * 20 + [-1] * 24),
    ],
)
def test_a_rare_or_discredited_part_comes_back(filter, prior, variance, y):
    mixture = Mixture([part[0] for part in prior], [Gaussian(*part[1:]) for part in prior])
    track = filter.run(Model(mixture, Sensor(lambda x, t: x, Gaussian(cov=variance))), y, rng=1)
    assert_right(track, every_history(prior, [(1, 0, 0)], [(1, 0, variance)], np.eye(1), y))


@pytest.mark.parametrize("channels", [2, 6])
def test_a_list_of_mixtures_has_outliers_in_each_channel_by_itself(channels):
    y, x = [0.1, 5, 0.2, 0.15, 0.1, -3][:channels], np.linspace(-6, 6, 4001)
    noise = Mixture([0.85, 0.15], [Gaussian(cov=0.04), Gaussian(cov=100)])
    model = Model(Gaussian(0, 1), Sensor(lambda x, t: [x[0]] * channels, [noise] * channels))

    def likelihood(y):
        return 0.85 * stats.norm.pdf(y, x, 0.2) + 0.15 * stats.norm.pdf(y, x, 10)

    answer = on_a_grid(x, stats.norm.pdf(x), lambda m, _: m, likelihood, y)
    for filter in SPFX, spf.BPF(particles=100_000):
        assert_right(filter.run(model, [y], rng=1), answer)


def simulated_autoregression(size, variance, batched):
    move = Simulator(lambda x, t, dt, rng: 0.9 * x + rng.normal(0, 0.3, x.shape), batched=batched)
    y, eye = np.array([[0.5, 0.2], [0.9, 0.0], [np.nan] * 2, [0.2, 0.6]])[:, :size], np.eye(size)
    means, covs, logs, _ = kalman(
        *(np.zeros(size), eye, lambda dt: 0.9 * eye, lambda dt: 0.09 * eye),
        *(eye, variance * eye, y, [1, 2, 3, 4]),
    )
    model = Model(Gaussian(np.zeros(size), 1), Sensor(lambda x, t: x, Gaussian(cov=variance)), move)
    return model, y, Answer(logs.sum(), means[-1], np.sqrt(covs[-1].diagonal()))


@every_filter
@pytest.mark.parametrize("batched", [False, True])
def test_a_simulator_serves_whoever_predicts_by_drawing(name, batched):
    model, y, answer = simulated_autoregression(1, 0.25, batched)
    if track := run_unless_refused(
        KALMAN | {"Grid", "LPF", "PFPF", "TPF"}, name, model, y, particles=4000
    ):
        assert_right(track, answer)


@pytest.mark.parametrize("variance", [1e-2, 1e-4, 1e-10])
def test_a_simulator_under_a_sharp_sensor(variance):
    model, y, answer = simulated_autoregression(2, variance, batched=True)
    track = SPFX.run(model, y, rng=1)
    assert_right(track, answer)
    assert not track.fallback.any()


def test_scouts_in_the_tail_of_a_simulators_draws_are_flagged():
    growth = Simulator(lambda x, t, dt, rng: x * np.exp(rng.normal(0, 0.1, x.shape)), batched=True)
    model = Model(Gaussian(1, 1e-4), Sensor(lambda x, t: x, Gaussian(cov=0.05**2)), growth)
    assert SPFX.run(model, [1.55], rng=1).fallback[0]


def test_a_state_that_a_batched_simulator_refuses_spares_the_others():
    births = Simulator(lambda x, t, dt, rng: rng.poisson(x), batched=True)
    move = Model(Gaussian(3, 1), Sensor(lambda x, t: x, Gaussian(cov=1)), births).transition(
        0, 1, np.ones(1)
    )
    points = np.linspace(-1, 9, 50)[None]
    np.testing.assert_array_equal(
        np.isnan(move.sample(points, np.random.default_rng(1))), points < 0
    )


def test_counts_stay_whole_or_the_step_is_flagged():
    model, y, answer, _ = MAKERS["epidemic"]()
    assert_right(spf.RPF(particles=5000).run(model, y, rng=1), answer)
    gauge = Sensor(lambda x, t: x[1], Gaussian(cov=4))
    assert spf.GPF().run(Model(model.prior, gauge, model.dynamics), [4], rng=1).fallback[0]


NEW_STYLE = [
    (stats.Normal(mu=0.1, sigma=0.5), stats.norm(0.1, 0.5)),
    (stats.Normal(mu=[0, 0.1], sigma=[0.5, 1]), stats.norm([0, 0.1], [0.5, 1])),
    (stats.Uniform(a=[-1, -2], b=1), stats.uniform([-1, -2], [2, 3])),
    (0.3 * stats.make_distribution(stats.t)(df=3) + 0.1, stats.t(3, 0.1, 0.3)),
    (
        [stats.truncate(stats.Normal(), -1, 2), Gaussian(cov=1)],
        [stats.truncnorm(-1, 2), stats.norm()],
    ),
    (
        [stats.Mixture([stats.Normal(), stats.Normal(sigma=3)], weights=[0.8, 0.2])] * 2,
        [Mixture([0.8, 0.2], [Gaussian(cov=1), Gaussian(cov=9)])] * 2,
    ),
]


@pytest.mark.parametrize(("new", "old"), NEW_STYLE)
def test_scipys_new_distributions_are_its_old_ones(new, old):
    def track(filter, noise):
        dynamics = Discrete(lambda x, t, dt: x, noise)
        model = Model(noise, Sensor(lambda x, t: x, noise), dynamics, names=["a", "b"])
        return filter.run(model, [[0.3, -0.2]], rng=1)

    right = track(spf.BPF(particles=200_000), old)
    answer = Answer(right.log_likelihood[0], right.estimate[0], right.std[0])
    for filter in spf.BPF(particles=50_000), SPFX:
        assert_right(track(filter, new), answer)
    np.testing.assert_allclose(track(spf.EKF(), new).std, track(spf.EKF(), old).std)


def test_von_mises_noise_needs_no_search_for_its_quantiles(monkeypatch):
    noise = stats.vonmises(8, loc=0.2)
    model = autoregression(0, 0.5, 0.4, Sensor(lambda x, t: x, noise, angles=[0]))
    levels = np.array([1e-6, 0.01, 0.4, 0.9])
    variance = integrate.quad(lambda e: e**2 * noise.pdf(0.2 + e), -np.pi, np.pi)[0]
    assert model.sensor.noise.cov.item() == pytest.approx(variance, rel=1e-4)
    np.testing.assert_allclose(
        model.sensor.noise.from_normal(special.ndtri(levels)[None])[0], noise.ppf(levels), atol=1e-4
    )
    searches, search = [], noise.dist._ppfvec
    monkeypatch.setattr(noise.dist, "_ppfvec", lambda q, *a: searches.extend(q) or search(q, *a))
    x = np.linspace(-3, 3, 2001)
    prior = stats.norm.pdf(x, 0, 0.4 / 0.75**0.5)
    answer = on_a_grid(x, prior, lambda m, _: m, lambda y: noise.pdf(y - x), [0.9])
    assert_right(SPFX.run(model, [0.9], rng=1), answer, 0.02)
    assert len(searches) < 10


@pytest.mark.parametrize("filter", [spf.BPF(particles=50_000), SPFX], ids=type)
def test_a_count_of_zero_still_forbids_a_negative_rate(filter):
    model = Model(Gaussian(1, 1), Likelihood(lambda y, x, t: y[0] * np.log(x[0]) - x[0]))
    rate = stats.truncnorm(2, np.inf, -2)
    track = filter.run(model, [0, 0, 0], rng=1)
    assert_right(track, Answer(1.5 + stats.norm.logsf(2), rate.mean(), rate.std()))


@pytest.mark.parametrize("last", [12, 30])
def test_an_outbreak_is_right_or_flagged(last):
    walk = Discrete(lambda x, t, dt: x, Gaussian(cov=0.25))
    model, y = Model(Gaussian(2, 25), MAKERS["counts"]().model.sensor, walk), [0, 0, 0, 0, last]
    x = np.linspace(-30, 34, 2001)
    transition = stats.norm.pdf(x[:, None], x, 0.5) * (x[1] - x[0])
    answer = on_a_grid(
        x,
        stats.norm.pdf(x, 2, 5),
        lambda m, _: transition @ m,
        lambda y: stats.poisson.pmf(y, np.exp(x)),
        y,
    )
    for seed in range(3):
        track = SPFX.run(model, y, rng=seed)
        assert track.fallback[-1] or (misses(track, answer) < ALLOWED).all(), misses(track, answer)


@pytest.mark.parametrize("filter", [spf.BPF(particles=50_000), SPFX, spf.Grid()], ids=type)
def test_each_part_of_an_angles_noise_wraps_about_its_own_centre(filter):
    noise, x = (
        Mixture([0.8, 0.2], [Gaussian(cov=0.01), stats.uniform(0, 2 * np.pi)]),
        np.linspace(-2, 2, 2001),
    )
    model, y = (
        Model(Gaussian(0, 0.09), Sensor(lambda x, t: x, noise, angles=[0])),
        [0.1, 0.15, -1, 0.1],
    )
    answer = on_a_grid(
        x,
        stats.norm.pdf(x, 0, 0.3),
        lambda m, _: m,
        lambda y: 0.8 * stats.norm.pdf(y, x, 0.1) + 0.1 / np.pi,
        y,
    )
    assert_right(filter.run(model, y, rng=1), answer)


@pytest.mark.parametrize(
    "filter", [spf.BPF(particles=50_000), SPFX, spf.SPF2(particles=20_000)], ids=type
)
def test_a_prior_listed_in_blocks_with_a_known_state_and_a_count(filter):
    prior = [Gaussian([0, 5], [1, 0]), stats.poisson(3)]
    track = filter.run(Model(prior, Sensor(lambda x, t: x.sum(), Gaussian(cov=1))), [10], rng=1)
    counts = np.arange(30)
    weights = stats.poisson.pmf(counts, 3) * stats.norm.pdf(5, counts, 2**0.5)
    mean = np.average(counts, weights=weights)
    np.testing.assert_allclose(track.estimate[0], [(5 - mean) / 2, 5, mean], atol=0.06)
    assert track.log_likelihood[0] == pytest.approx(np.log(weights.sum()), abs=0.05)


@pytest.mark.parametrize(
    "noise", [stats.halfnorm(), Mixture([0.7, 0.3], [Gaussian(cov=0.01), stats.expon()])]
)
def test_many_steps_of_process_noise_that_is_not_gaussian(noise):
    y = [0.1, 0.3, 0.9, 1.5, 1.7, 1.7, 2.6, 2.9, 3.0, 3.9, 4.1, 4.2]
    model = Model(
        Gaussian(0, 0.1),
        Sensor(lambda x, t: x, Gaussian(cov=0.1)),
        Discrete(lambda x, t, dt: x, noise),
    )
    right = spf.BPF(particles=300_000).run(model, y, rng=1)
    assert_right(
        SPFX.run(model, y, rng=1),
        Answer(right.log_likelihood.sum(), right.estimate[-1], right.std[-1]),
    )
