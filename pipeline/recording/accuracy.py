"""Measurements that come with standard deviations of their own, as `table.std` names them."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import spf
from spf.base.errors import InputError
from spf.models.sensor_suite import SensorSuite
from spf.tables.cells import Column
from spf.tables.columns import Table
from spf.tables.headings import RADIANS_PER
from spf.tracing.tracer import Tracer

_NEEDS_GAUSSIAN = (
    "table.std needs a Sensor with Gaussian noise and no scale. For any other, list that column in "
    "Model(inputs=...), and make the noise a function of t and u"
)


def input_name(name: str) -> str:
    return f"std.{name}"


def with_std_columns(table: Table, measured: Sequence[str]) -> Table:
    """The table, in which each column of `table.std` is named "std.NAME"."""
    for name in table.keys.std.keys() - set(measured):
        known = ", ".join(measured)
        raise table.source.error(f"table.std.{name} is none of the sensor's names: {known}.")
    for name in table.keys.std.keys() - table.named.keys():
        raise table.source.error(f"table.std.{name} is given for this file, which has no {name}.")
    found = {input_name(name): table.find(h, f"std.{name}") for name, h in table.keys.std.items()}
    return replace(table, named=table.named | found)


def read_stds(
    table: Table, sensors: SensorSuite, factors: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The standard deviations (rows, m) in the model's units, or NaN where none is stated.

    `values` are the measurements, which `factors` converted to those units.
    """
    stds = np.full((len(values), sensors.size), np.nan)
    for index, name in enumerate(sensors.names):
        if column := table.named.get(input_name(name)):
            numbers = np.where(np.isnan(values[:, index]), np.nan, table.numbers(input_name(name)))
            wrong = np.flatnonzero(numbers <= 0)
            if wrong.size:
                raise table.source.error(
                    f"the standard deviation under {column} is {column.cells[wrong[0]]}. Make it "
                    "positive, or leave it blank for the model's own.",
                    column.lines[wrong[0]],
                )
            is_angle = index in sensors.space.curved_rows
            stds[:, index] = numbers * _factor(table, column, name, factors[index], is_angle)
    return stds


def _factor(table: Table, column: Column, name: str, factor: float, is_angle: bool) -> float:
    """The measurement's own factor, adjusted if the two differ in their unit of angle."""
    units = column.unit, table.named[name].unit or ("rad" if is_angle else "")
    own, theirs = (RADIANS_PER.get(unit.casefold().partition("/")[0]) for unit in units)
    if own and theirs:
        return factor * own / theirs
    if column.unit not in ("", units[1]):
        table.source.note(f"{column} is not converted: it must be in the unit of {name}.")
    return factor


def with_stated_accuracy(model: spf.Model, stated: Sequence[str]) -> spf.Model:
    """A copy of the model that takes these readings' standard deviations as further inputs."""
    if not stated:
        return model
    changed, sensors = copy.copy(model), dict(model.sensors)
    changed.inputs = (*model.inputs, *map(input_name, stated))
    for key, sensor in model.sensors.items():
        rows = {
            row: changed.inputs.index(input_name(name))
            for row, name in enumerate(sensor.names or ())
            if name in stated
        }
        if rows:
            if type(sensor) is not spf.Sensor or sensor.scale is not None:
                raise InputError(_NEEDS_GAUSSIAN)
            sensors[key] = own = object.__new__(SensorWithAccuracy)
            vars(own).update(vars(sensor), inputs_by_row=rows)
    changed.sensors = SensorSuite(sensors)
    return changed


def stated_in(model: spf.Model) -> list[str]:
    """The readings whose standard deviations are among the model's inputs."""
    return [name for name in model.sensors.names if input_name(name) in model.inputs]


class SensorWithAccuracy(spf.Sensor):
    """A sensor whose noise is scaled to the standard deviations in some inputs, unless they are 0.

    Its correlations stay as they are.
    """

    inputs_by_row: dict[int, int]

    def noise_at(self, time: float, tracer: Tracer, u: np.ndarray | None = None) -> spf.Gaussian:
        noise = super().noise_at(time, tracer, u)
        if not isinstance(noise, spf.Gaussian):
            raise InputError(_NEEDS_GAUSSIAN)
        assert u is not None
        scales = np.ones(noise.size)
        for row, position in self.inputs_by_row.items():
            scales[row] = u[position] / noise.std[row] or 1.0
        return spf.Gaussian.from_factor(noise.mean, scales[:, None] * noise.factor)
