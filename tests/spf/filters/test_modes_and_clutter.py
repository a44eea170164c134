"""Switching dynamics and clutter, against the enumeration of every hypothesis."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import spf
from spf import Clutter, Discrete, Gaussian, Model, Sensor, Switching

MOVES = np.array([[[1, 1], [0, 1]], [[1, 1], [0, 0.3]], [[0.9, 1], [-0.4, 1]]])
NOISES = np.array([np.diag([0.05, 0.02]), np.diag([0.05, 1]), np.diag([0.3, 0.1])])
CHAIN = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])
START = np.array([0.5, 0.2, 0.3])
PRIOR, VARIANCE = Gaussian([0, 1], [1, 0.5]), 0.3
PLACE = Sensor(lambda x, t: x[0], Gaussian(cov=VARIANCE))
DETECTION, RATE, REGION = 0.8, 3, [(-10, 20)]
Y = [[1.2], [2.9], [3.0], [np.nan], [2.1], [0.4]]
SCANS = [[1.4, -0.9, 7], [3.5, 0.2], [], [5.5, 1.5, -2, 18], [7.5, 2.2]]


def mode(k):
    return Discrete(lambda x, t, dt: MOVES[k] @ x, Gaussian(cov=NOISES[k]))


def model_of(has_modes, has_clutter, sensor=PLACE, **options):
    dynamics = Switching({name: mode(k) for k, name in enumerate("abc")}, CHAIN, START)
    if has_clutter:
        sensor = Clutter(sensor, detection=DETECTION, rate=RATE, region=REGION)
    return Model(PRIOR, sensor, dynamics if has_modes else mode(0), **options)


def enumerated(has_modes, has_clutter, data):
    """The log-likelihood, and each step's mean, std and modes, given all the data.

    Under one history, all the states and measurements together are one Gaussian.
    """
    steps, density = len(data), RATE / np.ptp(REGION)
    choices = [
        [None, *scan] if has_clutter else [None if np.isnan(scan[0]) else scan[0]] for scan in data
    ]
    weights, means, variances, histories = [], [], [], []
    for modes in product(range(3 if has_modes else 1), repeat=steps):
        chance = (START @ CHAIN)[modes[0]] * CHAIN[modes[:-1], modes[1:]].prod() if has_modes else 1
        mean, factor, rows = PRIOR.mean, np.pad(PRIOR.factor, [(0, 0), (0, 2 * steps)]), []
        for step, k in enumerate(modes, 1):
            mean, factor = MOVES[k] @ mean, MOVES[k] @ factor
            factor[:, 2 * step : 2 * step + 2] = np.sqrt(NOISES[k])
            rows.append(np.column_stack([mean, factor]))
        mean, factor = np.vstack(rows)[:, 0], np.vstack(rows)[:, 1:]
        cov = factor @ factor.T
        for chosen in product(*choices) if chance else ():
            seen = [2 * step for step, y in enumerate(chosen) if y is not None]
            error = np.array([y for y in chosen if y is not None]) - mean[seen]
            spread = cov[np.ix_(seen, seen)] + VARIANCE * np.eye(len(seen))
            gain = np.linalg.solve(spread, cov[seen]).T
            weight = chance * np.exp(-error @ np.linalg.solve(spread, error) / 2)
            weight /= np.sqrt(np.linalg.det(2 * np.pi * spread))
            if has_clutter:
                weight *= np.exp(-RATE * steps) * density ** (sum(map(len, data)) - len(seen))
                weight *= DETECTION ** len(seen) * (1 - DETECTION) ** (steps - len(seen))
            weights.append(weight)
            means.append(mean + gain @ error)
            variances.append(np.diag(cov - gain @ cov[seen]))
            histories.append(np.eye(3)[list(modes)].ravel())
    shares = np.array(weights) / sum(weights)
    mean = shares @ means
    std = np.sqrt(shares @ (variances + (means - mean) ** 2))
    return np.log(sum(weights)), *(a.reshape(steps, -1) for a in (mean, std, shares @ histories))


CASES = {
    "modes": (True, False, Y),
    "clutter": (False, True, SCANS),
    "both": (True, True, SCANS[:4]),
}
LARGE = [cls(particles=100_000) for cls in (spf.BPF, spf.APF, spf.SQMC)]


@pytest.mark.parametrize(
    "filter", [spf.SPFX(particles=256), *LARGE], ids=lambda f: type(f).__name__
)
@pytest.mark.parametrize("case", CASES)
def test_each_step_is_that_of_the_enumeration(filter, case):
    *kind, data = CASES[case]
    track = filter.run(model_of(*kind), data, rng=0)
    for step in range(len(data)):
        log_likelihood, mean, std, modes = enumerated(*kind, data[: step + 1])
        assert track.log_likelihood[: step + 1].sum() == pytest.approx(log_likelihood, abs=0.1)
        assert (abs(track.estimate[step] - mean[-1]) < 0.05 * std[-1]).all()
        assert_allclose(track.std[step], std[-1], rtol=0.05)
        assert_allclose(track.modes[step], modes[-1, : 3 * kind[0]], atol=0.02)


@pytest.mark.parametrize(
    ("filter", "tolerance"), [(spf.SPFX(particles=256), 0.06), (LARGE[0], 0.1), (spf.IMM(), 0.25)]
)
@pytest.mark.parametrize("case", ["modes", "both"])
def test_smoothing_gives_the_states_and_the_modes(filter, tolerance, case):
    *kind, data = CASES[case]
    track, (_, mean, std, modes) = (
        filter.smooth(model_of(*kind), data, rng=0),
        enumerated(*kind, data),
    )
    assert (abs(track.estimate - mean) < tolerance * std).all()
    assert_allclose(track.std, std, rtol=tolerance)
    assert_allclose(track.modes, modes, atol=tolerance / 2)


@pytest.mark.parametrize("case", CASES)
def test_trajectories_have_the_smoothed_moments(case):
    *kind, data = CASES[case]
    paths = spf.SPFX(particles=1000).trajectories(model_of(*kind), data, rng=0, count=2000)
    _, mean, std, _ = enumerated(*kind, data)
    assert (abs(paths.mean(axis=0) - mean) < 0.15 * std).all()
    assert_allclose(paths.std(axis=0), std, rtol=0.15)


def test_the_regularised_filter_smooths_the_states_and_not_the_modes():
    model, seen = model_of(True, False), []
    track = spf.RPF(particles=20_000).run(model, Y, rng=0, watch=lambda b: seen.append(b.memory))
    assert set(np.concatenate(seen)) == {0, 1, 2}
    assert_allclose(track.modes[-1], enumerated(True, False, Y)[3][-1], atol=0.05)


def test_with_one_mode_the_imm_smooths_as_its_kalman_filter_though_clutter_widens_it():
    plain, scans = model_of(False, True), [[], [-1.5, 6.5, 6.6], [], [0, 9]]
    single = Model(PRIOR, plain.sensor, Switching({"only": plain.dynamics}, [[1]]))
    ours, theirs = spf.IMM().smooth(single, scans), spf.EKF().smooth(plain, scans)
    assert (ours.std[0] > spf.EKF().run(plain, scans).std[0]).any()
    assert_allclose([ours.estimate, ours.std], [theirs.estimate, theirs.std])


def test_smoothing_from_a_known_start_without_noise():
    moves = {"stay": Discrete(lambda x, t, dt: x), "go": Discrete(lambda x, t, dt: x + 2)}
    chain, y = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.5, 2.7, 4, 4.4])
    sensor = Sensor(lambda x, t: x, Gaussian(cov=1))
    paths = np.array(list(product([0, 1], repeat=4)))
    weights = np.array([2, 1])[paths[:, 0]] * chain[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= stats.norm.pdf(y - 2 * paths.cumsum(axis=1)).prod(axis=1)
    track = spf.SPFX().smooth(Model(Gaussian(0, 0), sensor, Switching(moves, chain)), y, rng=0)
    assert_allclose(track.modes[:, 1], weights @ paths / weights.sum(), atol=0.03)


def textbook_imm(data, has_clutter):
    """Each step's mean, covariance, modes and log-likelihood (Bar-Shalom, Li and Kirubarajan)."""

    def matched(weights, means, covs):
        mean = weights @ means
        return mean, np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)

    def updated(mean, cov, scan):
        variance, errors = cov[0, 0] + VARIANCE, np.array(scan) - mean[0]
        if np.isnan(errors).any():
            return mean, cov, 1.0
        gain, fits = cov[0] / variance, stats.norm.pdf(errors, scale=variance**0.5)
        density = RATE / np.ptp(REGION)
        terms = np.append(0, fits)
        if has_clutter:
            terms = np.append(1 - DETECTION, DETECTION * fits / density)
            terms *= np.exp(-RATE) * density ** len(scan)
        means = mean + np.outer(np.append(0, errors), gain)
        covs = [cov] + [cov - np.outer(gain, cov[0])] * len(scan)
        return *matched(terms / terms.sum(), means, covs), terms.sum()

    modes, means, covs = START, np.tile(PRIOR.mean, (3, 1)), [PRIOR.cov] * 3
    for scan in data:
        predicted, steps = modes @ CHAIN, []
        for j, move in enumerate(MOVES):
            mean, cov = matched(modes * CHAIN[:, j] / predicted[j], means, covs)
            steps.append(updated(move @ mean, move @ cov @ move.T + NOISES[j], scan))
        means, covs, fits = map(np.array, zip(*steps, strict=True))
        modes = predicted * fits / (predicted @ fits)
        yield *matched(modes, means, covs), modes, np.log(predicted @ fits)


@pytest.mark.parametrize("kalman", [spf.EKF(), spf.IEKF(), spf.UKF(), "ckf"], ids=str)
@pytest.mark.parametrize("case", ["modes", "both"])
def test_the_imm_is_the_textbooks(kalman, case):
    *kind, data = CASES[case]
    track = spf.IMM(filter=kalman).run(model_of(*kind), data)
    found = track.estimate, track.covariance, track.modes, track.log_likelihood
    for ours, theirs in zip(found, zip(*textbook_imm(data, kind[1]), strict=True), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("filter", [spf.EKF(), spf.IEKF(), spf.UKF(), spf.IMM()], ids=str)
def test_the_first_association_has_the_exact_moments(filter):
    track = filter.run(model_of(False, True), SCANS[:1])
    log_likelihood, mean, std, _ = enumerated(False, True, SCANS[:1])
    assert_allclose([track.estimate, track.std], [mean, std])
    assert_allclose(track.log_likelihood, log_likelihood)


def test_a_gate_drops_what_is_outside_it_and_counts_it_as_a_miss():
    gated = model_of(False, True, Sensor(PLACE.measure, PLACE.noise, gate=0.9))
    track, density = spf.EKF().run(gated, [[4.0]]), RATE / np.ptp(REGION)
    assert_allclose(track.estimate, [[1, 1]])
    assert_allclose(track.log_likelihood, np.log((1 - 0.9 * DETECTION) * density) - RATE)


@pytest.mark.filterwarnings("ignore::spf.FilterWarning")
@pytest.mark.parametrize("kalman", [spf.EKF(), spf.IEKF(), spf.UKF()], ids=str)
@pytest.mark.parametrize("is_long", [False, True])
def test_the_imm_has_the_same_bits_in_machine_code(kalman, is_long):
    spins = {
        str(w): Discrete(lambda x, t, dt, w=w: (x[0] + w * x[1], x[1]), Gaussian(cov=0.01))
        for w in (0.1, 0.9)
    }
    compass = Sensor(lambda x, t: x[0], Gaussian(cov=0.05), angles=[0])
    spinning = Model(PRIOR, compass, Switching(spins, [[0.9, 0.1], [0.2, 0.8]]), angles=[0])
    own = dataclass(frozen=True, kw_only=True)(type("Own", (spf.IMM,), {}))
    for model in spinning, spf.scenarios.manoeuvring().model:
        times = np.arange(1, 300 if is_long else 30)
        y = spf.Scenario(model, times).realize(*map(np.random.default_rng, range(3))).observations
        y[::7] = np.nan
        assert spf.IMM(filter=kalman).why_not_compiled(model, y, times) == ""
        ours, theirs = (cls(filter=kalman).run(model, y, times) for cls in (spf.IMM, own))
        for name, column in vars(theirs).items():
            assert_array_equal(getattr(ours, name), column, err_msg=name)


@pytest.mark.parametrize("name", ["EKF", "UKF", "GSF", "SPF2", "GPF", "EnKF", "Grid", "TPF"])
def test_a_filter_without_modes_is_not_applicable(name):
    with pytest.raises(spf.NotApplicable, match="cannot carry the modes"):
        getattr(spf, name)().run(model_of(True, False), Y)


def test_the_start_is_by_default_the_stationary_law():
    modes = {"a": mode(0), "b": mode(1)}
    assert_allclose(Switching(modes, [[0.9, 0.1], [0.3, 0.7]]).start, [0.75, 0.25])
    assert_array_equal(Switching(modes, [[0.9, 0.1], [0, 1]]).start, [0, 1])
    frame = pd.DataFrame([[0.7, 0.3], [0.1, 0.9]], ["b", "a"], ["b", "a"])
    for chain in frame, {"b": {"b": 0.7, "a": 0.3}, "a": [0.9, 0.1]}:
        assert_allclose(Switching(modes, chain).chain, [[0.9, 0.1], [0.3, 0.7]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Switching({"a": mode(0), "b": mode(1)}, np.eye(2)), "give `start`"),
        (lambda: Switching({"a": mode(0), "b": mode(1)}, [[0.9, 0.3], [0.1, 0.7]]), "sum to 1"),
        (lambda: Switching({"a": mode(0), "b": mode(1)}, [[1]]), "a row for each"),
        (lambda: Switching([mode(0)], [[1]]), "a dict"),
        (lambda: Clutter(PLACE, detection=90, rate=1, region=REGION), "a probability"),
        (lambda: Clutter(PLACE, detection=1, rate=-1, region=REGION), "`rate`"),
        (lambda: Model(PRIOR, Clutter(PLACE, detection=1, rate=1, region=[(1, 0)])), "`region`"),
        (lambda: spf.IMM(filter=spf.BPF()), "a Kalman filter"),
        (lambda: spf.EKF().run(model_of(False, True), [[], [np.inf, 1]]), "at time 2.*finite"),
        (lambda: spf.EKF().run(model_of(False, True), [[30, 40]]), "outside the clutter's"),
        (lambda: spf.EKF().run(model_of(False, True), [[[1, 2]]]), r"shape \(detections, 1\)"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_detection_outside_the_region_is_the_targets():
    model = model_of(False, True)
    wide = Model(Gaussian([20, 0], 9), model.sensor, model.dynamics)
    expected = spf.EKF().run(Model(wide.prior, PLACE, wide.dynamics), [23.0])
    for filter in spf.EKF(), spf.SPFX(particles=256):
        assert_allclose(filter.run(wide, [[19.5, 23.0]], rng=0).estimate, expected.estimate)


def test_rows_that_share_a_time_are_one_scan():
    model, times = model_of(False, True), np.arange(1.0, 6)
    rows = [(t, y) for t, scan in zip(times, SCANS, strict=True) for y in scan or [np.nan]]
    frame, expected = pd.DataFrame(rows, columns=["time", "y0"]), spf.EKF().run(model, SCANS)
    for given in (frame,), ([frame],), (frame[["y0"]], frame.time):
        track = spf.EKF().run(model, *given)
        assert_array_equal(track.estimate, expected.estimate)
        assert_array_equal(track.log_likelihood, expected.log_likelihood)
    assert expected.log_likelihood[2] == pytest.approx(np.log(1 - DETECTION) - RATE)
    for blank in [None, [np.nan]], np.full((2, 1), np.nan):
        assert spf.EKF().run(model, blank).log_likelihood.tolist() == [0, 0]
    track = spf.EKF().run(model, frame[["y0"]].to_numpy(), frame.time)
    assert_allclose(track.estimate, expected.estimate)


@pytest.mark.parametrize("filter", [spf.IMM(), spf.SPFX(particles=256), LARGE[0]], ids=str)
def test_clutter_beside_another_sensor(filter):
    """A sensor that says nothing changes nothing, with its readings in a dict or in a frame."""
    plain, vague = model_of(True, True), Sensor(lambda x, t: x[1], Gaussian(cov=1e6), gate=0.999)
    radar = Clutter(PLACE, detection=DETECTION, rate=RATE, region=REGION)
    model = Model(PRIOR, {"log": vague, "radar": radar}, plain.dynamics)
    steps = [{"radar": scan} | ({"log": 1.0} if k % 2 else {}) for k, scan in enumerate(SCANS)]
    rows = [(t, y) for t, scan in enumerate(SCANS, 1) for y in scan or [np.nan]]
    frames = [
        pd.DataFrame(rows, columns=["time", "radar"]),
        pd.DataFrame({"time": [2, 4], "log": 1}),
    ]
    expected, track = filter.run(plain, SCANS, rng=0), filter.run(model, steps, rng=0)
    assert (abs(track.estimate - expected.estimate) < 0.05 * expected.std).all()
    assert_array_equal(filter.run(model, frames, rng=0).estimate, track.estimate)


@pytest.mark.parametrize(
    "sensor",
    [
        Sensor(lambda x, t: x[0], stats.t(3, scale=0.5)),
        Sensor(lambda x, t: x[0] + np.sin(x[1]), Gaussian(0.3, 0.3)),
        Sensor(lambda x, t: x[0], Gaussian(cov=0.3), scale=lambda x, t: 1 + x[1] ** 2),
        spf.Likelihood(lambda y, x, t: -abs(y[0] - x[0]) - np.log(2), names=["y"]),
    ],
)
def test_spfx_agrees_with_a_large_bootstrap_filter_on_any_sensor(sensor):
    model = model_of(True, True, sensor)
    ours, theirs = (f.run(model, SCANS, rng=0) for f in (spf.SPFX(particles=1000), LARGE[0]))
    assert (abs(ours.estimate - theirs.estimate) < 0.07 * theirs.std).all()
    assert_allclose(ours.std, theirs.std, rtol=0.07)
    assert_allclose(ours.modes, theirs.modes, atol=0.03)
    assert ours.log_likelihood.sum() == pytest.approx(theirs.log_likelihood.sum(), abs=0.1)


@pytest.mark.parametrize("filter", [spf.IMM(filter="ukf"), spf.SPFX(particles=256)], ids=str)
def test_modes_of_a_rotation_with_inputs(filter):
    spins = {
        "driven": spf.Continuous(lambda x, t, u: u, 1e-3),
        "stuck": Discrete(lambda x, t, dt: x, Gaussian(cov=1e-3)),
    }
    stars = Sensor(lambda x, t: x, Gaussian(cov=0.01), rotations=[(0, 1, 2)])
    model = Model(
        Gaussian([0, 0, 3], 0.01),
        Clutter(stars, detection=0.9, rate=1, region=[(-np.pi, np.pi)] * 3),
        Switching(spins, [[0.8, 0.2], [0.2, 0.8]]),
        rotations=[(0, 1, 2)],
        inputs=[*"pqr"],
    )
    scenario = spf.Scenario(model, np.arange(1, 7), inputs=np.tile([0.1, 0.2, 0.5], (6, 1)))
    run = scenario.realize(*map(np.random.default_rng, range(3)))
    for method in filter.run, filter.smooth:
        track = method(model, run.observations, rng=0, inputs=scenario.inputs)
        assert (abs(model.difference(track.estimate.T, run.truth.T)) < 4 * track.std.T).all()
        assert track.modes[np.arange(6), run.modes.astype(int)].mean() > 0.8


def test_a_simulation_follows_the_chain_and_the_clutter():
    run = spf.Scenario(model_of(True, True), np.arange(1, 41))
    runs = [run.realize(*(np.random.default_rng([k, i]) for i in range(3))) for k in range(100)]
    modes = np.array([each.modes for each in runs], int)
    counts = np.histogram2d(modes[:, :-1].ravel(), modes[:, 1:].ravel(), 3)[0]
    assert_allclose(counts / counts.sum(axis=1, keepdims=True), CHAIN, atol=0.04)
    sizes = [len(scan) for each in runs for scan in each.observations]
    assert np.mean(sizes) == pytest.approx(RATE + DETECTION, abs=0.1)


def test_a_fit_finds_the_chain():
    def build(stay):
        modes = {
            "calm": Discrete(lambda x, t, dt: 0 * x, Gaussian(cov=0.01)),
            "high": Discrete(lambda x, t, dt: 0 * x + 9, Gaussian(cov=0.01)),
        }
        chain = [[stay, 1 - stay], [1 - stay, stay]]
        return Model(Gaussian(0, 1), PLACE, Switching(modes, chain))

    run = spf.Scenario(build(0.8), np.arange(1, 61)).realize(*map(np.random.default_rng, range(3)))
    for filter in spf.IMM(), None:
        settings = {"bounds": {"stay": (0, 1)}, "filter": filter, "starts": 1}
        fit = spf.fit(build, run.observations, start={"stay": 0.5}, **settings)
        assert fit.parameters["stay"] == pytest.approx(np.mean(np.diff(run.modes) == 0), abs=1e-3)
