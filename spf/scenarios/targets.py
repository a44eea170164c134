"""Standard problems of target tracking."""

from typing import Any

import numpy as np
import scipy

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Sensor
from spf.scenarios.parts import (
    PLANE,
    constant_velocity,
    even_times,
    planar_groups,
    runge_kutta,
    turn,
    white_acceleration_noise,
)
from spf.scenarios.static import bearing, radar

GRAVITY = 9.81


def fly(x: Any, t: float, dt: float) -> Any:
    return x[0] + dt * x[2], x[1] + dt * x[3] - GRAVITY * dt**2 / 2, x[2], x[3] - GRAVITY * dt


def projectile() -> Scenario:
    """Range and bearing at 5 Hz, far sharper than the process noise.

    A ball flies in gusty wind (Servadio, 2024). With its position p and velocity v in the plane,
    and g = (0, −9.81) m/s²,

        p′ = p + dt v + dt² g / 2 + N(0, 5·10⁻⁴ I)        v′ = v + dt g + N(0, 2.5·10⁻³ I)

    A radar at the origin measures range and bearing, with variances of 10⁻⁵ m² and 10⁻⁶ rad². There
    are 12 steps.
    """
    model = Model(
        prior=Gaussian([0, 0, 1, 12], 0.01),
        dynamics=Discrete(fly, noise=Gaussian(cov=[5e-4, 5e-4, 2.5e-3, 2.5e-3])),
        sensor=Sensor(radar, Gaussian(cov=[1e-5, 1e-6]), angles=[1], names=["range", "bearing"]),
        names=PLANE,
    )
    return Scenario(model, np.arange(1, 13) / 5, groups=planar_groups())


def bearings_only() -> Scenario:
    """A target passes close by a sensor of bearings, after Gordon, Salmond and Smith (1993).

    With its position p and velocity v in the plane, and an acceleration a ~ N(0, 0.001² I),

        p′ = p + v + a / 2        v′ = v + a        y = atan2(p₂, p₁) + N(0, 0.005²)

    The process noise has rank 2, for four states. There are 24 steps. Expect a position RMSE of
    about 0.175 after the first third of them.
    """
    noise_factor = 0.001 * np.vstack(
        [np.eye(2) / 2, np.eye(2)]
    )  # a steady acceleration over one step
    model = Model(
        prior=Gaussian([0, 0.4, 0, -0.05], np.square([0.5, 0.3, 0.005, 0.01])),
        dynamics=Discrete(constant_velocity, Gaussian(cov=noise_factor @ noise_factor.T)),
        sensor=Sensor(bearing, Gaussian(cov=0.005**2), angles=[0], names=["bearing"]),
        names=PLANE,
    )
    return Scenario(model, even_times(1, 24), groups=planar_groups("", ""))


def range_mirror() -> Scenario:
    """Ranges alone leave a mirror image until the observer turns, after Ristic et al. (2002).

    A target at p moves at a nearly constant velocity, under white acceleration of 10⁻⁴ m²/s³:

        y = |p − observer(t)| + N(0, (10 m)²)

    The observer goes along x at 10 m/s for 180 s, and then along y. There are 30 steps of 10 s.
    Expect a position RMSE of about 900 m after the first third of them.
    """

    def measure(x: Any, t: float) -> Any:
        observer = 10 * min(t, 180), 10 * max(t - 180, 0)
        return np.hypot(x[0] - observer[0], x[1] - observer[1])

    model = Model(
        prior=Gaussian([1000, 0, 0, 0], np.square([1000, 1500, 0.5, 0.5])),
        dynamics=Discrete(constant_velocity, white_acceleration_noise(1e-4, 10)),
        sensor=Sensor(measure, Gaussian(cov=10**2), names=["range"]),
        names=PLANE,
    )
    return Scenario(model, even_times(10, 30), groups=planar_groups())


def glint() -> Scenario:
    """A radar whose noise has the heavy tails of Student's t with 2 degrees, after Wu (1993).

    A target at p moves at a nearly constant velocity, under white acceleration of 1 m²/s³:

        range = |p| + 20 m × t₂        bearing = atan2(p₂, p₁) + 0.005 × t₂

    Each t₂ is a draw of Student's t, which has no finite variance. There are 30 steps of 1 s.
    Expect a position RMSE of about 23 m after the first third of them.
    """
    noise = [scipy.stats.t(2, scale=scale) for scale in (20, 0.005)]
    model = Model(
        prior=Gaussian([5000, 3000, -100, 20], np.square([200, 200, 20, 20])),
        dynamics=Discrete(constant_velocity, white_acceleration_noise(1, 1)),
        sensor=Sensor(radar, noise, angles=[1], names=["range", "bearing"]),
        names=PLANE,
    )
    return Scenario(model, even_times(1, 30), groups=planar_groups())


def _coordinated_turn(state: Any, t: float, dt: float) -> Any:
    return *turn(state, state[4], dt), state[4]


def coordinated_turn() -> Scenario:
    """An aircraft turns at an unknown rate, after Arasaratnam and Haykin (2009).

    The state is its position p and velocity v in the plane, and its rate of turn ω:

        dp/dt = v        dv/dt = ω (−v₂, v₁)        ω′ = ω + N(0, 1.75·10⁻⁴)

    White acceleration of 0.1 m²/s³ is added. A radar at the origin measures range and bearing, with
    variances of 100 m² and 10⁻⁵ rad². There are 40 steps of 1 s. Expect a position RMSE of about 17
    m after the first third of them.
    """
    noise = scipy.linalg.block_diag(white_acceleration_noise(0.1, 1).cov, 1.75e-4)
    model = Model(
        prior=Gaussian([1000, 1000, 300, 0, np.deg2rad(-3)], [100, 100, 10, 10, 1e-4]),
        dynamics=Discrete(_coordinated_turn, Gaussian(cov=noise)),
        sensor=Sensor(radar, Gaussian(cov=[100, 1e-5]), angles=[1], names=["range", "bearing"]),
        names=[*PLANE, "turn"],
    )
    return Scenario(
        model, even_times(1, 40), groups=planar_groups() | {"turn": (["turn"], "rad/s")}
    )


EARTH_RADIUS, EARTH_MU = 6374, 3.986e5  # km, and km³/s²
SCALE_HEIGHT, BALLISTIC = 13.406, 0.59783


def _reentry_rate(state: Any) -> Any:
    position, velocity, log_drag = state[:2], state[2:4], state[4]
    radius = np.hypot(*position)
    drag = BALLISTIC * np.exp(log_drag + (EARTH_RADIUS - radius) / SCALE_HEIGHT)
    acceleration = -drag * np.hypot(*velocity) * velocity - EARTH_MU / radius**3 * position
    return np.stack([*velocity, *acceleration, 0 * log_drag])


def reentry() -> Scenario:
    """A body of unknown drag enters the atmosphere, after Julier and Uhlmann (2004).

    The state is its position p and velocity v in the plane, in km and km/s, and a constant d that
    is the logarithm of a factor on its drag. With the Earth's radius R,

        dv/dt = −0.59783 exp(d + (R − |p|) / 13.406) |v| v − μ p / |p|³

    Noise is added to the velocity alone. A radar on the ground measures range to 1 m and bearing to
    17 mrad. There are 40 steps of 2 s. Expect a position RMSE of about 0.36 km after the first
    third of them.
    """
    variance = 2 * 2.4064e-5
    model = Model(
        prior=Gaussian([6500.4, 349.14, -1.8093, -6.7967, 0], [1e-6, 1e-6, 1e-6, 1e-6, 1]),
        dynamics=Discrete(
            lambda x, t, dt: runge_kutta(_reentry_rate, x, dt),
            Gaussian(cov=[0, 0, variance, variance, 0]),
        ),
        sensor=Sensor(
            lambda x, t: radar((x[0] - EARTH_RADIUS, x[1]), t),
            Gaussian(cov=[0.001**2, 0.017**2]),
            angles=[1],
            names=["range", "bearing"],
        ),
        names=[*PLANE, "drag"],
    )
    return Scenario(
        model, even_times(2, 40), groups=planar_groups("km", "km/s") | {"drag": ["drag"]}
    )
