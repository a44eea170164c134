"""Verdicts follow from the results: each claim is judged on made-up studies that settle it."""

from types import SimpleNamespace

import numpy as np
import pytest
import synthetic
import xarray as xr

from pipeline.config.compose import Composer
from pipeline.metrics.intervals import Interval
from pipeline.metrics.scores import LostRule
from pipeline.paper import reproduce
from pipeline.paper.chapters import CHAPTERS
from pipeline.paper.evidence import Finding, weakest
from pipeline.paper.judge import as_markdown, judge
from pipeline.system.errors import UserError


def both(spf1, spf2):
    return {"spf1": spf1, "spf2": spf2, "spf1_paper": spf1, "spf2_paper": spf2}


def made_up(sigmas, psi=None, counts=(1000,), **options):
    data = synthetic.results(sigmas, counts=counts, **{"runs": 400, "steps": 1} | options)
    for name, value in (psi or {}).items():
        data["psi"].loc[name] *= value / 50
    return data


def as_the_paper_says():
    rivals = {"bpf": 40, "sis_ekf": 30, "sis_ukf": 20}
    psi = {"bpf": 0.2, "sis_ekf": 3, "sis_ukf": 12}
    tracking = {"bpf": 1, "apf": 1, "gpf": 1}
    projectile = made_up(
        tracking | both(1, 1), tracking | both(0.5, 50), (1000, 10000), runs=1000, steps=12
    )
    projectile["psi"][:3, ..., 4:8] *= 2
    projectile["std"].loc["apf"] *= 0.8
    for name in tracking:
        synthetic.lose(projectile, name, slice(11))
        synthetic.end(projectile, name, slice(12, 20))
    orbit = made_up({"bpf": 1, "spf2_paper": 1, "spf2_gpf": 1}, steps=18)
    orbit["scouted"].loc[{"step": [1, 2, 3, 7, 13]}] = 1
    synthetic.end(orbit, "bpf", slice(None))
    bimodal = made_up({"bpf": 9, "spf2": 5, "spf2_paper": 5}, counts=(50,))
    bimodal["posterior_mean"] = bimodal["truth"]
    bimodal["posterior_std"] = xr.full_like(bimodal["truth"], 8)
    return {
        "range_angle": made_up(rivals | both(0.725, 1), psi | both(20, 30)),
        "range_angle_10000": made_up(rivals, psi, (10000,)),
        "range_only": made_up(rivals | both(0.725, 1), psi | both(5, 30)),
        "projectile": projectile,
        "orbit": orbit,
        "bimodal": bimodal,
    }


def verdicts(results):
    table = judge({k: SimpleNamespace(results=v, lost_rule=LostRule()) for k, v in results.items()})
    return table.set_index(["The paper says", "SPF run with"])


def test_every_claim_holds_of_results_that_are_as_the_paper_says():
    results = as_the_paper_says()
    for name, data in results.items():  # so the real studies run all that the claims need
        (job,) = Composer().jobs(CHAPTERS[name].overrides)
        assert set(data["filter"].values) <= job.config.filters.keys()
        assert set(data["particles"].values) <= set(job.config.particles)
    table = verdicts(results)
    assert set(table["Verdict"]) == {"holds"}, table.query("Verdict != 'holds'").to_dict("index")
    assert as_markdown(table).count("\n") == len(table) + 2


def test_verdicts_follow_the_results_of_each_variant():
    results = as_the_paper_says()
    synthetic.lose(results["orbit"], "spf2_paper", slice(200))
    results["orbit"]["scouted"].loc[{"filter": "spf2_gpf", "step": 7, "run": slice(39)}] = 0
    results["bimodal"]["std"].loc["spf2_paper"] = 1
    results["range_angle_10000"] = results["range_angle"]
    table = verdicts(results)["Verdict"]
    assert table[table != "holds"].to_dict() == {
        ("BPF's Ψ is about 0.2 %", "either"): "cannot tell",
        ("SPF-2 with the GPF switch is consistent", "as published"): "does not hold",
        ("Its error spikes in one run of 200", "as published"): "does not hold",
        ("Scouts are chosen at steps 1, 2, 3, 7 and 13", "defaults"): "cannot tell",
        (
            "SPF-2 keeps both modes, and weighs them better than BPF",
            "as published",
        ): "does not hold",
    }


@pytest.mark.parametrize(
    ("found", "verdict"),
    [
        ((1.0, 0.9, 1.1), "holds"),
        ((1.2, 1.1, 1.3), "cannot tell"),
        ((1.3, 1.2, 1.4), "cannot tell"),
        ((1.4, 1.3, 1.5), "does not hold"),
        ((1.0, np.nan, np.nan), "cannot tell"),
        ((np.inf, np.nan, np.nan), "does not hold"),
    ],
)
def test_the_whole_interval_decides(found, verdict):
    parts = [Finding("sound", Interval(1, 1, 1)), Finding("ANEES", Interval(*found), 0.8, 1.25)]
    assert weakest(parts).outcome == verdict


def test_an_override_that_would_change_the_subject_is_refused(tmp_path):
    with pytest.raises(UserError, match="scenario=orbit"):
        reproduce(tmp_path, True, ["scenario=orbit"])
