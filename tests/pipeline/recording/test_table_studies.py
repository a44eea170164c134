"""A study of an awkward table ends with the Kalman filter's estimates, or with one message."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

GAUGE = """
import spf

def scenario():
    drift = spf.Discrete(lambda x, t, dt: x, lambda t, dt: spf.Gaussian(cov=1e-5 * dt))
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=0.01), names=["depth"])
    return spf.Scenario(spf.Model(spf.Gaussian(2, 1), sensor, drift, names=["h"]), [0, 1800, 3600])
"""
STUDY = "run", "scenario.path=gauge.py", "filters=[ekf]", "runs=1", "executor=inline", "out=out"
DEPTHS = [2.4, 2.2, 2.7, 2.9, 2.6, 3.1]
STAMPS = pd.date_range("2025-10-26 01:30", periods=6, freq="30min", tz="Europe/Oslo")


@pytest.fixture
def study(spf):
    Path("gauge.py").write_text(GAUGE)
    return lambda *words, **how: spf(*STUDY, "report=false", "bound=false", *words, **how)


def kalman():
    mean, variance = 2.0, 1.0
    for depth in DEPTHS:
        gain = variance / (variance + 0.01)
        yield (mean := mean + gain * (depth - mean))
        variance = (1 - gain) * variance + 1e-5 * 1800


@pytest.mark.parametrize(
    ("times", "key"),
    [
        (STAMPS.strftime("%d.%m.%Y %H:%M"), "table.time_zone=Europe/Berlin"),
        (45956 + np.arange(6) / 48, "table.time_unit=excel"),
        (1_800_000 * np.arange(6), "table.time_unit=ms"),
    ],
)
def test_the_key_that_a_refusal_names_gives_the_right_estimates(study, times, key):
    pd.DataFrame({"time": times, "depth": DEPTHS}).to_csv("log.csv", index=False)
    assert key in study("data=log.csv", status=2).splitlines()[-1]
    study("data=log.csv", key, "exact=false")
    assert_allclose(pd.read_csv("out/estimates.csv")["h"], list(kalman()), rtol=1e-9)


def test_a_target_is_chosen_by_a_header_that_no_key_can_spell(study):
    well = pd.DataFrame({"time": 1800 * np.arange(6), "Well no.": "a", "depth": DEPTHS})
    other = well.assign(**{"Well no.": "b", "depth": well["depth"] + 20})
    pd.concat([well, other]).to_csv("log.csv", index=False)
    assert "table.where.2=a" in study("data=log.csv", status=2)
    study("data=log.csv", "table.where.2=a", "exact=false")
    assert_allclose(pd.read_csv("out/estimates.csv")["h"], list(kalman()), rtol=1e-9)


def test_a_formula_in_a_column_that_is_not_read_does_no_harm(study):
    frame = pd.DataFrame({"time": 1800 * np.arange(6), "depth": DEPTHS, "feet": "=B2/0.3048"})
    frame.to_excel("log.xlsx", index=False, engine="openpyxl")
    study("data=log.xlsx", "exact=false")
    assert_allclose(pd.read_csv("out/estimates.csv")["h"], list(kalman()), rtol=1e-9)


def test_the_exact_posterior_ends_on_steps_that_add_little_noise(study):
    pd.DataFrame({"time": 45956 + np.arange(6) / 48, "depth": DEPTHS}).to_csv("log.csv")
    study("data=log.csv", "table.time_unit=s", "table.origin=model", "exact=true")
    assert pd.read_csv("out/estimates.csv")["h"].iloc[-1] == pytest.approx(np.mean(DEPTHS), 1e-3)
