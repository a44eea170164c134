"""From stored results to tables, figures and report.html."""

from pathlib import Path

from pipeline.metrics.scored import ScoredStudy
from pipeline.report import tables
from pipeline.report.page import Gallery, write_page
from pipeline.report.sections import StudyReport
from pipeline.report.spreadsheets import write_csv, write_estimates
from pipeline.report.sweep import JobSummary, SweepReport
from pipeline.store import open_results


def write_report(
    folders: list[Path],
    out: Path,
    *,
    lost_quantile: float | None = None,
    lost_error: float | None = None,
    figures: bool = True,
) -> Path:
    """Report on one study, or compare several, and print the summary.

    Returns the path of report.html or, without `figures`, of summary.csv. The rule for lost runs
    defaults to the one in each study's stored config.
    """
    if len(folders) == 1:
        with open_results(folders[0]) as results:
            report = StudyReport(ScoredStudy(results, lost_quantile, lost_error))
            out.mkdir(parents=True, exist_ok=True)
            write_csv(report.comparisons, out / "comparisons.csv")
            if report.study.recorded:
                write_estimates(results, out / "estimates.csv")
            return _publish(report, f"Study of {results.attrs['scenario']}", out, figures)
    jobs = {}
    for folder in folders:
        with open_results(folder) as results:
            jobs[folder] = JobSummary.of(
                StudyReport(ScoredStudy(results, lost_quantile, lost_error))
            )
    out.mkdir(parents=True, exist_ok=True)
    return _publish(SweepReport(jobs), f"Comparison of {len(jobs)} studies", out, figures)


def _publish(report: StudyReport | SweepReport, title: str, out: Path, figures: bool) -> Path:
    write_csv(report.summary, out / "summary.csv")
    tables.show(report.overview(), report.warnings())
    if not figures:
        return out / "summary.csv"
    return write_page(out, title, report.sections(Gallery(out / "figures")))
