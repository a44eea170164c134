"""More long problems, with faint or no process noise, constants among the states, or sparse data.

Those in `HELD_OUT` played no part in SPF-X's design, nor in the choice of its constants.
long_runs.py scores them.
"""

import numpy as np
import scipy.special
import scipy.stats
from other_problems import scored, stepping

from spf import Continuous, Discrete, Gaussian, Likelihood, Model, Scenario, Sensor, Simulator
from spf.scenarios.chaos import LORENZ63_START, lorenz63_rate, lorenz96_rate, on_the_attractor

ON_THE_ATTRACTOR = Gaussian(LORENZ63_START, 2)


def poisson(rate):
    """The likelihood of one count whose mean is rate(x)."""
    return Likelihood(
        lambda y, x, t: y[0] * np.log(rate(x)) - rate(x) - scipy.special.gammaln(y[0] + 1),
        sample=lambda x, t, rng: [rng.poisson(rate(x))],
        names=["count"],
    )


def dead_reckoning():
    """A heading that is 40° off bends a small cloud, by steps that are each nearly linear."""

    def move(x, t, dt):
        return x[0] + dt * np.cos(x[2]), x[1] + dt * np.sin(x[2]), x[2] + 0.1 * dt

    prior, dynamics = Gaussian([0, 0, 0], [0.04, 0.04, 0.5]), Discrete(move, Gaussian(cov=1e-7))
    model = Model(prior, Sensor(lambda x, t: x[0], Gaussian(cov=0.01)), dynamics, angles=[2])
    steps = np.arange(1, 1501)
    return Scenario(model, 0.02 * steps, available=steps % 150 == 0, groups={"scored": [0, 1]})


def counted_chaos():
    """Lorenz-63 without noise, seen through counts."""
    sensor = poisson(lambda x: 20 * np.exp(x[0] / 10))
    model = Model(ON_THE_ATTRACTOR, sensor, Discrete(stepping(lorenz63_rate, 2)))
    return scored(model, 400, 0.1, range(3))


def diffusing_chaos():
    """Lorenz-63 in continuous time, with a faint diffusion."""
    dynamics = Continuous(lambda x, t: lorenz63_rate(x), diffusion=1e-3)
    model = Model(ON_THE_ATTRACTOR, Sensor(lambda x, t: x[:2], Gaussian(cov=2)), dynamics)
    return scored(model, 100, 0.2, range(3))


def outliers_in_chaos():
    """Lorenz-63 without noise, and a sensor with heavy tails."""
    sensor = Sensor(lambda x, t: x[0], scipy.stats.t(3))
    model = Model(ON_THE_ATTRACTOR, sensor, Discrete(stepping(lorenz63_rate, 2)))
    return scored(model, 400, 0.1, range(3))


def simulated_constants():
    """An autoregression that can only be simulated, with its mean and its memory unknown."""

    def move(x, t, dt, rng):
        level, mean, memory = x
        return mean + np.tanh(memory) * (level - mean) + rng.normal(0, 0.3, level.shape), *x[1:]

    sensor = Sensor(lambda x, t: x[0], Gaussian(cov=0.1))
    model = Model(Gaussian([0, 0, 1], [1, 1, 0.2]), sensor, Simulator(move, batched=True))
    return scored(model, 500, states=[1, 2])


def slow_pendulum():
    """A pendulum of unknown length, whose sine is read about once a swing."""

    def rate(x):
        return np.stack([x[1], -np.exp(x[2]) * np.sin(x[0]), 0 * x[2]])

    sensor = Sensor(lambda x, t: np.sin(x[0]), Gaussian(cov=0.01))
    model = Model(Gaussian([1, 0, 0], [0.05, 0.05, 0.02]), sensor, Discrete(stepping(rate, 12)))
    return scored(model, 200, 4.3)


def rossler():
    """Rössler (1976), with one state measured and no noise."""

    def rate(x):
        return np.stack([-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)])

    sensor = Sensor(lambda x, t: x[0], Gaussian(cov=1))
    model = Model(Gaussian([-6, 0, 0.02], [1, 1, 1e-5]), sensor, Discrete(stepping(rate, 15)))
    return scored(model, 400, 1.5, range(3))


def noiseless_ikeda():
    """Ikeda's laser map without noise, and with its gain unknown."""

    def move(s, t, dt):
        turn = 0.4 - 6 / (1 + s[0] ** 2 + s[1] ** 2)
        sin, cos = np.sin(turn), np.cos(turn)
        return 1 + s[2] * (s[0] * cos - s[1] * sin), s[2] * (s[0] * sin + s[1] * cos), s[2]

    prior = Gaussian([0.5, -0.3, 0.87], [0.02, 0.02, 1e-4])
    return scored(Model(prior, Sensor(lambda x, t: x[0], Gaussian(cov=0.02)), Discrete(move)), 500)


def unknown_forcing():
    """Lorenz-96 on eight sites, with faint noise and its forcing unknown."""

    def rate(x):
        return np.concatenate([lorenz96_rate(x[:8]) + x[8] - 8, 0 * x[8:]])

    prior = Gaussian([*on_the_attractor(8), 8], 0.5)
    dynamics = Discrete(stepping(rate, 2), Gaussian(cov=[1e-5] * 8 + [0]))
    model = Model(prior, Sensor(lambda x, t: x[:8:2], Gaussian(cov=0.5)), dynamics)
    return scored(model, 400, 0.1, range(8))


def predators():
    """Lotka and Volterra's logarithms of prey and predators, with two rates unknown."""

    def rate(x):
        return np.stack([x[2] - np.exp(x[1]), np.exp(x[0]) - x[3], 0 * x[2], 0 * x[3]])

    prior = Gaussian([0.7, 0, 1, 1], [0.1, 0.1, 0.02, 0.02])
    sensor = Sensor(lambda x, t: np.exp(x[0]), Gaussian(cov=0.1))
    return scored(Model(prior, sensor, Discrete(stepping(rate, 8))), 300, 2.0)


def kepler():
    """A plane orbit about an unknown mass, with a bearing from a fixed place now and then."""

    def rate(x):
        pull = -x[4] / np.hypot(x[0], x[1]) ** 3
        return np.stack([x[2], x[3], pull * x[0], pull * x[1], 0 * x[4]])

    prior = Gaussian([1, 0, 0, 1.05, 1], np.square([0.02, 0.02, 0.02, 0.02, 0.02]))
    sensor = Sensor(lambda x, t: np.arctan2(x[1], x[0] - 0.3), Gaussian(cov=1e-4), angles=[0])
    steps = np.arange(1, 1001)
    model = Model(prior, sensor, Discrete(stepping(rate, 2)))
    return Scenario(model, 0.3 * steps, available=steps % 17 == 0, groups={"scored": [0, 1]})


def endemic():
    """A seasonal disease whose rate of infection is unknown, seen through weekly counts."""

    def move(x, t, dt):
        force = np.exp(x[2]) * (1 + 0.1 * np.sin(t / 8.3))
        susceptible, infected = np.exp(x[0]), np.exp(x[1])
        gain = 0.01 * (1 - susceptible) / susceptible - force * infected
        return x[0] + gain, x[1] + force * susceptible - 0.5, x[2]

    prior, faint = Gaussian([-0.9, -4.5, 0.2], [0.01, 0.2, 0.01]), Gaussian(cov=[1e-7, 1e-5, 0])
    model = Model(prior, poisson(lambda x: 2000 * np.exp(x[1])), Discrete(move, faint))
    return scored(model, 500)


def circling_beacon():
    """Ranges alone to a slow drifter, which stays on a ring until the beacon starts to move."""

    def distance(x, t):
        return np.hypot(x[0] - 3 * (t / 600) ** 3, x[1] - (t / 600) ** 5)

    dynamics = Discrete(lambda x, t, dt: x, Gaussian(cov=1e-6))
    return scored(Model(Gaussian([2, 1], 4), Sensor(distance, Gaussian(cov=0.01)), dynamics), 600)


def double_pendulum():
    """Two equal links without friction, of which the lower one's tip is watched from the side."""

    def rate(x):
        upper, lower, upper_rate, lower_rate = x
        sin, cos = np.sin(upper - lower), np.cos(upper - lower)
        first = -sin * lower_rate**2 - 2 * np.sin(upper)
        second = sin * upper_rate**2 - np.sin(lower)
        turns = (first - cos * second) / (2 - cos**2), (2 * second - cos * first) / (2 - cos**2)
        return np.stack([upper_rate, lower_rate, *turns])

    sensor = Sensor(lambda x, t: np.sin(x[0]) + np.sin(x[1]), Gaussian(cov=0.01))
    prior, dynamics = Gaussian([1.3, 1.3, 0, 0], 0.01), Discrete(stepping(rate, 4))
    return scored(Model(prior, sensor, dynamics, angles=[0, 1]), 400, 0.4, [2, 3])


def forced_duffing():
    """Duffing's two wells under a periodic force, with the damping unknown and faint noise."""

    def move(x, t, dt):
        def rate(s):
            return np.stack(
                [s[1], s[0] - s[0] ** 3 - s[2] * s[1] + 0.3 * np.cos(s[3]), 0 * s[2], 1 + 0 * s[3]]
            )

        return stepping(rate, 8)(np.stack([*x, t + 0 * x[0]]), t, dt)[:3]

    prior, faint = Gaussian([1, 0, 0.2], [0.05, 0.05, 1e-3]), Gaussian(cov=[0, 1e-6, 0])
    sensor = Sensor(lambda x, t: x[0], Gaussian(cov=0.04))
    return scored(Model(prior, sensor, Discrete(move, faint)), 400, 1.5)


def biased_gyro():
    """A vehicle with an unknown gyro bias and speed, and a range to one beacon now and then."""

    def drive(x, t, dt):
        turn = 0.1 * np.sin(t / 15) + x[3]
        return (
            x[0] + dt * x[4] * np.cos(x[2]),
            x[1] + dt * x[4] * np.sin(x[2]),
            x[2] + dt * turn,
            *x[3:],
        )

    prior = Gaussian([0, 0, 0, 0.02, 1], [1, 1, 0.1, 1e-4, 0.01])
    dynamics = Discrete(drive, Gaussian(cov=[1e-6, 1e-6, 1e-7, 0, 0]))
    sensor = Sensor(lambda x, t: np.hypot(x[0] - 20, x[1] - 30), Gaussian(cov=0.25))
    steps, model = np.arange(1, 1501), Model(prior, sensor, dynamics, angles=[2])
    return Scenario(model, 0.2 * steps, available=steps % 25 == 0, groups={"scored": [0, 1]})


def spiking_neuron():
    """FitzHugh and Nagumo's neuron with its three constants unknown, and its voltage measured."""

    def rate(x):
        voltage, recovery, a, b, c = x
        changes = c * (voltage - voltage**3 / 3 + recovery), -(voltage - a + b * recovery) / c
        return np.stack([*changes, *(0 * x[2:])])

    prior = Gaussian([-1, 1, 0.2, 0.2, 3], [0.1, 0.1, 0.01, 0.01, 0.09])
    sensor = Sensor(lambda x, t: x[0], Gaussian(cov=0.25))
    return scored(Model(prior, sensor, Discrete(stepping(rate, 8))), 400, 0.8)


def squared_sites():
    """Lorenz-96 on sixteen sites without noise, with every other site seen through a square."""
    sensor = Sensor(lambda x, t: x[::2] + 0.05 * x[::2] ** 2, Gaussian(cov=1))
    model = Model(
        Gaussian(on_the_attractor(16), 0.01), sensor, Discrete(stepping(lorenz96_rate, 2))
    )
    return scored(model, 400, 0.1, range(16))


HELD_OUT = [double_pendulum, forced_duffing, biased_gyro, spiking_neuron, squared_sites]
ALL = [
    *(dead_reckoning, counted_chaos, diffusing_chaos, outliers_in_chaos, simulated_constants),
    *(slow_pendulum, rossler, noiseless_ikeda, unknown_forcing, predators, kepler, endemic),
    *(circling_beacon, *HELD_OUT),
]
