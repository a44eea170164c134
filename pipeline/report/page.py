"""The self-contained HTML page."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd

from pipeline.report.gallery import Picture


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


def write_page(path: Path, title: str, sections: list[Section]) -> None:
    for section in sections:
        section.parts = [part for part in section.parts if part]
    shown = [s for s in sections if s.parts or s.notes or s.warnings or s.listing or s.verdict]
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    path.write_text(template.render(title=title, sections=shown), encoding="utf-8")
