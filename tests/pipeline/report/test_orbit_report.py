"""The section that the orbit's extension adds to a report."""

from itertools import count

import pytest
from campaigns import lageos, rewritten, shared

import spf
from pipeline.metrics.scored import ScoredStudy
from pipeline.report.gallery import Gallery
from pipeline.report.sections import of_study
from pipeline.report.study import StudyReport

pytestmark = pytest.mark.filterwarnings("ignore::spf.FilterWarning")


def test_the_page_lists_a_rejected_measurement(tmp_path, monkeypatch):
    monkeypatch.setattr(Gallery, "draw", lambda *data, **options: None)
    rows, source = count(), shared("lageos2/tracking.tdm")
    path = rewritten(source, tmp_path, lambda keyword, name, km: km + (next(rows) == 30))
    results = spf.study(lageos(tdm=path), {"ukf": spf.UKF()}, runs=1, exact=False, bound=False)
    sections = of_study(StudyReport(ScoredStudy(results.dataset)), Gallery(tmp_path))
    (table,) = next(each.parts for each in sections if each.title == "Rejected measurements")
    (outlier,) = table.cells.itertuples()
    assert (outlier.Filter, outlier.Station, outlier.Type) == ("UKF", "HA4T", "range")
