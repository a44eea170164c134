"""Measurements that come with standard deviations of their own, as `table.std` names them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

import spf
from spf.base.errors import InputError
from spf.tables.cells import Column
from spf.tables.columns import Table
from spf.tables.headings import RADIANS_PER
from spf.tracing.tracer import Tracer


def with_std_columns(table: Table, measured: Sequence[str]) -> Table:
    """The table, in which each column of `table.std` is named "std.NAME"."""
    for name in table.keys.std.keys() - set(measured):
        known = ", ".join(measured)
        raise table.source.error(f"table.std.{name} is none of the sensor's names: {known}.")
    found = {f"std.{name}": table.find(h, f"std.{name}") for name, h in table.keys.std.items()}
    return replace(table, named=table.named | found)


def read_stds(
    table: Table, sensor: spf.Sensor | spf.Likelihood, factors: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The standard deviations (rows, m) in the model's units, or NaN where none is stated.

    `values` are the measurements, which `factors` converted to those units.
    """
    stds = np.full((len(values), sensor.size), np.nan)
    for index, name in enumerate(sensor.names or ()):
        if column := table.named.get(f"std.{name}"):
            numbers = np.where(np.isnan(values[:, index]), np.nan, table.numbers(f"std.{name}"))
            wrong = np.flatnonzero(numbers <= 0)
            if wrong.size:
                raise table.source.error(
                    f"the standard deviation under {column} is {column.cells[wrong[0]]}. Make it "
                    "positive, or leave it blank for the model's own.",
                    column.lines[wrong[0]],
                )
            is_angle = index in sensor.angles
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


@dataclass(frozen=True)
class StatedAccuracy:
    """For each time, its observations, each with the standard deviations that the table states."""

    rows: dict[float, list[tuple[np.ndarray, np.ndarray]]]

    @classmethod
    def of(cls, times: np.ndarray, observations: np.ndarray, stds: np.ndarray) -> "StatedAccuracy":
        rows: dict[float, list[tuple[np.ndarray, np.ndarray]]] = {}
        for time, observation, std in zip(times.tolist(), observations, stds, strict=True):
            rows.setdefault(time, []).append((observation, std))
        return cls(rows)

    def apply_to(self, model: spf.Model) -> spf.Model:
        """A copy of the model, whose sensor's noise has these standard deviations."""
        sensor, changed = model.sensor, copy.copy(model)
        if not (
            type(sensor) is spf.Sensor
            and sensor.scale is None
            and isinstance(sensor.noise_at(min(self.rows)), spf.Gaussian)
        ):
            raise InputError(
                "table.std needs a Sensor with Gaussian noise and no scale. For any other, give "
                "scenario() a parameter named data, and make the noise a function of t"
            )
        parts: Any = {each.name: getattr(sensor, each.name) for each in fields(sensor)}
        parts["noise"] = lambda t: self.noise(sensor, t, None)
        changed.sensor = SensorWithAccuracy(**parts, accuracy=self, plain=sensor)
        return changed

    def noise(self, sensor: spf.Sensor, time: float, value: np.ndarray | None) -> spf.Gaussian:
        """The sensor's noise, scaled for this observation or else the time's first.

        Its correlations stay as they are.
        """
        noise, rows = sensor.noise_at(time).gaussian, self.rows.get(time, [])
        if not rows:
            return noise
        wanted = None if value is None else value.tobytes()
        stds = [std for observed, std in rows if observed.tobytes() == wanted] or [rows[0][1]]
        scales = np.where(np.isnan(stds), 1.0, np.array(stds) / noise.std)
        # Equal observations at one time cannot be told apart, so they share their information.
        scale = 1 / np.sqrt(np.mean(1 / (scales * scales), axis=0))
        return spf.Gaussian.from_factor(noise.mean, scale[:, None] * noise.factor)


@dataclass(frozen=True)
class SensorWithAccuracy(spf.Sensor):
    """A sensor whose noise may differ between observations at the same time."""

    accuracy: StatedAccuracy = field(kw_only=True)
    plain: spf.Sensor = field(kw_only=True)

    def measurement(self, value: np.ndarray, time: float, tracer: Tracer) -> spf.Measurement:
        found: Any = super().measurement(value, time, tracer)
        if len(self.accuracy.rows.get(time, ())) < 2:
            return found
        noise = self.accuracy.noise(self.plain, time, value)
        return replace(found, noise=noise.marginal(np.flatnonzero(~np.isnan(value)).tolist()))
