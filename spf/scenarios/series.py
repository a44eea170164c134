"""Scalar time series."""

from typing import Any

import numpy as np
import scipy

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Likelihood, Sensor
from spf.scenarios.parts import even_times


def grow(x: Any, t: float, dt: float) -> Any:
    return x[0] / 2 + 25 * x[0] / (1 + x[0] ** 2) + 8 * np.cos(1.2 * t)


def square(x: Any, t: float) -> Any:
    return x[0] ** 2 / 20


def bimodal() -> Scenario:
    """A sensor that cannot see the state's sign, so that the posterior has two modes.

    This is the nonstationary growth model, as in Arulampalam et al. (2002) and Servadio (2024):

        x′ = x / 2 + 25 x / (1 + x²) + 8 cos(1.2 t) + N(0, 10)        y = x² / 20 + N(0, 1)

    The prior is N(0, 5) at t = 0, and there are 100 steps.
    """
    model = Model(
        prior=Gaussian(0, 5),
        dynamics=Discrete(grow, noise=Gaussian(cov=10)),
        sensor=Sensor(square, Gaussian(cov=1), names=["y"]),
        names=["x"],
    )
    return Scenario(model, np.arange(1, 101))


def _autoregression(
    sensor: Sensor | Likelihood, mean: float, correlation: float, std: float, name: str
) -> Scenario:
    """A scenario whose state is a first-order autoregression, started in its stationary law."""
    model = Model(
        prior=Gaussian(mean, std**2 / (1 - correlation**2)),
        dynamics=Discrete(lambda x, t, dt: mean + correlation * (x - mean), Gaussian(cov=std**2)),
        sensor=sensor,
        names=[name],
    )
    return Scenario(model, even_times(1, 50))


def volatility() -> Scenario:
    """Returns whose log variance wanders, after Kim, Shephard and Chib (1998).

        x′ = −1 + 0.95 (x + 1) + N(0, 0.4²)        y = exp(x / 2) N(0, 1)

    The prior is the stationary law, and there are 50 steps. The state sets only the noise's scale,
    so a Kalman filter learns nothing. Expect an RMSE of about 0.70.
    """
    sensor = Sensor(
        lambda x, t: 0.0, Gaussian(cov=1), scale=lambda x, t: np.exp(x / 2), names=["return"]
    )
    return _autoregression(sensor, -1, 0.95, 0.4, "log_variance")


def counts() -> Scenario:
    """Poisson counts whose log rate wanders, after Chan and Ledolter (1995).

        x′ = 1 + 0.9 (x − 1) + N(0, 0.3²)        y ~ Poisson(exp x)

    The prior is the stationary law, and there are 50 steps. Expect an RMSE of about 0.36.
    """
    sensor = Likelihood(
        lambda y, x, t: y[0] * x[0] - np.exp(x[0]) - scipy.special.gammaln(y[0] + 1),
        sample=lambda x, t, rng: [rng.poisson(np.exp(x[0]))],
        names=["count"],
    )
    return _autoregression(sensor, 1, 0.9, 0.3, "log_rate")
