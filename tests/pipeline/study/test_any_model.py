"""Studies of models that not every filter can serve."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

MODELS = """
import math
import numpy as np
import spf
from scipy import special

unit = spf.Gaussian(cov=1)
echoes = spf.Mixture([0.9, 0.1], [unit, spf.Gaussian(3, 9)])
plain = spf.Sensor(lambda x, t: x, unit, names=["y"])
walk = spf.Discrete(lambda x, t, dt: 0.8 * x, spf.Gaussian(cov=0.1))

def poisson(y, x, t):
    return y[0] * x[0] - np.exp(x[0]) - special.gammaln(y[0] + 1)

KINDS = {
    "likelihood": (spf.Likelihood(poisson, lambda x, t, rng: rng.poisson(np.exp(x))), walk),
    "unsampled": (spf.Likelihood(poisson, names=["count"]), walk),
    "scale": (spf.Sensor(lambda x, t: x, unit, scale=lambda x, t: np.exp(x / 2)), walk),
    "mixture": (spf.Sensor(lambda x, t: x, echoes), walk),
    "diffusion": (plain, spf.Continuous(lambda x, t: -x, lambda x, t: 0.2 * (1 + x**2))),
    "simulator": (plain, spf.Simulator(lambda x, t, dt, rng: 0.8 * x + rng.laplace(0, 0.3))),
    "bessel": (spf.Sensor(lambda x, t: 5 * special.j0(x[0] + 1), unit), walk),
    "math": (spf.Sensor(lambda x, t: math.exp(x[0]), unit), walk),
}

def scenario(kind):
    return spf.Scenario(spf.Model(spf.Gaussian(0, 0.3), *KINDS[kind]), [1, 2, 3])
"""
REFUSING = {
    "likelihood": {"spf2", "iekf"},
    "scale": set(),
    "mixture": set(),
    "diffusion": set(),
    "simulator": {"iekf"},
    "bessel": set(),
    "math": {"spf2"},
}


def study(spf, kind, *more, status=0):
    Path("models.py").write_text(MODELS)
    return spf(
        *("run", "scenario.path=models.py", f"scenario.options.kind={kind}", "executor=inline"),
        *("filters=[spfx,spf2,bpf,iekf]", "runs=3", "out=out", "report=false", *more),
        status=status,
    )


@pytest.mark.parametrize("kind", REFUSING)
def test_the_study_goes_on_with_those_that_apply(spf, kind):
    printed = study(spf, kind, f"report={kind == 'likelihood'}")
    summary = pd.read_csv("out/summary.csv", index_col="filter")
    assert set(summary.index[~summary["applicable"]]) == REFUSING[kind]
    assert (summary.query("applicable")["finished"] == 3).all()
    assert printed.count("Note: `measure` cannot be traced") == (kind == "math")
    results = xr.load_dataset("out/results.nc").sel(filter="spfx")
    if kind != "simulator":
        assert (
            np.abs((results.estimate - results.posterior_mean) / results.posterior_std).max() < 0.1
        )


def test_a_likelihood_without_a_sampler_needs_data(spf):
    assert "sample=" in study(spf, "unsampled", status=2)
    Path("counts.csv").write_text("time,count\n1,0\n2,3\n")
    study(spf, "unsampled", "data=counts.csv")
    assert len(pd.read_csv("out/estimates.csv")) > 0


@pytest.mark.parametrize("line", ["import pipeline", "from pipeline import run", "import helper"])
def test_a_neighbour_named_pipeline_must_be_renamed(spf, line):
    Path("pipeline.py").write_text("run = 1")
    Path("helper.py").write_text("import pipeline")
    Path("mine.py").write_text(f"{line}\nfrom spf.scenarios import range_only as scenario")
    assert "pipeline.py: rename" in spf("run", "scenario.path=mine.py", "executor=inline", status=2)
