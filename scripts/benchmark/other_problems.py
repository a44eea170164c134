"""Further short problems from the literature.

Each is after the work that it names in kind, with parameters of its own. benchmarks.py scores them.
"""

import numpy as np
import scipy.stats

from spf import Continuous, Discrete, Gaussian, Mixture, Model, Scenario, Sensor
from spf.scenarios.parts import constant_velocity, runge_kutta, white_acceleration_noise


def stepping(rate, substeps):
    return lambda x, t, dt: runge_kutta(rate, x, dt, substeps)


def scored(model, steps, dt=1.0, states=(0, 1)):
    return Scenario(model, dt * np.arange(1, steps + 1), groups={"scored": list(states)})


def falling_body():
    """Athans, Wishner and Bertolini (1968): unknown drag, range alone, and no process noise."""

    def rate(x):
        return np.stack([-x[1], -np.exp(x[2] - x[0] / 2e4) * x[1] ** 2, 0 * x[2]])

    prior = Gaussian([3e5, 2e4, -7], [1e6, 4e6, 1])
    sensor = Sensor(lambda x, t: np.hypot(1e5, x[0] - 1e5), Gaussian(cov=1e4))
    return scored(Model(prior, sensor, Discrete(stepping(rate, 8))), 30, states=[0])


def ikeda():
    """Ikeda's laser map, with one coordinate seen."""

    def move(s, t, dt):
        turn = 0.4 - 6 / (1 + s[0] ** 2 + s[1] ** 2)
        sin, cos = np.sin(turn), np.cos(turn)
        return 1 + 0.9 * (s[0] * cos - s[1] * sin), 0.9 * (s[0] * sin + s[1] * cos)

    sensor = Sensor(lambda x, t: x[0], Gaussian(cov=0.04))
    return scored(Model(Gaussian([0.5, -0.3], 0.1), sensor, Discrete(move, Gaussian(cov=1e-4))), 40)


def kidnapped_robot():
    """Thrun, Burgard and Fox (2005): an unknown heading, noisy controls, and ranges in turn."""

    def drive(x, t, dt, v):
        speed = 1 + v[0]
        return x[0] + speed * np.cos(x[2]), x[1] + speed * np.sin(x[2]), x[2] + 0.1 + v[1]

    def distance(x, t):
        east, north = [(12, 0), (-4, 15)][int(t) // 8 % 2]
        return np.hypot(x[0] - east, x[1] - north)

    dynamics = Discrete(drive, Gaussian(cov=[0.01, 4e-4]), additive=False)
    prior, sensor = Gaussian([0, 0, 0], [4, 4, 2.5]), Sensor(distance, Gaussian(cov=0.04))
    return scored(Model(prior, sensor, dynamics, angles=[2]), 32)


def time_differences():
    """Gustafsson and Gunnarsson (2005): two differences of range, with late echoes."""

    def differences(x, t):
        first, *others = (np.hypot(x[0] - a, x[1] - b) for a, b in [(0, 0), (900, 0), (0, 700)])
        return [other - first for other in others]

    echoes = Mixture([0.8, 0.2], [Gaussian(cov=25.0), Gaussian(60.0, 900.0)])
    prior = Gaussian([1200, 900, -8, 3], np.square([400, 400, 4, 4]))
    dynamics = Discrete(constant_velocity, white_acceleration_noise(0.05, 1.0))
    return scored(Model(prior, Sensor(differences, [echoes] * 2), dynamics), 30)


def doppler():
    """Ristic and Farina (2013): rates of range alone, from three receivers."""

    def rates(x, t):
        offsets = [(x[0] - a, x[1] - b) for a, b in [(-2e3, 0), (2e3, 0), (0, -3e3)]]
        return [(a * x[2] + b * x[3]) / np.hypot(a, b) for a, b in offsets]

    prior = Gaussian([0, 3000, 60, -20], np.square([700, 700, 15, 15]))
    dynamics = Discrete(constant_velocity, white_acceleration_noise(0.02, 2.0))
    return scored(Model(prior, Sensor(rates, Gaussian(cov=0.25)), dynamics), 30, 2.0)


def van_der_pol():
    """Kandepu, Foss and Imsland (2008): its damping is unknown, and the noise is Laplace's."""

    def rate(x):
        return np.stack([x[1], np.exp(x[2]) * (1 - x[0] ** 2) * x[1] - x[0], 0 * x[2]])

    dynamics = Discrete(stepping(rate, 4), Gaussian(cov=[1e-3, 1e-2, 0]))
    sensor = Sensor(lambda x, t: x[0], scipy.stats.laplace(scale=0.3))
    return scored(Model(Gaussian([1, 0, 0], [1, 1, 0.2]), sensor, dynamics), 40, 0.4)


def pendulum():
    """Särkkä (2013): the sine of the angle, from a poorly known start, in continuous time."""
    dynamics = Continuous(lambda x, t: (x[1], -9.81 * np.sin(x[0])), diffusion=[0, 0.01])
    sensor = Sensor(lambda x, t: np.sin(x[0]), Gaussian(cov=0.1))
    return scored(Model(Gaussian([1.2, 0], [0.4, 1]), sensor, dynamics), 40, 0.1, [0])


def manoeuvres():
    """Roth, Özkan and Gustafsson (2013): heavy tails in the accelerations and in the sensor."""

    def move(x, t, dt, v):
        return x[0] + x[2] + v[0] / 2, x[1] + x[3] + v[1] / 2, x[2] + v[0], x[3] + v[1]

    dynamics = Discrete(move, [scipy.stats.t(3, scale=0.5)] * 2, additive=False)
    sensor = Sensor(lambda x, t: x[:2], scipy.stats.t(3, scale=5))
    return scored(Model(Gaussian([0, 0, 10, 0], [100, 100, 4, 4]), sensor, dynamics), 40)


def signal_strength():
    """Patwari and others (2005): a source at rest and its power, heard from a passing receiver."""

    def level(x, t):
        return x[2] - 10 * np.log10((x[0] - 4 * t) ** 2 + (x[1] - 0.05 * t * t) ** 2 + 25)

    return scored(Model(Gaussian([60, 0, 0], [900, 900, 25]), Sensor(level, Gaussian(cov=1))), 30)


def angles_in_space():
    """Mallick and others (2012): azimuth and elevation from a weaving observer, in six states."""

    def angles(x, t):
        east, north, up = x[0] - 150 * t, x[1] - 1500 * np.sin(t / 12), x[2] - 3000
        return np.arctan2(north, east), np.arctan2(up, np.hypot(east, north))

    def move(x, t, dt):
        return *(x[:3] + dt * x[3:]), *x[3:]

    noise = Gaussian(cov=0.01 * np.kron([[8 / 3, 2], [2, 2]], np.eye(3)))
    prior = Gaussian([2e4, 1e4, 5e3, -100, 0, 0], np.square([6e3, 6e3, 1e3, 40, 40, 5]))
    sensor = Sensor(angles, Gaussian(cov=0.005**2), angles=[0])
    return scored(Model(prior, sensor, Discrete(move, noise)), 30, 2.0, [0, 1, 2])


def quantised():
    """Karlsson and Gustafsson (2005): ranges that are read in coarse steps."""

    def ranges(x, t):
        return [50 * np.floor(np.hypot(x[0] - a, x[1]) / 50) for a in (-300, 300)]

    prior = Gaussian([0, 500, 8, -3], np.square([80, 80, 3, 3]))
    dynamics = Discrete(constant_velocity, white_acceleration_noise(0.2, 1.0))
    return scored(Model(prior, Sensor(ranges, Gaussian(cov=9.0)), dynamics), 30)


def kuramoto_sivashinsky():
    """Jardak, Navon and Zupanski (2010): 16 points, every other one seen through a square."""
    ring = np.arange(16)

    def rate(u):
        far_left, left, right, far_right = (u[(ring + k) % 16] for k in (-2, -1, 1, 2))
        second, fourth = left - 2 * u + right, far_left - 4 * (left + right) + 6 * u + far_right
        return -(left + u + right) * (right - left) / 8.4 - second / 1.4**2 - fourth / 1.4**4

    sensor = Sensor(lambda x, t: x[::2] + 0.3 * x[::2] ** 2, Gaussian(cov=0.1))
    dynamics = Discrete(stepping(rate, 3), Gaussian(cov=0.003))
    return scored(
        Model(Gaussian(np.sin(ring * np.pi / 4), 0.2), sensor, dynamics), 20, 1.0, range(16)
    )


ALL = [
    *(falling_body, ikeda, kidnapped_robot, time_differences, doppler, van_der_pol, pendulum),
    *(manoeuvres, signal_strength, angles_in_space, quantised, kuramoto_sivashinsky),
]
