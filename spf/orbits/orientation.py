"""The Earth's measured orientation: from the user's table, or the one installed with spf."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy_iers_data import IERS_A_FILE

from spf.base.arrays import Array
from spf.orbits.times import UNIX_MJD, Stamp, tai_minus_utc
from spf.tables.columns import Table
from spf.tables.source import Source

COLUMNS = ("mjd_utc", "x_arcsec", "y_arcsec", "ut1_minus_utc_s")
IERS_FIELDS = slice(7, 15), slice(18, 27), slice(37, 46), slice(58, 68)  # in the IERS's file
MAX_GAP = 5.0  # days between rows; beyond the ends, a fifth of that
MAX_VALUE = 1.0  # of the pole's x and y, and of UT1 − UTC


class Orientation(NamedTuple):
    """A table of the Earth orientation parameters: polar motion and UT1."""

    days: Array  # as modified Julian dates
    x: Array  # of the pole, in arcseconds
    y: Array
    ut1_minus_tai: Array  # which, unlike UT1 − UTC, has no leaps

    @classmethod
    def of(cls, rows: Array) -> "Orientation":
        days, x, y, ut1_minus_utc = rows[np.argsort(rows[:, 0])].T
        return cls(days, x, y, ut1_minus_utc - [tai_minus_utc(int(day) - UNIX_MJD) for day in days])

    def at(self, days: Array) -> list[Array]:
        """x, y and UT1 − TAI. Beyond the table they keep its last values."""
        return [np.interp(days, self.days, column) for column in self[1:]]


def read_orientation(path: Path, first: float, last: float) -> Orientation:
    """Read the user's table, which must cover the modified Julian dates `first` to `last`."""
    table = Table.read(Source(path), COLUMNS)
    rows = np.column_stack([table.numbers(name, is_required=True) for name in COLUMNS])
    for line, row in zip(table.lines, rows, strict=True):
        if abs(row[1:]).max() > MAX_VALUE:
            raise table.source.error(
                "the pole is within 1 arcsecond, and UT1 within 1 s of UTC: check the units.", line
            )
    found = Orientation.of(rows)
    days, gaps = found.days, np.diff(found.days)
    is_broken = (gaps > MAX_GAP) & (days[1:] > first) & (days[:-1] < last)
    if max(days[0] - first, last - days[-1]) > MAX_GAP / 5 or is_broken.any():
        raise table.source.error(
            f"the orbit needs a row every {MAX_GAP:g} days or less from MJD {first:.1f} to "
            f"{last:.1f}, and these are from {days[0]:g} to {days[-1]:g}. Add rows, or leave `eop` "
            "out to use the installed table."
        )
    return found


def installed_orientation(first: float, last: float, warn: Callable[[str], None]) -> Orientation:
    """The IERS's rows around these modified Julian dates, with a warning where it has no data."""
    lines = Path(IERS_A_FILE).read_text(encoding="ascii").splitlines()
    lines = [line for line in lines if line[IERS_FIELDS[-1]].strip()]
    start = int(float(lines[0][IERS_FIELDS[0]]))
    measured = sum(line[IERS_FIELDS[-1].start - 1] == "I" for line in lines)  # the rest predict
    end = start + measured - 1
    if first < start or last > end:
        since, until = (Stamp(day - UNIX_MJD, 0).text()[:10] for day in (start, end))
        warn(
            f"The installed table has the Earth's measured orientation from {since} to {until}. "
            "Outside that the stations may be misplaced by metres within weeks, and by 400 m at "
            "worst. Give `eop`, or upgrade astropy-iers-data."
        )
    low, high = int(first) - start - 2, int(last) - start + 4
    near = lines[min(max(low, 0), len(lines) - 1) : max(high, 1)]
    return Orientation.of(np.array([[float(line[part]) for part in IERS_FIELDS] for line in near]))
