"""The paper's studies from end to end, with two runs each."""

import re

import pandas as pd
import pytest

from pipeline.cli import main
from pipeline.paper import reproduce
from pipeline.paper.chapters import CHAPTERS
from pipeline.paper.claims import CLAIMS
from pipeline.report.gallery import Gallery


@pytest.fixture
def figures(monkeypatch):
    """The figures of a report by name, which are made and not saved."""
    figures = {}

    def draw_without_saving(gallery, plot, *data, suffix="", **_):
        figures[gallery.prefix + plot.__name__ + suffix] = plot(*data)

    monkeypatch.setattr(Gallery, "draw", draw_without_saving)
    return figures


def test_the_command_measures_the_claims_about_the_filters_that_it_ran(tmp_path, figures):
    keys = ["filters=[bpf,iekf]", "runs=2", "bound=false", "exact=false", "executor=inline"]
    assert main(["reproduce", "--quick", "--out", str(tmp_path), *keys]) == 0

    claims = (tmp_path / "claims.md").read_text("utf-8")
    assert re.search(r"BPF's Ψ is about 0.2 % \| either \| Ψ of BPF \(%\): 0\.\d+ .*needs", claims)
    assert "spf1_paper was not run with 1000 particles | cannot tell" in claims
    assert "IEKF (not from the paper)" in (tmp_path / "report.html").read_text("utf-8")
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert set(summary["study"]) == set(CHAPTERS)
    assert set(summary.query("not from_paper")["filter"]) == {"iekf"}
    assert figures["orbit_anees"] and figures["projectile_sigma_10000"]


@pytest.mark.long
def test_every_claim_is_measured_and_every_figure_drawn(tmp_path, figures):
    out = tmp_path / "a folder, [odd]"
    page = reproduce(out, True, ["runs=2", "bound=false", "executor=inline"]).read_text("utf-8")

    claims = (out / "claims.md").read_text("utf-8")
    assert all(claim in claims for tests in CLAIMS.values() for claim in tests)
    assert all("needs" in row for row in claims.splitlines()[2:])
    assert "SPF-X (not from the paper)" in page
    assert "APF is not applicable" in page
    summary = pd.read_csv(out / "summary.csv")
    assert set(summary.query("not from_paper")["filter"]) == {"spfx", "iekf"}
    drawn = {name for name, figure in figures.items() if figure}
    assert drawn >= {"range_angle_densities", "range_only_particles", "orbit_scout_selection"}
    assert drawn >= {
        "projectile_sigma_10000",
        "bimodal_density_over_time",
        "bimodal_first_posteriors",
    }
