"""From stored results to tables, figures and report.html."""

from contextlib import ExitStack
from pathlib import Path

from pipeline.errors import UserError, writing_to
from pipeline.metrics.scored import ScoredStudy
from pipeline.report import terminal
from pipeline.report.gallery import Gallery
from pipeline.report.latex import write_latex
from pipeline.report.method import method
from pipeline.report.page import write_page
from pipeline.report.sections import StudyReport
from pipeline.report.spreadsheets import has_few_rows, write_csv, write_estimates
from pipeline.report.sweep import JobSummary, SweepReport
from pipeline.store import open_results
from pipeline.store.shard import write_whole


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
        stale = f"{out / 'report.html'} is from before: `spf report` renews it."
        warnings = report.warnings() + [stale] * (not figures and (out / "report.html").exists())
        ending = [f"Report: {path}", "", (" " if len(folders) == 1 else "\n").join(report.verdict)]
        terminal.show(report.overview(), warnings, ending)
    return path


def write_files(report: StudyReport | SweepReport, out: Path, figures: bool) -> Path:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write the report to {out}: {error.strerror}") from None
    with writing_to(out):
        return _write_files(report, out, figures)


def _write_files(report: StudyReport | SweepReport, out: Path, figures: bool) -> Path:
    write_csv(report.summary, out / "summary.csv")
    write_latex(report.overview(), out / "summary.tex")
    if isinstance(report, StudyReport):
        write_csv(report.comparisons, out / "comparisons.csv")
        if report.study.recorded or (report.study.smoothed and has_few_rows(report.study.results)):
            write_estimates(report.study.results, out / "estimates.csv")
        if report.orbits:
            report.orbits.write_ephemerides(out)
    if not figures:
        return out / "summary.csv"
    if isinstance(report, StudyReport):
        write_whole(out / "method.txt", "\n\n".join(method(report.ranking)) + "\n")
    return write_page(out, report.title, report.sections(Gallery(out / "figures")))
