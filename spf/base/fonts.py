"""Draws names in any script: in an installed font that has their letters, or spelt in Latin."""

from contextlib import suppress
from functools import cache

from anyascii import anyascii
from matplotlib import font_manager
from matplotlib.axis import Axis
from matplotlib.category import StrCategoryFormatter
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter

BUNDLED = "DejaVu Sans"


def letter(figure: Figure) -> dict[str, str]:
    """Mend every text of a finished figure. Returns those that had to be spelt otherwise."""
    written = set()
    for axis in [axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]:
        if isinstance(axis.get_major_formatter(), FuncFormatter | StrCategoryFormatter):
            written.update(_respell_ticks(axis))
    texts = figure.findobj(Text)
    written.update(text.get_text() for text in texts)
    families = sorted({_family_with(c) or BUNDLED for c in set("".join(written))})
    for text in texts:
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
        text.set_text(drawable(text.get_text()))
    return {text: drawable(text) for text in sorted(written) if drawable(text) != text}


def _respell_ticks(axis: Axis) -> list[str]:
    """Their texts are made anew at each drawing. Returns them as they were."""
    labels = [label.get_text() for label in axis.get_ticklabels()]
    if (spelt := list(map(drawable, labels))) != labels:
        axis.set_ticks(axis.get_majorticklocs(), spelt)
    return labels


def drawable(text: str) -> str:
    return "".join(c if _family_with(c) else anyascii(c) or f"U+{ord(c):04X}" for c in text)


@cache
def _family_with(character: str) -> str | None:
    if character.isascii() or ord(character) in _letters(font_manager.findfont(BUNDLED)):
        return BUNDLED
    return next((name for name, path in _fonts() if ord(character) in _letters(path)), None)


@cache
def _fonts() -> list[tuple[str, str]]:
    """The plain faces, with any that were installed after matplotlib made its list."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(Exception):  # a bitmap font, or a damaged one
            manager.addfont(path)
    return sorted(
        (font.name, font.fname)
        for font in manager.ttflist
        if (font.style, font.stretch) == ("normal", "normal")
        and font.weight in (400, "normal", "regular")
        and "lastresort" not in font.name.lower().replace(" ", "")  # it draws the boxes
    )


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
