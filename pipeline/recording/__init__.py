"""Puts a table's times, measurements and truth into a scenario.

Begin with `read_recording`. It uses the model to judge what `spf.tables` alone cannot: `timing`
checks the times, `angles` the units of angles, and `targets` that all the rows are of one target.
`steps` groups the rows into a filter's steps, and `accuracy` applies `table.std`.
"""

from dataclasses import replace

import numpy as np

import spf
from pipeline.recording import accuracy, angles, targets, timing
from pipeline.recording.steps import group_into_steps
from pipeline.system.errors import as_user_errors
from spf.tables import plausibility
from spf.tables.columns import Table
from spf.tables.keys import Keys
from spf.tables.source import Source
from spf.tables.times import read_times


@as_user_errors()
def read_recording(
    source: Source, scenario: spf.Scenario, keys: Keys, built_from_frame: bool = False
) -> spf.Scenario:
    """The scenario with the table's data in place of simulated data.

    If the scenario was `built_from_frame` of this table, the times stay the frame's. A fault or an
    ambiguity raises UserError. What is skipped or assumed is noted on stderr.
    """
    model, measured = scenario.model, scenario.model.sensor.names or ()
    names = [*measured, *(f"true_{name}" for name in model.names)]
    optional = [*names[len(measured) :], *keys.default_time]
    if built_from_frame:
        optional += keys.columns
    table = Table.read(source, measured, optional, keys)
    clock = read_times(table, 0.0 if built_from_frame else model.start)
    is_copied = built_from_frame and np.isin(scenario.times, clock.times).all()
    timing.check_times(table, clock, model.start, np.empty(0) if is_copied else scenario.times)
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
    stds = accuracy.read_stds(table, model.sensor, factors, values)

    unused = [column for column in table.others if column.number not in clock.column_numbers]
    targets.check_targets(table, unused, clock.times, values[:, : len(measured)])
    plausibility.check_order(table, clock, values.T)
    ignored = [str(column) for column in unused if column.heading not in keys.where]
    if ignored and not built_from_frame:
        known = ", ".join(["time", *names])
        source.note(f"ignored the columns {', '.join(ignored)}. Known are {known}.")

    steps = group_into_steps(source, np.array(table.lines), clock.times, values, len(measured))
    values = np.array([np.fmax.reduce(values[rows]) for rows in steps])  # fmax passes over NaN
    stds = np.array([np.fmax.reduce(stds[rows]) for rows in steps])
    observations, truth = np.hsplit(values, [len(measured)])
    times = clock.times[[rows[0] for rows in steps]]
    recorded = spf.Scenario(
        model,
        times,
        groups=scenario.groups,
        observations=observations,
        truth=None if np.isnan(truth).all() else truth,
        lost_error=scenario.lost_error,
    )
    if not keys.std:
        return recorded
    stated = accuracy.StatedAccuracy.of(times, observations, stds)
    return replace(recorded, model=stated.apply_to(model))
