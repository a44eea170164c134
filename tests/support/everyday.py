"""Everyday models from several fields, each with its posterior from a formula or a plain grid."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special, stats

from spf import Continuous, Discrete, Gaussian, Likelihood, Mixture, Model, Sensor, Simulator


class Answer(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # of the last state
    std: np.ndarray


class Problem(NamedTuple):
    model: Model
    observations: list
    answer: Answer
    times: list | None = None


def on_a_grid(nodes, prior, move, likelihood, observations):
    """`nodes` is (n, N), and `move` takes the nodes' masses one step on."""
    masses, total = prior / prior.sum(), 0.0
    for step, y in enumerate(observations):
        masses = move(masses, step) * likelihood(y)
        total += np.log(masses.sum())
        masses /= masses.sum()
    mean = np.atleast_2d(nodes) @ masses
    return Answer(total, mean, np.sqrt(np.atleast_2d(nodes) ** 2 @ masses - mean**2))


def fokker_planck(x, rate, diffusion, duration):
    """The matrix that takes masses on an even grid through dx = rate dt + √diffusion dW."""
    step = x[1] - x[0]
    up, down = (diffusion / step**2 / 2 + side * rate / step / 2 for side in (1, -1))
    generator = np.diag(up[:-1], -1) + np.diag(down[1:], 1)
    return linalg.expm((generator - np.diag(generator.sum(axis=0))) * duration)


def autoregression(mean, reversion, sigma, sensor):
    dynamics = Discrete(lambda x, t, dt: mean + reversion * (x - mean), Gaussian(cov=sigma**2))
    return Model(Gaussian(mean, sigma**2 / (1 - reversion**2)), sensor, dynamics)


def counts():
    poisson = Likelihood(
        lambda y, x, t: y[0] * x[0] - np.exp(x[0]) - special.gammaln(y[0] + 1),
        sample=lambda x, t, rng: [rng.poisson(np.exp(x[0]))],
        names=["count"],
    )
    y = [4, 5, 4, 1, 0, 4, 3, 4, 0, 6, 3, 3, 4, 0, 2, 6, 3, 3, 5, 4]
    return Problem(autoregression(1, 0.9, 0.3, poisson), y, Answer(-44.078203, 1.30050, 0.32552))


def volatility():
    sensor = Sensor(lambda x, t: 0.0, Gaussian(cov=1), scale=lambda x, t: np.exp(x[0] / 2))
    y = [0.3, -1.1, 0.2, 2.9, -3.4, 1.8, -0.1, 0.05, -0.4, 0.2]
    return Problem(autoregression(-1, 0.95, 0.4, sensor), y, Answer(-19.664258, -0.25109, 0.82550))


def volatility_as_a_likelihood():
    sensor = Likelihood(lambda y, x, t: stats.norm.logpdf(y[0], scale=np.exp(x[0] / 2)))
    return volatility()._replace(model=autoregression(-1, 0.95, 0.4, sensor))


def clutter():
    noise = Mixture([0.9, 0.1], [Gaussian(cov=0.01), Gaussian(cov=25.0)])
    walk = Discrete(lambda x, t, dt: x, Gaussian(cov=0.1))
    model = Model(Gaussian(0, 1), Sensor(lambda x, t: x, noise), walk)
    return Problem(model, [0.1, 0.2, 9, 0.3], Answer(-7.716501, 0.29610, 0.10792))


def scaled():
    sensor = Sensor(lambda x, t: x, Gaussian(cov=1), scale=lambda x, t: 0.1 * abs(x[0]))
    return Problem(Model(Gaussian(10, 9), sensor), [13], Answer(-2.580776, 12.70937, 1.12039))


def terrain():
    i = np.arange(100)
    height = interpolate.RegularGridInterpolator(
        (i, i), 20 * np.outer(np.sin(i / 7), np.cos(i / 5))
    )
    model = Model(
        Gaussian([50, 50], 4),
        Sensor(lambda x, t: height(x), Gaussian(cov=1)),
        Discrete(lambda x, t, dt: (x[0] + 1, x[1]), Gaussian(cov=0.1)),
    )
    answer = Answer(-8.309, np.array([54.06, 49.405]), np.array([1.223, 1.140]))
    return Problem(model, [-13, -14, -16, -16, -17], answer)


def epidemic():
    """A chain-binomial outbreak among 60 people, of whose infected 60 % are reported."""
    people, y = 60, [2, 3, 6, 7, 9, 6]

    def spread(x, t, dt, rng):
        susceptible, infected = map(int, x)
        caught = rng.binomial(susceptible, 1 - math.exp(-0.9 * infected / people))
        return susceptible - caught, infected + caught - rng.binomial(infected, 0.3)

    reports = Likelihood(
        lambda y, x, t: stats.binom.logpmf(y[0], x[1], 0.6),
        sample=lambda x, t, rng: rng.binomial(int(x[1]), 0.6),
    )
    nodes = np.indices([people + 1] * 2).reshape(2, -1)
    k = np.arange(people + 1)
    catching = stats.binom.pmf(k, k[:, None, None], 1 - np.exp(-0.9 * k[:, None] / people))
    staying = stats.binom.pmf(k, k[:, None], 0.7)

    def move(masses, step):
        masses, moved = masses.reshape(people + 1, -1), np.zeros((people + 1, 2 * people + 1))
        for s, i in np.argwhere(masses > 1e-14):
            for c, chance in enumerate(catching[s, i, : s + 1]):
                moved[s - c, c : c + i + 1] += masses[s, i] * chance * staying[i, : i + 1]
        return moved[:, : people + 1].ravel()

    start = 1.0 * (nodes.T == [57, 3]).all(axis=1)
    answer = on_a_grid(nodes, start, move, lambda y: stats.binom.pmf(y, nodes[1], 0.6), y)
    return Problem(Model(Gaussian([57, 3], 0), reports, Simulator(spread)), y, answer)


def battery():
    """State of charge from a tabulated voltage with a plateau, under a load that switches."""
    voltage = interpolate.PchipInterpolator(
        [0, 0.1, 0.3, 0.6, 0.9, 1], [2.8, 3.2, 3.27, 3.3, 3.35, 3.6]
    )
    y, noise = [3.29, 3.28, 3.285, 3.26, 3.25, 3.2], stats.Logistic() * 0.006

    def drain(x, t, dt):
        return x[0] - (0.08 if x[0] > 0.25 else 0.05) * dt

    model = Model(
        stats.beta(6, 4),
        Sensor(lambda x, t: voltage(x[0]), noise),
        Discrete(drain, Gaussian(cov=0.01**2)),
    )
    x = np.linspace(-0.2, 1.1, 2601)
    transition = stats.norm.pdf(x[:, None], x - np.where(x > 0.25, 0.08, 0.05), 0.01) * (
        x[1] - x[0]
    )
    answer = on_a_grid(
        x,
        stats.beta.pdf(x, 6, 4),
        lambda m, _: transition @ m,
        lambda y: noise.pdf(y - voltage(x)),
        y,
    )
    return Problem(model, y, answer)


def population():
    """Logistic growth with environmental noise, surveyed with overdispersed counts."""
    y = [14, 25, 31, 58, 49, 90]

    def survey(y, size):
        return stats.nbinom.logpmf(y, 20, 20 / (20 + size))

    model = Model(
        stats.lognorm(0.3, scale=10),
        Likelihood(lambda y, x, t: survey(y[0], x[0])),
        Continuous(lambda x, t: 0.6 * x * (1 - x / 100), diffusion=lambda x, t: (0.2 * x[0]) ** 2),
    )
    logs = np.linspace(0, 6, 601)  # by Itô's lemma, the noise of the logarithm is constant
    transition = fokker_planck(logs, 0.6 * (1 - np.exp(logs) / 100) - 0.02, 0.04 + 0 * logs, 1.0)
    prior, sizes = stats.norm.pdf(logs, np.log(10), 0.3), np.exp(logs)
    answer = on_a_grid(
        sizes, prior, lambda m, _: transition @ m, lambda y: np.exp(survey(y, sizes)), y
    )
    return Problem(model, y, answer)


def interest_rate():
    """Cox, Ingersoll and Ross's short rate, whose transition is a noncentral χ²."""
    y, (reversion, level, variance) = [0.031, 0.02, 0.012, 0.018, 0.035], (0.8, 0.04, 0.04)
    model = Model(
        stats.gamma(8, scale=0.005),
        Sensor(lambda x, t: x, stats.t(4, scale=0.004)),
        Continuous(lambda x, t: reversion * (level - x), diffusion=lambda x, t: variance * x),
    )
    x, unit = np.arange(0.5, 1500) * 2e-4, variance * (1 - np.exp(-reversion)) / (4 * reversion)
    law = stats.ncx2(4 * reversion * level / variance, x * np.exp(-reversion) / unit, scale=unit)
    transition, prior = law.pdf(x[:, None]) * 2e-4, stats.gamma.pdf(x, 8, scale=0.005)
    answer = on_a_grid(
        x, prior, lambda m, _: transition @ m, lambda y: stats.t.pdf(y, 4, x, 0.004), y
    )
    return Problem(model, y, answer)


def drug():
    """Log clearance and volume of slow or fast metabolisers. A zero is under the assay's limit."""
    times, y = [0.5, 2, 6, 12], [4.4, 3.1, 0.9, 0]
    groups = [([1.0, 3.0], [0.06, 0.04]), ([1.8, 3.0], [0.04, 0.04])]

    def assay(y, x, t):
        level = math.log(100) - x[1] - math.exp(x[0] - x[1]) * t
        if y[0] == 0:
            return special.log_ndtr((math.log(0.3) - level) / 0.2)
        return -(((math.log(y[0]) - level) / 0.2) ** 2) / 2 - math.log(0.2 * y[0] * math.tau**0.5)

    model = Model(Mixture([0.7, 0.3], [Gaussian(*group) for group in groups]), Likelihood(assay))
    nodes = np.array(np.meshgrid(np.linspace(-1, 3.5, 451), np.linspace(1.5, 4.5, 301))).reshape(
        2, -1
    )
    slow, fast = (stats.multivariate_normal(*group).pdf(nodes.T) for group in groups)

    def likelihood(observation):
        t, y = observation
        law = stats.lognorm(0.2, scale=100 * np.exp(-nodes[1] - np.exp(nodes[0] - nodes[1]) * t))
        return law.pdf(y) if y else law.cdf(0.3)

    timed_observations = zip(times, y, strict=True)
    with np.errstate(all="ignore"):
        answer = on_a_grid(
            nodes, 0.7 * slow + 0.3 * fast, lambda m, _: m, likelihood, timed_observations
        )
    return Problem(model, y, answer, times)


MAKERS = {
    make.__name__: cache(make)
    for make in (
        *(counts, volatility, volatility_as_a_likelihood, clutter, scaled, terrain),
        *(epidemic, battery, population, interest_rate, drug),
    )
}


def misses(track, answer):
    """The errors of the last mean in σ, of its σ as a share, and of the log-likelihood."""
    return np.array(
        [
            abs((track.estimate[-1] - answer.mean) / answer.std).max(),
            abs(track.std[-1] / answer.std - 1).max(),
            abs(track.log_likelihood.sum() - answer.log_likelihood),
        ]
    )
