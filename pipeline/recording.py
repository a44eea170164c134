"""Put a table's times, measurements and truth into a scenario."""

from pathlib import Path

import numpy as np

import spf
from pipeline.errors import as_user_errors
from spf.tables import cells, headings
from spf.tables.cells import Column
from spf.tables.columns import Table
from spf.tables.source import Source


@as_user_errors()
def read_recording(path: Path, scenario: spf.Scenario) -> spf.Scenario:
    """The scenario with the table's data in place of simulated data.

    A fault or an ambiguity raises UserError. What is skipped or assumed is noted on stderr.
    """
    source, model, sensor = Source(Path(path)), scenario.model, scenario.model.sensor
    measured = sensor.names or ()
    names = [*measured, *(f"true_{name}" for name in model.names)]
    angles = {*sensor.angles, *(sensor.size + index for index in model.angles)}

    table = Table.read(source, ["time", *measured], names[len(measured) :])
    if table.others:
        known = ", ".join(["time", *names])
        source.note(f"ignored the columns {', '.join(table.others)}. Known are {known}.")
    columns, lines = table.columns, np.array(table.lines)
    times = cells.read_times(source, columns["time"], table.marks, model.start)
    _check_times(source, columns["time"], times, model)

    values = np.full((len(times), len(names)), np.nan)
    for index, name in enumerate(names):
        if column := columns.get(name):
            values[:, index] = _in_model_units(source, column, table.numbers(name), index in angles)

    steps = _steps(source, lines, times, values, sensor.size)
    values = np.array([np.fmax.reduce(values[rows]) for rows in steps])  # fmax skips NaN
    observations, truth = np.hsplit(values, [sensor.size])
    return spf.Scenario(
        model,
        times[[rows[0] for rows in steps]],
        groups=scenario.groups,
        observations=observations,
        truth=None if np.isnan(truth).all() else truth,
        lost_error=scenario.lost_error,
    )


def _check_times(source: Source, column: Column, times: np.ndarray, model: spf.Model) -> None:
    first = int(times.argmin())
    lead, line = times[first] - model.start, column.lines[first]
    start = f"the model's start, {model.start:g}, at which its prior holds"
    fix = "Set Model(start=...), or shift the times."
    if lead < 0:
        raise source.error(f"the time {column.cells[first]} is before {start}. {fix}", line)
    if lead > 100 * np.ptp(times) > 0:
        source.note(f"the time {column.cells[first]} is long after {start}. {fix}", [line])
    if column.unit:
        source.note(f"{column.heading!r} is not converted: the model must use that unit.")


def _in_model_units(
    source: Source, column: Column, numbers: np.ndarray, is_angle: bool
) -> np.ndarray:
    """Angles in radians. The model does not know its other units, so those stay as they are."""
    unit = column.unit.casefold()
    if np.isnan(numbers).all():
        source.note(f"{column.heading!r} has no values.")
    if is_angle and unit:
        if unit not in headings.RADIANS_PER:
            raise source.error(
                f"the angle {column.heading!r} has an unknown unit. "
                "Use deg, rad, mrad, urad, arcmin or arcsec.",
                column.header_line,
            )
        return numbers * headings.RADIANS_PER[unit]
    if headings.RADIANS_PER.get(unit.partition("/")[0], 1.0) != 1.0:
        raise source.error(
            f"{column.heading!r} is not among the model's angles. List it in `angles=` to have "
            "it converted, or give it in the model's unit and remove the unit from the header.",
            column.header_line,
        )
    if unit:
        source.note(f"{column.heading!r} is not converted: the model must use that unit.")
    if is_angle and (large := np.flatnonzero(np.abs(numbers) > 7)).size:  # a turn, and some noise
        source.note(
            f"{column.cells[large[0]]} is taken as radians, though it is more than a turn. "
            f"If these are degrees, head the column '{column.heading} (deg)'.",
            [column.lines[large[0]]],
        )
    return numbers


def _steps(
    source: Source, lines: np.ndarray, times: np.ndarray, values: np.ndarray, measured: int
) -> list[list[int]]:
    """The rows of each step, in order of time.

    Rows that share a time are one step if they fill each other's blanks. A second reading of
    a measurement, or another truth, starts a further step at that time.
    """
    if (early := lines[1:][np.diff(times) < 0]).size:
        source.note("earlier than the row above; the rows are sorted by time.", early.tolist())
    steps: list[list[int]] = []
    joined, repeated = [], []
    for row in np.argsort(times, kind="stable"):
        if steps and times[row] == times[steps[-1][0]]:
            gaps = np.abs(values[steps[-1]] - values[row])
            if np.isnan(gaps[:, :measured]).all() and not (gaps > 0).any():
                steps[-1].append(row)
                joined.append(lines[row])
                continue
            repeated.append(lines[row])
        steps.append([row])
    if joined:
        source.note("joined with an earlier row of the same time.", joined)
    if repeated:
        source.note("the time repeats; taken as a further, independent measurement.", repeated)
    return steps
