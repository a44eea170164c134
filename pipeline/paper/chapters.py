"""The paper's studies, and the figures that the reproduction shows of each."""

from collections.abc import Callable
from typing import NamedTuple

from pipeline.metrics.scores import FAILURES
from pipeline.report import notes, tables
from pipeline.report.figures.accuracy import rmse, rmse_over_time
from pipeline.report.figures.consistency import anees, errors, sigma
from pipeline.report.figures.efficiency import psi_over_time, scout_selection
from pipeline.report.figures.one_state import density_over_time, first_posteriors
from pipeline.report.figures.posteriors import densities, particles
from pipeline.report.figures.sweeps import rmse_by_cpu_time
from pipeline.report.figures.view import StudyView
from pipeline.report.gallery import Gallery
from pipeline.report.page import Part, Section
from pipeline.report.study import StudyReport

NOT_FROM_THE_PAPER = ("spfx", "iekf")
MARK = " (not from the paper)"
RIVALS_ALONE = ["filters=[bpf,sis_ekf,sis_ukf]", "particles=10000", "runs=1000"]


class Chapter(NamedTuple):
    """One of the paper's studies: the `overrides` that run it, and what to show of it."""

    title: str
    overrides: list[str]
    quick_runs: int
    plots: list[Callable]  # each is drawn for every particle count
    errors_of: tuple[str, ...] = ()  # the filters whose errors are drawn, at the smallest count

    def section(self, report: StudyReport, gallery: Gallery) -> Section:
        study, marked = report.study, report.summary.copy()
        for name in set(NOT_FROM_THE_PAPER) & set(study.labels):
            study.labels[name] += MARK
        marked["label"] = marked["filter"].map(study.labels)
        views = [StudyView(study, marked, count) for count in study.counts]
        parts: list[Part] = [tables.overview(marked, tables.rmse_labels(study))]
        parts += [tables.accuracy(marked, *group) for group in study.units.items()]
        parts += [gallery.show(plot, view) for plot in self.plots for view in views]
        shown = [name for name in self.errors_of if name in views[0].filters]
        parts += [gallery.show(errors, views[0], name) for name in shown]
        parts += [tables.reliability(marked), tables.abnormal_runs(study, FAILURES)]
        description, config = notes.description(study), notes.provenance(study)
        return Section(self.title, parts, [description], report.warnings(), config)


CHAPTERS = {
    "range_angle": Chapter(
        "Range and angle",
        ["experiment=paper_range_angle"],
        300,
        [densities, particles, rmse, rmse_by_cpu_time],
    ),
    "range_angle_10000": Chapter(
        "Range and angle, the rivals with 10⁴ particles",
        ["experiment=paper_range_angle", *RIVALS_ALONE],
        100,
        [particles],
    ),
    "range_only": Chapter(
        "Range only",
        ["experiment=paper_range_only"],
        300,
        [densities, particles, rmse, rmse_by_cpu_time],
    ),
    "projectile": Chapter(
        "Projectile",
        ["experiment=paper_projectile"],
        40,
        [rmse, sigma, anees, psi_over_time],
        ("spf2_paper", "spf2"),
    ),
    "orbit": Chapter(
        "Orbit",
        ["experiment=paper_orbit"],
        20,
        [rmse_over_time, anees, scout_selection],
        ("spf2_paper", "spf2_gpf"),
    ),
    "bimodal": Chapter(
        "Two modes", ["experiment=paper_bimodal"], 20, [rmse, density_over_time, first_posteriors]
    ),
}
