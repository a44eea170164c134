"""The self-contained HTML page."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd

from pipeline.report.gallery import Picture, remove_figure
from pipeline.store.shard import write_whole


@dataclass
class Table:
    caption: str
    cells: pd.DataFrame  # of text


@dataclass
class Section:
    title: str
    parts: Sequence[Table | Picture | None] = ()  # None stands for a part with nothing to show
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    listing: str = ""
    is_folded: bool = False
    verdict: list[str] = field(default_factory=list)


def write_page(out: Path, title: str, sections: list[Section]) -> Path:
    """Write report.html, and remove the figures that only its previous version showed."""
    path = out / "report.html"
    for section in sections:
        section.parts = [part for part in section.parts if part]
    shown = [s for s in sections if s.parts or s.notes or s.warnings or s.listing or s.verdict]
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(title=title, sections=shown)
    previous = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    write_whole(path, page)
    for name in _figure_names(previous) - _figure_names(page):
        remove_figure(out / "figures", name)
    return path


def _figure_names(page: str) -> set[str]:
    return set(re.findall(r'<figure id="(\w+)">', page))
