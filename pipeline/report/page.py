"""The self-contained HTML page. Its layout is the Jinja template page.html."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2
import pandas as pd


@dataclass
class Picture:
    """A figure on the page. `draw` saves it at the `path`, and gives its caption.

    It gives "" for a figure with nothing to show, which counts as false.
    """

    name: str
    path: Path
    draw: Callable[[], str]

    def __bool__(self) -> bool:
        return bool(self.caption)

    @property
    def caption(self) -> str:
        return self.draw()

    @property
    def png(self) -> str:
        """The image in base 64."""
        self.draw()
        return base64.b64encode(self.path.read_bytes()).decode()


@dataclass
class TextTable:
    """A table whose cells are already formatted, for the page, the terminal or LaTeX."""

    caption: str
    cells: pd.DataFrame


Part = TextTable | Picture | None  # None stands for a part with nothing to show


@dataclass
class Section:
    """A part of the page. It shows its verdict, warnings, parts, notes and code, in that order."""

    title: str
    parts: Sequence[Part] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    code: str = ""
    is_folded: bool = False
    verdict: Sequence[str] = ()


def write_page(path: Path, title: str, sections: list[Section]) -> None:
    """Write the sections that have something to show."""
    shown = [s for s in sections if any(s.parts) or s.notes or s.warnings or s.code or s.verdict]
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    path.write_text(template.render(title=title, sections=shown), encoding="utf-8")
