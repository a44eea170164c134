"""A random walk, measured directly."""

import spf


def scenario(noise=0.5):
    model = spf.Model(
        prior=spf.Gaussian([0.0], 1.0),
        dynamics=spf.Discrete(lambda x, t, dt: x[0], noise=spf.Gaussian(cov=0.1)),
        sensor=spf.Sensor(lambda x, t: x[0], noise=spf.Gaussian(cov=noise), names=["y"]),
        names=["x"],
    )
    return spf.Scenario(model, times=[1.0, 2.0, 3.0])
