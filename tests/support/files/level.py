"""A random walk whose truth has Q = 0.1, whatever the filter's model says."""

import numpy as np

import spf


def model(q, drift):
    sensor = spf.Sensor(lambda x, t: x[-1], spf.Gaussian(cov=1.0))
    if not drift:
        dynamics = spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=q))
        return spf.Model(spf.Gaussian(0, 1), sensor, dynamics, names=["x"])
    dynamics = spf.Discrete(lambda x, t, dt: (x[0], x[1] + x[0]), spf.Gaussian(cov=[0, q]))
    return spf.Model(spf.Gaussian([0, 0], [0.01, 1]), sensor, dynamics, names=["drift", "x"])


def scenario(q=0.1, drift=False, true_drift=False, steps=20):
    times = np.arange(1, steps + 1)
    return spf.Scenario(model(q, drift), times, truth_model=model(0.1, true_drift))
