"""The folder of figures beside a page."""

import inspect
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from pipeline.report import typeface
from pipeline.report.background import Background
from pipeline.report.figures.canvas import COLUMN_STYLE, STYLE
from pipeline.report.figures.view import StudyView
from pipeline.report.files import COLUMN, file_name
from pipeline.report.page import Picture
from spf.base.fonts import choose_fonts

_FORMATS: dict[str, dict[str, Any]] = {  # without stamps, so that a report repeats to the byte
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}


class Gallery:
    """Draws figures into a folder, as PNG and PDF."""

    def __init__(self, folder: Path, prefix: str = "") -> None:
        self.folder, self.prefix, self._background = folder, prefix, Background[str]()
        typeface.families()  # before the work is shared

    def draw(
        self,
        plot: Callable[..., Figure | None],
        *data: Any,
        suffix: str = "",
        note: str = "",
        for_paper: bool = False,
    ) -> Picture:
        """The figure `plot(*data)`, which is drawn with the others when any of them is needed.

        The figure is named after the function, whose docstring is its caption. `for_paper` adds a
        PDF at the width of one column.
        """
        name = file_name(self.prefix + plot.__name__ + suffix)
        png = self.folder / f"{name}.png"

        def job() -> str:
            respelt = _save(partial(plot, *data), STYLE, [png, png.with_suffix(".pdf")])
            if respelt is None:
                return ""
            if for_paper:
                narrow = self.folder / COLUMN / f"{name}.pdf"
                _save(partial(plot, *data), STYLE | COLUMN_STYLE, [narrow])
            spellings = "; ".join(f"“{spelt}” is “{text}”" for text, spelt in respelt.items())
            missing = spellings and f"No installed font has every letter: {spellings}."
            return " ".join(f"{inspect.getdoc(plot) or name} {note} {missing}".split())

        return Picture(name, png, self._background.add(job))

    def show(
        self,
        plot: Callable[..., Figure | None],
        view: StudyView,
        *filters: str,
        for_paper: bool = False,
    ) -> Picture:
        """Draw a figure of one particle count, which is part of its name if there are several."""
        suffix = "".join(f"_{tag}" for tag in [*filters, view.tag] if tag)
        note = view.note(*filters)
        return self.draw(plot, view, *filters, suffix=suffix, note=note, for_paper=for_paper)


def _save(
    plot: Callable[[], Figure | None], style: dict[str, Any], paths: list[Path]
) -> dict[str, str] | None:
    """Returns the texts that had to be transliterated, or None if there is nothing to draw."""
    with _styled(style):
        if (figure := plot()) is None:
            return None
        respelt = choose_fonts(figure)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    _write(figure, style, paths)
    return respelt


def _write(figure: Figure, style: dict[str, Any], paths: list[Path]) -> None:
    with _styled(style):
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # or each format would lay it out again
        for path in paths:
            # In memory first: matplotlib's PDF writer hides a full disk behind errors of its own.
            image, kind = io.BytesIO(), path.suffix[1:]
            figure.savefig(image, format=kind, **_FORMATS[kind])
            path.write_bytes(image.getvalue())


@contextmanager
def _styled(style: dict[str, Any]) -> Iterator[None]:
    # The ticks of a filter that blew up may overflow, which does no harm.
    styles: list[Any] = ["default", style, {"font.family": typeface.families()}]
    with matplotlib.style.context(styles), np.errstate(over="ignore"):
        yield
