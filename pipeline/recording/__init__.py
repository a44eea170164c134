"""Puts the times, measurements, inputs and truth of some tables into a scenario.

Begin with `read_recording`. It uses the model to judge what `spf.tables` alone cannot: `timing`
checks the times, `angles` the units of angles, and `targets` that all the rows are of one target.
`steps` groups the rows into a filter's steps, and `accuracy` applies `table.std`.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

import spf
from pipeline.recording import accuracy, angles, targets, timing
from pipeline.recording.steps import group_into_steps, rows_of_scans
from pipeline.system.errors import UserError, as_user_errors
from spf.models.logs import Log, merged
from spf.models.scans import by_time, with_empty_scans
from spf.tables import plausibility
from spf.tables.clock import on_one_clock
from spf.tables.columns import Table
from spf.tables.keys import Keys
from spf.tables.source import Source
from spf.tables.times import TableTimes


@as_user_errors()
def read_recording(
    files: Sequence[tuple[Source, Keys]], scenario: spf.Scenario, built_from_frame: bool = False
) -> spf.Scenario:
    """The scenario with the tables' data, merged by time, in place of simulated data.

    If the scenario was `built_from_frame` of these tables, the times stay the frames'. A fault or
    an ambiguity raises UserError. What is skipped or assumed is noted on stderr.
    """
    model, measured = scenario.model, scenario.model.sensors.names
    truths = [f"true_{name}" for name in model.names]
    needed = [*measured, *model.inputs]
    tables = []
    for source, keys in files:
        required = needed if len(files) == 1 else [name for name in needed if name in keys.columns]
        optional = [name for name in (*needed, *truths) if name not in required]
        optional += [*keys.default_time, *(keys.columns if built_from_frame else ())]
        tables.append(Table.read(source, required, optional, keys))
    _check_each_is_in_one(tables, needed, truths)
    timed = on_one_clock(tables, 0.0 if built_from_frame else model.start)
    timing.check_all_times(timed, scenario, built_from_frame)
    logs = [_log_of(table, clock, model, built_from_frame) for table, clock in timed]

    stated = [name for name in measured if any(name in keys.std for _, keys in files)]
    names = [*measured, *truths, *map(accuracy.input_name, stated)]
    values, times, inputs = merged(logs, names, model.inputs, model.start)
    observations, others = np.hsplit(values, [len(measured)])
    if model.sensors.cluttered:
        observations, firsts = by_time(observations, times)
        others, inputs, times = np.fmax.reduceat(others, firsts), inputs[firsts], times[firsts]
    truth, stds = np.hsplit(others, [model.size])
    model = accuracy.with_stated_accuracy(model, stated)
    return spf.Scenario(
        model,
        times,
        inputs=np.hstack([inputs, np.nan_to_num(stds)]) if model.inputs else None,
        groups=scenario.groups,
        observations=observations,
        truth=None if np.isnan(truth).all() else truth,
        lost_error=scenario.lost_error,
    )


def _check_each_is_in_one(tables: list[Table], needed: list[str], optional: list[str]) -> None:
    for name in *needed, *optional:
        paths = [str(table.source.path) for table in tables if name in table.named]
        if len(paths) > 1:
            raise UserError(f"both {paths[0]} and {paths[1]} have {name!r}: rename one")
        if not paths and name in needed:
            raise UserError(
                f"no file has a column headed {name!r}. If it has another name, give "
                f"table.FILE.columns.{name}=NAME, where FILE is the file's name without its ending"
            )
    for table in tables:
        if table.named.keys().isdisjoint([*needed, *optional]):
            raise table.source.error(f"it has none of the model's columns, {', '.join(needed)}.")


def _log_of(table: Table, clock: TableTimes, model: spf.Model, is_quiet: bool) -> Log:
    """One table's columns in the model's units, with a row for each of its steps."""
    source, measured = table.source, model.sensors.names
    names = [*measured, *(f"true_{name}" for name in model.names), *model.inputs]
    table = accuracy.with_std_columns(table, measured)
    values, factors = np.full((len(clock.times), len(names)), np.nan), np.ones(len(names))
    for index, name in enumerate(names):
        if column := table.named.get(name):
            numbers = table.numbers(name)
            plausibility.check_sentinels(table, column, numbers)
            factors[index] = angles.conversion_factor(
                table, column, numbers, clock.times, model, index
            )
            values[:, index] = factors[index] * numbers
    stds = accuracy.read_stds(table, model.sensors, factors, values)

    unused = [column for column in table.others if column.number not in clock.column_numbers]
    is_cluttered = [owner in model.sensors.cluttered for owner in model.sensors.owners]
    has_scans = not table.named.keys().isdisjoint(compress(measured, is_cluttered))
    readings = values[:, : len(measured)]
    if not has_scans:
        targets.check_targets(table, unused, clock.times, readings)
    plausibility.check_order(table, clock, values.T)
    ignored = [str(column) for column in unused if column.heading not in table.keys.where]
    if ignored and not is_quiet:
        known = ", ".join(["time", *names])
        source.note(f"ignored the columns {', '.join(ignored)}. Known are {known}.")

    if has_scans:
        steps = rows_of_scans(source, np.array(table.lines), clock.times, readings)
    else:
        steps = group_into_steps(source, np.array(table.lines), clock.times, values, len(measured))
    values, names = np.hstack([values, stds]), [*names, *map(accuracy.input_name, measured)]
    values = np.array([np.fmax.reduce(values[rows]) for rows in steps])  # fmax passes over NaN
    columns = {name: own for name, own in zip(names, values.T, strict=True) if name in table.named}
    return with_empty_scans(
        Log(clock.times[[rows[0] for rows in steps]], columns), model.sensors, model.inputs
    )
