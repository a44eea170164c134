"""Local times, whose clock skips an hour in spring and repeats one in autumn."""

from zoneinfo import ZoneInfo

import numpy as np
from pandas import DatetimeIndex

from spf.tables.cells import Column
from spf.tables.source import Source

HOUR = 3600
ZONES = (  # one for each widely used rule for summer time
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)


def localized(source: Source, column: Column, stamps: DatetimeIndex, zone: str) -> DatetimeIndex:
    """Puts local times in their zone. The rows' order or spacing resolves a repeated hour."""
    local = stamps.tz_localize(ZoneInfo(zone), ambiguous=True, nonexistent="NaT")
    for row in np.flatnonzero(local.isna())[:1]:
        cause = f"the clocks of table.time_zone={zone} skip {column.cells[row]}. Is that the zone?"
        raise source.error(cause, column.lines[row])
    is_ambiguous = stamps.tz_localize(ZoneInfo(zone), ambiguous="NaT").isna()
    seconds = np.array((local - local.min()).total_seconds())
    is_late, direction = np.zeros(len(stamps), bool), -1 if stamps[0] > stamps[-1] else 1
    for day in stamps[is_ambiguous].normalize().unique():
        rows = np.flatnonzero(is_ambiguous & (stamps.normalize() == day))[::direction]
        falls = (np.flatnonzero(np.diff(seconds[rows]) < 0) + 1).tolist()
        guesses = {0, len(rows) // 2, len(rows)}
        switches = falls or [switch for switch in guesses if _is_even(seconds, rows, switch)]
        if len(switches) != 1:
            raise source.error(
                f"{column.cells[rows[0]]} comes twice on the clocks of {zone}, and the rows do not "
                "tell which is meant. Write the times with their offsets, as in 02:30+01:00, or "
                "leave that hour out.",
                column.lines[rows[0]],
            )
        is_late[rows[switches[0] :]] = True
    return stamps.tz_localize(ZoneInfo(zone), ambiguous=~is_late)


def _is_even(seconds: np.ndarray, rows: np.ndarray, switch: int) -> bool:
    """Whether the steps around these rows are equal, with those from `switch` on an hour later."""
    moved = seconds.copy()
    moved[rows[switch:]] += HOUR
    near = moved[max(rows.min() - 2, 0) : rows.max() + 3]
    steps = np.diff(np.unique(near))
    is_in_order = abs(np.diff(near)).sum() <= np.ptp(near) + 1e-3
    return bool(is_in_order and len(steps) and np.ptp(steps) < steps.min() / 10)


def check_summer_time(source: Source, column: Column, stamps: DatetimeIndex) -> None:
    """Refuses times that are steady, except just where some country's clocks change."""
    for zone in ZONES:
        if (row := _change_of_clocks(stamps, ZoneInfo(zone))) is not None:
            raise source.error(
                f"near {column.cells[row]}, the clock seems to change for summer time, as it does "
                f"in {zone}. Give its zone, as in table.time_zone={zone}, or table.time_zone=UTC "
                "if it never changes.",
                column.lines[row],
            )


def _change_of_clocks(stamps: DatetimeIndex, zone: ZoneInfo) -> int | None:
    """A row at which the times show a change of this zone's clocks, if there is one."""
    early, late = (stamps.tz_localize(zone, each, nonexistent="NaT") for each in (True, False))
    if early.hasnans or len(stamps) < 3:
        return None
    seconds = np.array((stamps - stamps.min().floor("h")).total_seconds())
    if (is_ambiguous := early != late).any():
        others = np.unique(seconds[~is_ambiguous] // HOUR, return_counts=True)[1]
        repeated = np.unique(seconds[is_ambiguous] // HOUR, return_counts=True)[1]
        is_crowded = repeated.max() > 1.5 * others.max(initial=0) > 0
        falls = np.diff(seconds) < 0
        if is_crowded or (falls.any() and (is_ambiguous[1:] & is_ambiguous[:-1])[falls].all()):
            return int(is_ambiguous.argmax())
    distinct, rows = np.unique(seconds, return_index=True)
    steps = np.diff(distinct)
    for true_steps in (np.array(local[rows].diff()[1:].total_seconds()) for local in (early, late)):
        for change in np.flatnonzero(abs(steps - true_steps) > HOUR / 2):
            usual = np.median(steps)
            jitter = 1 + 3 * np.quantile(abs(steps - usual), 0.75, method="lower")
            is_rare = (abs(steps - steps[change]) <= jitter).sum() <= 1 + len(steps) / 300
            if is_rare and abs(true_steps[change] - usual) <= jitter < HOUR / 2:
                return int(rows[change + 1])
    return None
