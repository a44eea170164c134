"""Standard problems of time series, whose hidden state is an autoregression."""

import numpy as np
import scipy

from spf.distributions.gaussian import Gaussian
from spf.models.dynamics import Discrete
from spf.models.model import Model
from spf.models.scenario import Scenario
from spf.models.sensor import Likelihood, Sensor
from spf.scenarios.parts import every


def _hidden(
    sensor: Sensor | Likelihood, mean: float, memory: float, std: float, name: str
) -> Scenario:
    model = Model(
        prior=Gaussian(mean, std**2 / (1 - memory**2)),
        dynamics=Discrete(lambda x, t, dt: mean + memory * (x - mean), Gaussian(cov=std**2)),
        sensor=sensor,
        names=[name],
    )
    return Scenario(model, every(1, 50))


def volatility() -> Scenario:
    """Returns whose log variance wanders, after Kim, Shephard and Chib (1998).

    Expect an RMSE of about 0.70.
    """
    sensor = Sensor(
        lambda x, t: 0.0, Gaussian(cov=1), scale=lambda x, t: np.exp(x / 2), names=["return"]
    )
    return _hidden(sensor, -1, 0.95, 0.4, "log_variance")


def counts() -> Scenario:
    """Poisson counts whose log rate wanders, after Chan and Ledolter (1995).

    Expect an RMSE of about 0.36.
    """
    sensor = Likelihood(
        lambda y, x, t: y[0] * x[0] - np.exp(x[0]) - scipy.special.gammaln(y[0] + 1),
        sample=lambda x, t, rng: [rng.poisson(np.exp(x[0]))],
        names=["count"],
    )
    return _hidden(sensor, 1, 0.9, 0.3, "log_rate")
