"""The paper's studies from end to end, with two runs each."""

import pandas as pd
import pytest

from pipeline.paper import reproduce
from pipeline.paper.claims import CLAIMS
from pipeline.report.gallery import Gallery


@pytest.mark.long
def test_every_claim_is_measured_and_every_figure_drawn(tmp_path, monkeypatch):
    figures = {}

    def draw_without_saving(gallery, plot, *data, suffix="", **_):
        figures[gallery.prefix + plot.__name__ + suffix] = plot(*data)

    monkeypatch.setattr(Gallery, "draw", draw_without_saving)
    out = tmp_path / "a folder, [odd]"
    page = reproduce(out, True, ["runs=2", "bound=false", "executor=inline"]).read_text("utf-8")

    claims = (out / "claims.md").read_text("utf-8")
    assert all(claim.text in claims for claim in CLAIMS)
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
