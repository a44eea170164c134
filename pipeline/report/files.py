"""Which files make up a report, and how they take the place of an earlier report's."""

import base64
import re
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from pipeline.store.outputs import Outputs
from pipeline.study.study import Study
from pipeline.system import extensions
from pipeline.system.errors import UserError

PAGE = "report.html"
TABLES = "summary.csv", "summary.tex"
FIGURES = "figures"  # their folder, beside the page
COLUMN = "column"  # the folder within it of figures at the width of one column

# How each file begins, in every release. Before 0.6.0, this is all that marks it as spf's.
_OPENINGS = {
    PAGE: rb'<!doctype html>.*<meta name="viewport".*<title>(Study of|Comparison of|The Scout)',
    "summary.csv": rb"[^\n]*\bfailed_rate_low,failed_rate_high,",
    "summary.tex": rb"% \\input this in a document that has ",
    "comparisons.csv": rb"particles,group,filter,rival,",
    "estimates.csv": rb"run,filter,particles,step,time,",
    "method.txt": rb"The study was run with spf ",
    "claims.md": rb"\|[^\n]*\| Measured \[95 %\] \|",
}
_EXTRA_OPENINGS = {
    pattern: opening
    for extension in extensions.installed()
    for pattern, opening in extension.file_openings.items()
}
_OPENING_BYTES = 65_536


def check_study_report(study: Study) -> None:
    """Refuse if a file is in the way of the report. Only the figures' names are not yet known."""
    layout = study.layout
    names = [*TABLES, "comparisons.csv"]
    if study.config.report:
        names += [PAGE, "method.txt"]
    if layout.is_smoothed or (layout.attributes["same_observations"] and len(layout.times) > 1):
        names.append("estimates.csv")
    if extension := extensions.of_results(layout.attributes):
        endings = extension.file_suffixes(layout.is_smoothed)
        names += [file_name(name) + ending for name in layout.filters for ending in endings]
    Outputs(study.out).check(names)
    paths = [(study.out / name).resolve() for name in names]
    for data in study.config.data_paths:
        if Path(data).resolve() in paths:
            raise UserError(f"the report would replace {data}: choose another out")


def check_sweep_report(out: Path, has_page: bool) -> None:
    """Refuse if a file is in the way of a sweep's report."""
    Outputs(out).check([*TABLES, PAGE] if has_page else TABLES)


def report_drafts(out: Path, has_page: bool) -> AbstractContextManager[Path]:
    """The folder in which to write a report for `out`.

    An earlier report's extra files and figures must not pass for this one's, so they go.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write the report to {out}: {error.strerror}") from None
    figures = [f"{FIGURES}/*", f"{FIGURES}/{COLUMN}/*"] if has_page else []
    return Outputs(out, unlisted=set(_recognised(out))).drafts(
        "report", [*_EXTRA_OPENINGS, *figures]
    )


def file_name(text: str) -> str:
    """A name that is safe on any file system, and different for different texts."""
    plain = re.sub(r"[^a-z0-9_]+", "_", text.lower())[:80]
    return plain if plain == text else f"{plain}_{zlib.crc32(text.encode()):08x}"


def _recognised(out: Path) -> Iterator[str]:
    """The files in `out` that a report has written, to judge by their content."""
    for pattern, opening in (_OPENINGS | _EXTRA_OPENINGS).items():
        for path in out.glob(pattern):
            if re.match(opening, _read(path, _OPENING_BYTES), re.DOTALL):
                yield path.name
    page = _read(out / PAGE)
    for figure in map(bytes.decode, re.findall(rb'<figure id="(\w+)">', page)):
        if (image := _read(out / FIGURES / f"{figure}.png")) and base64.b64encode(image) in page:
            yield f"{FIGURES}/{figure}.png"
        for name in f"{FIGURES}/{figure}.pdf", f"{FIGURES}/{COLUMN}/{figure}.pdf":
            if b"/Creator (Matplotlib" in _read(out / name):
                yield name


def _read(path: Path, size: int = -1) -> bytes:
    """The file's first `size` bytes, or none if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(size)
    return b""
