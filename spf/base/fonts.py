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

BUNDLED_FONT = "DejaVu Sans"


def choose_fonts(figure: Figure) -> dict[str, str]:
    """Give every text of a finished figure fonts that have its characters.

    Characters that no installed font has are transliterated. The result maps each text that was
    changed to its new spelling.
    """
    written = set()
    for axis in [axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]:
        if isinstance(axis.get_major_formatter(), FuncFormatter | StrCategoryFormatter):
            written.update(_respell_ticks(axis))
    texts = figure.findobj(Text)
    written.update(text.get_text() for text in texts)
    families = sorted({_family_with(c) or BUNDLED_FONT for c in set("".join(written))})
    for text in texts:
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
        text.set_text(drawable(text.get_text()))
    return {text: drawable(text) for text in sorted(written) if drawable(text) != text}


def _respell_ticks(axis: Axis) -> list[str]:
    """Fix an axis's labels, which each drawing would make anew, and return their old texts."""
    labels = [label.get_text() for label in axis.get_ticklabels()]
    if (spelt := list(map(drawable, labels))) != labels:
        axis.set_ticks(axis.get_majorticklocs(), spelt)
    return labels


def drawable(text: str) -> str:
    """Transliterate the characters that no installed font has."""
    return "".join(c if _family_with(c) else anyascii(c) or f"U+{ord(c):04X}" for c in text)


@cache
def _family_with(character: str) -> str | None:
    if character.isascii() or ord(character) in _code_points(font_manager.findfont(BUNDLED_FONT)):
        return BUNDLED_FONT
    return next(
        (name for name, path in _regular_fonts() if ord(character) in _code_points(path)), None
    )


@cache
def _regular_fonts() -> list[tuple[str, str]]:
    """List the regular faces, including any installed after matplotlib cached its own list."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(Exception):  # a bitmap font, or a damaged one
            manager.addfont(path)
    return sorted(
        (font.name, font.fname)
        for font in manager.ttflist
        if (font.style, font.stretch) == ("normal", "normal")
        and font.weight in (400, "normal", "regular")
        and "lastresort" not in font.name.lower().replace(" ", "")  # it draws only placeholders
    )


@cache
def _code_points(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
