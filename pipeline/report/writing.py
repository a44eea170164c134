"""Writes a report's files, and prints its summary."""

from contextlib import ExitStack
from pathlib import Path

from pipeline.metrics.scored import ScoredStudy
from pipeline.report import terminal
from pipeline.report.files import FIGURES, PAGE, report_drafts
from pipeline.report.latex import write_latex
from pipeline.report.page import write_page
from pipeline.report.spreadsheets import write_csv
from pipeline.report.study import StudyReport
from pipeline.report.sweep import JobSummary, SweepReport
from pipeline.store import open_results


def write_report(
    folders: list[Path],
    out: Path,
    *,
    lost_quantile: float | None = None,
    lost_error: float | None = None,
    burn_in: int | None = None,
    figures: bool = True,
) -> Path:
    """Report on one study, or compare several, and print the summary and the verdict.

    Returns the path of report.html or, without `figures`, of summary.csv. The rule for lost runs
    and the burn-in default to each study's own.
    """
    with ExitStack() as files:

        def report_on(folder: Path) -> StudyReport:
            files.close()  # one at a time
            results = files.enter_context(open_results(folder))
            return StudyReport(ScoredStudy(results, lost_quantile, lost_error, burn_in))

        report: StudyReport | SweepReport
        if len(folders) == 1:
            report = report_on(folders[0])
        else:
            report = SweepReport({folder: JobSummary.of(report_on(folder)) for folder in folders})
        path = write_files(report, out, figures)
        warnings = report.warnings()
        if not figures and (out / PAGE).exists():
            warnings.append(f"{out / PAGE} is from before: `spf report` renews it.")
        verdict = (" " if len(folders) == 1 else "\n").join(report.verdict)
        terminal.show(report.overview(), warnings, [f"Report: {path}", "", verdict])
    return path


def write_files(report: StudyReport | SweepReport, out: Path, figures: bool) -> Path:
    """Write the report. It replaces an earlier one in `out` as a whole, or else nothing changes."""
    with report_drafts(out, has_page=figures) as drafts:
        write_csv([report.summary], drafts / "summary.csv")
        write_latex(report.overview(), drafts / "summary.tex")
        if isinstance(report, StudyReport):
            report.write_extra_files(drafts, has_page=figures)
        if figures:
            _write_page(report, drafts)
    return out / (PAGE if figures else "summary.csv")


def _write_page(report: StudyReport | SweepReport, folder: Path) -> None:
    from pipeline.report import sections  # Matplotlib is slow to import
    from pipeline.report.gallery import Gallery

    gallery = Gallery(folder / FIGURES)
    if isinstance(report, StudyReport):
        write_page(folder / PAGE, report.title, sections.of_study(report, gallery))
    else:
        write_page(folder / PAGE, report.title, sections.of_sweep(report, gallery))
