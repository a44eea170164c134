"""What the page holds, and in which order, for one study and for a sweep."""

from collections.abc import Callable, Sequence

from pipeline.metrics.scores import FAILURES
from pipeline.metrics.summary import column
from pipeline.report import notes, tables
from pipeline.report.figures import (
    accuracy,
    consistency,
    efficiency,
    modes,
    one_state,
    posteriors,
    recorded_data,
    sensors,
    smoothing,
    subdomains,
    sweeps,
    trials,
)
from pipeline.report.figures.view import StudyView
from pipeline.report.gallery import Gallery
from pipeline.report.method import method
from pipeline.report.page import Part, Section
from pipeline.report.study import StudyReport
from pipeline.report.style import looks_of
from pipeline.report.sweep import SweepReport, format_settings

RECORDING_PLOTS = recorded_data.estimates, recorded_data.innovations, recorded_data.log_likelihood


def of_study(report: StudyReport, gallery: Gallery) -> list[Section]:
    """The page opens with the verdict, one table and the main figures. The rest is folded."""
    study, summary = report.study, report.summary
    views, main = _views(report), _main_plots(report)

    def once(*plots: Callable, for_paper: bool = False) -> list[Part]:
        return [gallery.draw(p, v, for_paper=for_paper) for p in plots for v in views[-1:]]

    def each(*plots: Callable) -> list[Part]:
        """At each view's particle count, unless it is already among the main figures."""
        return [
            gallery.show(plot, view, for_paper=plot is consistency.calibration)
            for plot in plots
            for view in views
            if not (plot in main and view is views[-1])
        ]

    pictures = once(sweeps.rmse_by_cpu_time, for_paper=True)
    pictures += [gallery.show(p, view, for_paper=True) for p in main for view in views[-1:]]
    smoothed: list[Part] = []
    if study.smoothed:
        smoothed = [tables.smoothing(summary, tables.rmse_labels(study.smoothed))]
        smoothed += each(smoothing.smoothed_rmse, smoothing.smoothed_estimates)
    tuned: list[Part] = []
    if report.tuning.chosen:
        tuned = [report.tuning.table(), gallery.draw(trials.tuning, study, report.tuning.trials)]
    extra = report.extension.sections(views[-1], gallery) if report.extension and views else []
    errors = [
        gallery.show(consistency.errors, view, name)
        for view in views
        for name in view.filters
        if view is views[-1] or view.note(name) != views[-1].note(name)
    ]
    folded: dict[str, Sequence[Part]] = {
        "Estimates": each(*RECORDING_PLOTS) if study.is_recorded else [],
        "Sensors": _sensor_parts(report, views[-1], gallery) if views else [],
        "Accuracy": [tables.accuracy(summary, *group) for group in study.units.items()]
        + each(accuracy.rmse, accuracy.rmse_over_time, accuracy.error_by_run)
        + once(sweeps.rmse_by_particles),
        "Paired comparisons": _comparison_tables(report),
        "Consistency and calibration": [
            tables.consistency(summary),
            *each(consistency.calibration, consistency.sigma, consistency.anees),
            *errors,
        ],
        "Particles and scouts": each(efficiency.psi_over_time, efficiency.scout_selection),
        "Posteriors": once(posteriors.densities)
        + each(posteriors.particles, one_state.density_over_time, one_state.first_posteriors),
        "The worst runs": [tables.worst_runs(report.ranking)],
        "Failures and flags": [
            tables.reliability(summary),
            tables.abnormal_runs(study, FAILURES),
            tables.flags(summary),
            *each(efficiency.fallbacks),
        ],
    }
    return [
        Section("", verdict=report.verdict),
        Section("", [report.overview()], [notes.description(study)]),
        Section("", pictures, warnings=report.warnings()),
        *extra,
        Section("Modes", [tables.modes(summary), *once(modes.modes)]),
        Section("Subdomains", once(subdomains.subdomains, subdomains.subdomains_over_time)),
        Section("Tuning", tuned),
        Section("Smoothing", smoothed),
        *(Section(title, parts, is_folded=True) for title, parts in folded.items()),
        Section("The method, for a paper", notes=method(report.ranking), is_folded=True),
        Section("Configuration and versions", code=notes.provenance(study), is_folded=True),
    ]


def _views(report: StudyReport) -> list[StudyView]:
    """Figures are drawn at the smallest and the largest particle count, if those differ."""
    fewest, most = (
        StudyView(report.study, report.summary, report.study.counts[i]) for i in (0, -1)
    )
    views = [most] if fewest.note() == most.note() else [fewest, most]
    return [view for view in views if view.filters]


def _main_plots(report: StudyReport) -> list[Callable]:
    """Error, Ψ, consistency and scouts, each as this kind of study can show it."""
    if report.study.results.sizes["step"] < 2:
        return [accuracy.rmse, consistency.calibration]
    error: Callable = accuracy.rmse_over_time
    fit: Callable = consistency.anees
    if not report.study.has_truth:
        error, fit = recorded_data.estimates, recorded_data.innovations
    return [error, efficiency.psi_over_time, fit, efficiency.scout_selection]


def _sensor_parts(report: StudyReport, view: StudyView, gallery: Gallery) -> list[Part]:
    """The innovations of each sensor, unless the kind of scenario shows its own residuals."""
    if "innovation" not in report.study.results or report.extension:
        return []
    table = tables.sensors(view.first_run, report.study.labels)
    if len(set(report.study.results["sensor"].values)) == 1 and "rejected" not in view.first_run:
        return [table]
    return [
        table,
        *(gallery.show(sensors.innovations_by_sensor, view, f) for f in view.filters),
    ]


def _comparison_tables(report: StudyReport) -> list[Part]:
    ranking, found = report.ranking, list[Part]()
    if ranking.reference:
        reference = report.study.describe(*ranking.reference)
        found.append(tables.standings(report.summary, ranking.criterion.name, reference))
    counts = {n for name, n in report.study.cells if report.study.has_particles(name)}
    for _, pairs in report.comparisons.groupby(["particles", "group"], sort=False):
        if pairs["particles"].iloc[0] in (counts or report.study.counts[:1]):
            found.append(tables.comparison(pairs, report.study))
    return found


def of_sweep(report: SweepReport, gallery: Gallery) -> list[Section]:
    top = Section("", [report.overview()], warnings=report.warnings(), verdict=report.verdict)
    if report.swept != ["scenario"]:
        return [top, _along_setting(report, gallery, is_folded=False)]
    every_row = Section("Every row", [report.every_row()], is_folded=True)
    return [top, every_row, _along_setting(report, gallery, is_folded=True)]


def _along_setting(report: SweepReport, gallery: Gallery, is_folded: bool) -> Section:
    """Scores along the first swept setting, with a figure for each value of the others."""
    configs = {k: v for _, job in report.jobs for k, v in job.filter_configs.items()}
    looks = looks_of(dict(report.summary[["filter", "label"]].to_numpy()), configs)
    labels = {column(g, "rmse"): label for g, label in report.rmse_labels.items()}
    if report.summary["anees"].notna().any():
        labels["anees"] = "ANEES"
    else:
        labels["log_likelihood"] = "Log-likelihood"
    labels |= {
        "psi": "Effective particles Ψ (%)",
        "failed_or_lost_rate": "Failed or lost runs (%)",
        "seconds": "CPU time per run (s)",
    }
    along, *others = report.swept
    held = [key for key in dict.fromkeys([*others, "particles"]) if key != along]
    slices = list(report.summary.groupby(held, sort=False)) if held else [((), report.summary)]
    pictures = [
        gallery.draw(
            sweeps.along_setting,
            *(rows, along, labels, looks),
            suffix=f"_{index}" if len(slices) > 1 else "",
            note=f"With {format_settings(dict(zip(held, values, strict=True)))}." if held else "",
        )
        for index, (values, rows) in enumerate(slices, 1)
    ]
    return Section(f"Along {along}", pictures, is_folded=is_folded)
