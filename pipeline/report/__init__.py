"""From stored results to tables, figures and report.html."""

from contextlib import ExitStack
from pathlib import Path

from pipeline.metrics.scored import ScoredStudy
from pipeline.report import terminal
from pipeline.report.files import PAGE, report_drafts
from pipeline.report.gallery import FIGURES, Gallery
from pipeline.report.latex import write_latex
from pipeline.report.method import method
from pipeline.report.page import write_page
from pipeline.report.sections import StudyReport
from pipeline.report.spreadsheets import has_few_rows, write_csv, write_estimates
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
    """Report on one study, or compare several, and print the summary and the verdict.

    Returns the path of report.html or, without `figures`, of summary.csv. The rule for lost runs
    defaults to the one in each study's stored config.
    """
    with ExitStack() as files:

        def report_on(folder: Path) -> StudyReport:
            files.close()  # one at a time
            results = files.enter_context(open_results(folder))
            return StudyReport(ScoredStudy(results, lost_quantile, lost_error))

        report: StudyReport | SweepReport
        if len(folders) == 1:
            report = report_on(folders[0])
        else:
            report = SweepReport({folder: JobSummary.of(report_on(folder)) for folder in folders})
        path = write_files(report, out, figures)
        stale = f"{out / PAGE} is from before: `spf report` renews it."
        warnings = report.warnings() + [stale] * (not figures and (out / PAGE).exists())
        ending = [f"Report: {path}", "", (" " if len(folders) == 1 else "\n").join(report.verdict)]
        terminal.show(report.overview(), warnings, ending)
    return path


def write_files(report: StudyReport | SweepReport, out: Path, figures: bool) -> Path:
    """The whole report replaces an earlier one in `out`, or else nothing there changes."""
    with report_drafts(out, has_page=figures) as drafts:
        _write_tables(report, drafts)
        if figures:
            write_page(drafts / PAGE, report.title, report.sections(Gallery(drafts / FIGURES)))
        if figures and isinstance(report, StudyReport):
            text = "\n\n".join(method(report.ranking)) + "\n"
            (drafts / "method.txt").write_text(text, encoding="utf-8")
    return out / (PAGE if figures else "summary.csv")


def _write_tables(report: StudyReport | SweepReport, folder: Path) -> None:
    write_csv(report.summary, folder / "summary.csv")
    write_latex(report.overview(), folder / "summary.tex")
    if isinstance(report, StudyReport):
        write_csv(report.comparisons, folder / "comparisons.csv")
        if report.study.recorded or (report.study.smoothed and has_few_rows(report.study.results)):
            write_estimates(report.study.results, folder / "estimates.csv")
        if report.extension:
            report.extension.write_files(folder)
