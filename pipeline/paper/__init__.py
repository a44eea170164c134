"""`spf reproduce`: run the paper's studies, redraw its figures and judge its claims.

The paper is S. Servadio, "Likelihood scouting via map inversion for a posterior-sampled particle
filter" (2024). Begin with `claims`, which states each claim as a test. `evidence` measures what the
tests need, `judge` tabulates their outcomes, and `chapters` lists the studies and their figures.
"""

from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.paper.chapters import CHAPTERS, NOT_FROM_THE_PAPER
from pipeline.paper.judge import as_markdown, judge
from pipeline.report import terminal
from pipeline.report.files import FIGURES, PAGE, report_drafts
from pipeline.report.gallery import Gallery
from pipeline.report.page import Section, TextTable, write_page
from pipeline.report.spreadsheets import write_csv
from pipeline.report.study import StudyReport
from pipeline.store import open_results
from pipeline.store.outputs import Outputs
from pipeline.study.run import run_studies
from pipeline.system.errors import UserError

FIXED_KEYS = ("experiment", "scenario", "data", "out")
HOW_TO_READ = (
    "A claim holds if each interval lies wholly in the range that it needs, and does not hold if "
    "one lies wholly outside. “As published” follows the paper to the letter; “defaults” adds this "
    "project's repairs. Ratios are taken on the runs that both filters finished."
)


def reproduce(out: Path, quick: bool, overrides: list[str]) -> Path:
    """Run what is missing of each study, in a folder of its own under `out`, and report on all."""
    for override in overrides:
        if override.lstrip("+~").split("=")[0].split(".")[0] in FIXED_KEYS:
            raise UserError(f"{override}: spf reproduce sets {', '.join(FIXED_KEYS)} itself.")
    Outputs(out).check([PAGE, "claims.md", "summary.csv"])
    studies = []
    for name, chapter in CHAPTERS.items():
        runs = [f"runs={chapter.quick_runs}"] if quick else []
        folder = str(out / name).replace("'", r"\'")  # quoted, or Hydra reads commas and brackets
        studies.append([*chapter.overrides, *runs, *overrides, f"out='{folder}'"])
    return write_paper_report(dict(zip(CHAPTERS, run_studies(studies), strict=True)), out)


def write_paper_report(folders: dict[str, Path], out: Path) -> Path:
    """Write report.html, claims.md and summary.csv, given the folder of each chapter's study."""
    with report_drafts(out, has_page=True) as drafts, ExitStack() as files:
        studies = {
            name: ScoredStudy(files.enter_context(open_results(f))) for name, f in folders.items()
        }
        claims = judge(studies)
        (drafts / "claims.md").write_text(as_markdown(claims), encoding="utf-8")
        terminal.show(TextTable("", claims.drop(columns="Measured [95 %]")))
        reports = {name: StudyReport(study) for name, study in studies.items()}
        summary = pd.concat({name: r.summary for name, r in reports.items()}, names=["study"])
        summary.insert(1, "from_paper", ~summary["filter"].isin(NOT_FROM_THE_PAPER))
        write_csv([summary.reset_index("study")], drafts / "summary.csv")
        sizes = ", ".join(f"{name} {s.results.sizes['run']:,}" for name, s in studies.items())
        sections = [Section("Claims", [TextTable(HOW_TO_READ, claims)], [f"Runs: {sizes}."])]
        for name, report in reports.items():
            sections.append(CHAPTERS[name].section(report, Gallery(drafts / FIGURES, f"{name}_")))
        write_page(drafts / PAGE, "The Scout Particle Filter paper, reproduced", sections)
    return out / PAGE
