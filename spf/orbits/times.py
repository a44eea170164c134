"""Dates as CCSDS writes them, and the time scales. An instant is TAI, in ns since 1970."""

import re
from bisect import bisect_right
from datetime import date, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

SECOND = 10**9
DAY = 86_400 * SECOND
UNIX_DAY, UNIX_MJD = date(1970, 1, 1), 40_587
YEARS = range(1972, 2100)  # before these, UTC's seconds were of another length
BEHIND_TAI = {"TAI": 0, "GPS": 19 * SECOND, "TT": -32_184_000_000}
SYSTEMS = ("UTC", *BEHIND_TAI)
STAMP = re.compile(
    r"""(?P<year>\d{4}) - (?: (?P<month>\d\d) - (?P<day>\d\d) | (?P<ordinal>\d{3}) )
        (?: [T ] (?P<hour>[01]\d|2[0-3]) : (?P<minute>[0-5]\d)
            (?: : (?P<second>[0-5]\d|(?<=23:59:)60) (?: \. (?P<fraction>\d*) )? )? )?
        (?: Z | \+00:00 )?""",
    re.VERBOSE | re.ASCII,
)


class Stamp(NamedTuple):
    """A date and a time of day, in no particular time scale.

    Its methods raise a ValueError whose message completes "the time ...".
    """

    day: int  # since 1970
    nanoseconds: int  # more than a day's within a leap second

    @classmethod
    def parse(cls, text: str) -> "Stamp":
        if not (parts := STAMP.fullmatch(text)):
            raise ValueError("is not like 2010-11-02T02:56:15.690 or 2010-306T02:56:15.690")
        year, month, day, ordinal, hour, minute, second = (int(p or 0) for p in parts.groups()[:7])
        if year not in YEARS:
            raise ValueError(f"is not between {YEARS[0]} and {YEARS[-1]}")
        try:
            if parts["ordinal"]:
                found = date(year, 1, 1) + timedelta(ordinal - 1)
                if found.year != year:
                    raise ValueError
                month, day = found.month, found.day
            days = (date(year, month, day) - UNIX_DAY).days
        except ValueError:
            raise ValueError("is on a day that does not exist") from None
        fraction = int((parts["fraction"] or "").ljust(9, "0")[:9])
        return cls(days, ((hour * 60 + minute) * 60 + second) * SECOND + fraction)

    @classmethod
    def in_utc(cls, instant: int) -> "Stamp":
        day = instant // DAY
        if instant < cls(day, 0).instant("UTC"):
            day -= 1
        return cls(day, instant - cls(day, 0).instant("UTC"))

    def instant(self, system: str) -> int:
        """The instant that this is in a time scale, which is one of the `SYSTEMS`."""
        is_utc = system == "UTC"
        if self.nanoseconds >= DAY and not (
            is_utc and tai_minus_utc(self.day + 1) > tai_minus_utc(self.day)
        ):
            raise ValueError(f"is in a leap second, and that day has none in {system}")
        behind = tai_minus_utc(self.day) * SECOND if is_utc else BEHIND_TAI[system]
        return self.day * DAY + self.nanoseconds + behind

    def text(self, digits: int = 9) -> str:
        seconds, fraction = divmod(self.nanoseconds, SECOND)
        minutes = min(seconds // 60, 24 * 60 - 1)
        clock = f"{minutes // 60:02}:{minutes % 60:02}:{seconds - 60 * minutes:02}.{fraction:09}"
        return f"{UNIX_DAY + timedelta(self.day)}T{clock[: 9 + digits].rstrip('.')}"


def tai_minus_utc(day: int) -> int:
    """TAI − UTC in seconds, on a day counted from 1970."""
    days, seconds = _leap_seconds()
    return seconds[max(bisect_right(days, day) - 1, 0)]


@cache
def _leap_seconds() -> tuple[list[int], list[int]]:
    """The installed table, which is renewed more often than ERFA's own."""
    from astropy_iers_data import IERS_LEAP_SECOND_FILE

    lines = Path(IERS_LEAP_SECOND_FILE).read_text(encoding="utf-8").splitlines()
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    return [int(float(row[0])) - UNIX_MJD for row in rows], [int(row[-1]) for row in rows]
