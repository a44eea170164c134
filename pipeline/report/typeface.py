"""The figures' font, cut down to its common letters.

Matplotlib subsets the font anew for each PDF. From the whole font, that takes as long as drawing.
"""

from functools import cache

from fontTools import subset
from matplotlib import font_manager

from spf.base.fonts import BUNDLED_FONT
from spf.base.scratch import folder_until_exit

NAME = f"{BUNDLED_FONT}, common letters"
COMMON = [*range(0x20, 0x7F), *range(0xA0, 0x100), *map(ord, "Ψχσ–−“”⁻⁰⁴⁵⁶⁷⁸⁹")]


@cache
def families() -> list[str]:
    """The font families to draw with: the subset, and then the whole font for any other letter."""
    options = subset.Options(glyph_names=True, recommended_glyphs=True, legacy_kern=True)
    options.name_IDs = ["*"]
    options.drop_tables += ["FFTM", "MATH", "GDEF", "GPOS", "GSUB"]  # the old table has the kerning
    subsetter = subset.Subsetter(options)
    subsetter.populate(unicodes=COMMON)
    font = subset.load_font(font_manager.findfont(BUNDLED_FONT), options)
    subsetter.subset(font)
    try:
        path = str(folder_until_exit() / "common.ttf")
        font.save(path)
    except OSError:
        return [BUNDLED_FONT]
    font_manager.fontManager.ttflist.append(
        font_manager.FontEntry(path, name=NAME, size="scalable")
    )
    return [NAME, BUNDLED_FONT]
