"""Puts a table's times, measurements and truth into a scenario."""

from dataclasses import replace

import numpy as np

import spf
from pipeline.recording import accuracy, angles, targets, timing
from pipeline.recording.steps import steps_of
from pipeline.system.errors import as_user_errors
from spf.tables import suspicions
from spf.tables.clock import read_clock
from spf.tables.columns import Table
from spf.tables.keys import Keys
from spf.tables.source import Source


@as_user_errors()
def read_recording(
    source: Source, scenario: spf.Scenario, keys: Keys, has_seen_it: bool = False
) -> spf.Scenario:
    """The scenario with the table's data in place of simulated data.

    If it `has_seen_it` as a frame, the times stay the frame's. A fault or an ambiguity raises
    UserError. What is skipped or assumed is noted on stderr.
    """
    model, measured = scenario.model, scenario.model.sensor.names or ()
    names = [*measured, *(f"true_{name}" for name in model.names)]
    optional = [*names[len(measured) :], *keys.default_time]
    table = Table.read(
        source, measured, [*optional, *keys.columns] if has_seen_it else optional, keys
    )
    clock = read_clock(table, 0.0 if has_seen_it else model.start)
    is_copied = has_seen_it and np.isin(scenario.times, clock.times).all()
    timing.check_times(table, clock, model.start, scenario.times[: 0 if is_copied else None])
    table = accuracy.with_columns(table, measured)

    values, factors = np.full((len(clock.times), len(names)), np.nan), np.ones(len(names))
    for index, name in enumerate(names):
        if column := table.named.get(name):
            numbers = table.numbers(name)
            suspicions.check_codes(table, column, numbers)
            factors[index] = angles.factor(table, column, numbers, clock.times, model, index)
            values[:, index] = factors[index] * numbers
    stds = accuracy.read_stds(table, model.sensor, factors, values)

    unused = [column for column in table.others if column.number not in clock.numbers]
    targets.check_targets(table, unused, clock.times, values[:, : len(measured)])
    suspicions.check_order(table, clock, values.T)
    if (ignored := [str(c) for c in unused if c.heading not in keys.where]) and not has_seen_it:
        known = ", ".join(["time", *names])
        source.note(f"ignored the columns {', '.join(ignored)}. Known are {known}.")

    steps = steps_of(source, np.array(table.lines), clock.times, values, len(measured))
    values, stds = (np.array([np.fmax.reduce(a[rows]) for rows in steps]) for a in (values, stds))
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
    return replace(recorded, model=accuracy.Accuracy.of(times, observations, stds).given_to(model))
