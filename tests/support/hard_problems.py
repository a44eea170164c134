"""Problems that stress a proposal, each as (model, observations)."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ive

from spf import BPF, SPFX, Discrete, Gaussian, Model, Sensor
from spf.baselines.exact import exact_posterior
from spf.scenarios import range_angle, range_only


def distance(x, t):
    return np.linalg.norm(x)


def radar(x, t):
    return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])


def beacons(*places):
    return lambda x, t: [np.linalg.norm(x[: len(place)] - np.array(place)) for place in places]


def static(mean, cov, measure, noise, measured, **options):
    noise = Gaussian(cov=np.square(noise)) if isinstance(noise, float | tuple) else noise
    return Model(Gaussian(mean, cov), Sensor(measure, noise, **options)), [measured]


def wandering_beacon(x, t):
    return np.hypot(x[0] - 0.3 * t, x[1] + 0.05 * t * t)


def drift(x, t, dt):
    return x[0] + dt * x[1], x[1]


STATIC = {
    "faint second mode": static(4.0, 1.0, lambda x, t: x[0] ** 2, 0.02, [0.09]),
    "many modes": static(0.5, 9.0, lambda x, t: np.sin(2 * x[0]), 0.05, [0.4]),
    "cubic at its flat": static(0.5, 1.0, lambda x, t: x[0] ** 3, 0.1, [0.0]),
    "saturated": static(0.0, 4.0, lambda x, t: np.tanh(x[0]), 0.02, [0.99]),
    "edge of the domain": static(0.2, 1.0, lambda x, t: np.sqrt(x[0]), 0.2, [0.3]),
    "wide likelihood": static([1.0, 0.5], 0.3, distance, 3.0, [2.0]),
    "far in the tail": static([1.0, 0.0], 0.04, distance, 0.02, [3.5]),
    "ring inside the tail": static([3.0, 0.0], [0.1, 0.2], distance, 0.02, [0.5]),
    "whole ring": static([0.1, 0.0], 1.0, distance, 0.02, [1.5]),
    "hyperbola": static([0.3, 0.2], 1.0, lambda x, t: x[0] * x[1], 0.03, [0.5]),
    "cross": static([0.3, 0.2], 1.0, lambda x, t: x[0] * x[1], 0.05, [0.0]),
    "banana": static([0.0, 0.0], 1.0, lambda x, t: x[1] - 2 * x[0] ** 2, 0.02, [-0.5]),
    "bearing alone": static([1.0, 1.0], 0.6, lambda x, t: radar(x, t)[1], 0.01, [0.3], angles=[0]),
    "five ranges": static(
        [0.0, 0.0], 9.0, beacons((-3, 0), (3, 0.2), (0, 0.3), (5, -0.1), (-6, 0)), 0.1,
        [4.4, 2.7, 2.0, 4.5, 7.3],
    ),
    "student": static([1.0, 0.5], 0.5, radar, stats.t(3, scale=0.05), [2.5, 0.2], angles=[1]),
    "cauchy outlier": static(0.0, 1.0, lambda x, t: x[0], stats.cauchy(scale=0.05), [4.0]),
    "skewed": static([1.0, 0.5], 0.5, distance, stats.gamma(2, scale=0.1), [1.5]),
    "uniform": static([1.0, 0.5], 0.5, distance, stats.uniform(-0.1, 0.2), [1.5]),
    "circle in space": static([0.3, 0.5, 0.2], 1.0, beacons((-1, 0, 0), (1, 0, 0)), 0.1, [2, 1.7]),
    "stays curved": (
        Model(Gaussian([2.0, 1.0], 2.0), Sensor(wandering_beacon, Gaussian(cov=0.03**2))),
        [2.76, 2.68, 2.71, 2.84, 3.12],
    ),
}  # fmt: skip

MOVING = {
    "singular process noise": (
        Model(
            Gaussian([0.5, 0.2], [1.0, 0.2]),
            Sensor(lambda x, t: x[0] ** 2, Gaussian(cov=0.3**2)),
            Discrete(drift, Gaussian(cov=[0, 0.05])),
        ),
        [1.2, 1.9, 3.1, 3.5],
    ),
    "curved while it drifts": (
        Model(
            Gaussian([2.0, 1.0], 1.0),
            Sensor(wandering_beacon, Gaussian(cov=0.1**2)),
            Discrete(lambda x, t, dt: x, Gaussian(cov=0.002)),
        ),
        [2.76, 2.68, 2.71, 2.84, 3.12],
    ),
    "heavy tails on the move": (
        Model(
            Gaussian([0.0, 1.0], [1.0, 0.2]),
            Sensor(lambda x, t: x[0], stats.t(2, scale=0.2)),
            Discrete(drift, Gaussian(cov=[0.02, 0.02])),
        ),
        [1.1, 2.0, 6.5, 4.2, 5.1, 5.9],
    ),
    "dead reckoning": (
        Model(
            Gaussian([0.0, 0.0, 0.3], [0.01, 0.01, 0.4]),
            Sensor(lambda x, t: x[0], Gaussian(cov=0.2**2)),
            Discrete(
                lambda x, t, dt: (x[0] + np.cos(x[2]), x[1] + np.sin(x[2]), x[2]),
                Gaussian(cov=[1e-3, 1e-3, 1e-3]),
            ),
            angles=[2],
        ),
        [np.nan, np.nan, 2.2, 2.9],
    ),
    "skewed process noise": (
        Model(
            Gaussian(0.0, 0.1),
            Sensor(lambda x, t: x[0], Gaussian(cov=0.5**2)),
            Discrete(lambda x, t, dt: 0.8 * x, stats.expon(scale=1.0)),
        ),
        [0.2, 2.5, 1.9, 1.6],
    ),
}


SHELLS = {
    f"shell in {size} states, σ = {noise:g}": static(
        2 * np.eye(size)[0], 1.0, distance, noise, [np.sqrt(size)]
    )
    for size, noise in [(2, 1e-6), (4, 1e-6), (6, 1e-2), (8, 1e-2)]
}
TARGETS = {
    "two beacons": static([0.3, 0.4], 4.0, beacons((-2, 0), (2, 0)), 0.03, [3.1, 2.4]),
    "behind the sensor": static(
        [-4, 0.6], [[1, 0.3], [0.3, 1.5]], radar, (0.02, 0.1), [5.2, -3.1], angles=[1]
    ),
    **{s.__name__: (s().model, s().observations) for s in (range_angle, range_only)},
}
HARDEST = {
    "heavy tails in 5 states": static(
        np.zeros(5),
        1.0,
        lambda x, t: (x[0] * x[1] + x[2], np.sin(x[3]) + x[4] ** 2),
        stats.t(3, scale=0.2),
        [1.0, 1.5],
    ),
    "a ring for 16 steps": (
        Model(
            Gaussian([2.0, 1.0], 1.0),
            Sensor(distance, Gaussian(cov=0.05**2)),
            Discrete(lambda x, t, dt: x, Gaussian(cov=1e-4)),
        ),
        2.2 + 0.03 * np.sin(np.arange(16)),
    ),
}
ALL = TARGETS | STATIC | MOVING | SHELLS | HARDEST


class Reference(NamedTuple):
    mean: np.ndarray
    trace: np.ndarray
    log_evidence: float


def reference(name, problem, particles=2_000_000):
    """The posterior from a formula, from quadrature, or else from a large bootstrap filter."""
    model, observations = problem
    if name in SHELLS:  # on the sphere the prior is von Mises-Fisher, and the range is noncentral χ
        size, radius = model.size, np.sqrt(model.size)
        length = radius * ive(size / 2, 2 * radius) / ive(size / 2 - 1, 2 * radius)
        evidence = 2 * radius * stats.ncx2.pdf(size, size, 4)
        return Reference(length * np.eye(1, size), size - length**2, np.log(evidence))
    if model.dynamics is None and model.size <= 3:
        mean, covariance, log_likelihood = exact_posterior(model, observations, None)
    else:
        huge = BPF(particles=particles, resample_below=0.5).run(model, observations, rng=0)
        mean, covariance, log_likelihood = huge.estimate, huge.covariance, huge.log_likelihood
    return Reference(mean, covariance.trace(axis1=1, axis2=2), log_likelihood.sum())


def score(problem, reference, runs, particles=1000):
    """SPF-X's tracks, and at each step their RMSE over that of as many independent draws."""
    tracks = [SPFX(particles=particles).run(*problem, rng=run) for run in range(runs)]
    squares = [((track.estimate - reference.mean) ** 2).sum(axis=1) for track in tracks]
    return tracks, np.sqrt(np.mean(squares, axis=0) * particles / reference.trace)
