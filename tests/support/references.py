"""Independent references, and every filter to hold to them."""

import numpy as np
import pandas as pd
import pytest
from paths import DATA
from scipy import stats

import spf

FILTERS = {
    name: getattr(spf, name)
    for name in spf.__all__
    if isinstance(getattr(spf, name), type) and spf.Filter in getattr(spf, name).__mro__[1:]
}
every_filter = pytest.mark.parametrize("name", FILTERS)


def build(name, particles=1000, **settings):
    kind = FILTERS[name]
    return kind(particles=particles, **settings) if hasattr(kind, "particles") else kind(**settings)


def run_unless_refused(refusing, name, model, observations, times=None, particles=20_000):
    """The track, or None from the filters in `refusing`, which must say that they do not apply."""
    filter = build(name, particles)
    if name not in refusing:
        return filter.run(model, observations, times, rng=1)
    with pytest.raises(spf.NotApplicable, match="needs"):
        filter.run(model, observations, times, rng=1)
    return None


def kalman(mean, cov, move, process_cov, sensor, sensor_cov, observations, times, start=0.0):
    """The textbook filter. `move` and `process_cov` are functions of dt."""
    mean, cov, rows = np.array(mean, dtype=float), np.array(cov, dtype=float), []
    for y, dt in zip(observations, np.diff(times, prepend=start), strict=True):
        if dt:
            mean, cov = move(dt) @ mean, move(dt) @ cov @ move(dt).T + process_cov(dt)
        present, log_likelihood, nis = ~np.isnan(y), 0.0, np.nan
        if present.any():
            h = sensor[present]
            innovation, innovation_cov = (
                y[present] - h @ mean,
                h @ cov @ h.T + sensor_cov[np.ix_(present, present)],
            )
            gain = cov @ h.T @ np.linalg.inv(innovation_cov)
            mean, cov = mean + gain @ innovation, cov - gain @ innovation_cov @ gain.T
            log_likelihood = stats.multivariate_normal(cov=innovation_cov).logpdf(innovation)
            nis = innovation @ np.linalg.solve(innovation_cov, innovation)
        rows.append((mean, cov, log_likelihood, nis))
    return [np.array(column) for column in zip(*rows, strict=True)]


def assert_close_to_kalman(track, reference, tolerance):
    """`tolerance` is in the reference's standard deviations."""
    mean, cov, log_likelihood, nis = reference
    std = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    std = np.where(std > 0, std, 1e-3)
    assert np.abs((track.estimate - mean) / std).max() < tolerance
    assert np.abs((track.covariance - cov) / std[:, None] / std[..., None]).max() < 2 * tolerance
    assert np.abs(track.log_likelihood - log_likelihood).max() < 2 * tolerance
    np.testing.assert_allclose(np.sqrt(track.nis), np.sqrt(nis), atol=2 * tolerance)


def measurement_function(model, time):
    """h(x) at one time, with all the sensors' components."""
    return model.measurement(np.zeros(model.sensors.size), time).function


def simulate(scenario, run):
    return scenario.realize(*(np.random.default_rng([run, stream]) for stream in range(3)))


def nile(table="nile"):
    path = DATA / "nile" / f"{table}.csv"
    if not path.exists():
        pytest.skip("the Nile data is not beside the checkout, in ../shared/data")
    return pd.read_csv(path)


def local_level(q=1469.1, r=15099.0):
    return spf.Model(
        spf.Gaussian(1000, 1e5),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=r)),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=q)),
        start=1871,
    )
