"""Readings that come with standard deviations of their own, as `table.std` names them."""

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


def with_columns(table: Table, measured: Sequence[str]) -> Table:
    for name in table.keys.std.keys() - set(measured):
        known = ", ".join(measured)
        raise table.source.error(f"table.std.{name} is none of the sensor's names: {known}.")
    found = {f"std.{name}": table.find(h, f"std.{name}") for name, h in table.keys.std.items()}
    return replace(table, named=table.named | found)


def read_stds(
    table: Table, sensor: spf.Sensor | spf.Likelihood, factors: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """(rows, m), in the model's units, which `factors` take the readings to. NaN where unknown."""
    stds = np.full((len(values), sensor.size), np.nan)
    for index, name in enumerate(sensor.names or ()):
        if column := table.named.get(f"std.{name}"):
            numbers = np.where(np.isnan(values[:, index]), np.nan, table.numbers(f"std.{name}"))
            if (wrong := np.flatnonzero(numbers <= 0)).size:
                raise table.source.error(
                    f"the standard deviation under {column} is {column.cells[wrong[0]]}. Make it "
                    "positive, or leave it blank for the model's own.",
                    column.lines[wrong[0]],
                )
            stds[:, index] = numbers * _factor(
                table, column, name, factors[index], index in sensor.angles
            )
    return stds


def _factor(table: Table, column: Column, name: str, factor: float, is_angle: bool) -> float:
    """As the reading's own, unless the two are plainly in different units of angle."""
    units = column.unit, table.named[name].unit or "rad" * is_angle
    own, theirs = (RADIANS_PER.get(unit.casefold().partition("/")[0]) for unit in units)
    if own and theirs:
        return factor * own / theirs
    if column.unit not in ("", units[1]):
        table.source.note(f"{column} is not converted: it must be in the unit of {name}.")
    return factor


@dataclass(frozen=True)
class Accuracy:
    """For each time, each of its readings with their standard deviations."""

    rows: dict[float, list[tuple[np.ndarray, np.ndarray]]]

    @classmethod
    def of(cls, times: np.ndarray, observations: np.ndarray, stds: np.ndarray) -> "Accuracy":
        rows: dict[float, list[tuple[np.ndarray, np.ndarray]]] = {}
        for time, observation, std in zip(times.tolist(), observations, stds, strict=True):
            rows.setdefault(time, []).append((observation, std))
        return cls(rows)

    def given_to(self, model: spf.Model) -> spf.Model:
        sensor, rated = model.sensor, copy.copy(model)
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
        rated.sensor = RatedSensor(**parts, accuracy=self, plain=sensor)
        return rated

    def noise(self, sensor: spf.Sensor, time: float, value: np.ndarray | None) -> spf.Gaussian:
        """The sensor's own, with its correlations, scaled to this reading or the time's first."""
        noise, rows = sensor.noise_at(time).gaussian, self.rows.get(time, [])
        alike = (
            [] if value is None else [row for row in rows if row[0].tobytes() == value.tobytes()]
        )
        if not (stds := [std for _, std in alike or rows[:1]]):
            return noise
        scales = np.where(np.isnan(stds), 1.0, np.array(stds) / noise.std)
        # Equal readings at one time cannot be told apart, so they share their information.
        scale = 1 / np.sqrt(np.mean(1 / (scales * scales), axis=0))
        return spf.Gaussian.from_factor(noise.mean, scale[:, None] * noise.factor)


@dataclass(frozen=True)
class RatedSensor(spf.Sensor):
    """Readings that share a time may differ in their noise, which a function of t cannot."""

    accuracy: Accuracy = field(kw_only=True)
    plain: spf.Sensor = field(kw_only=True)

    def measurement(self, value: np.ndarray, time: float, tracer: Tracer) -> spf.Measurement:
        found: Any = super().measurement(value, time, tracer)
        if len(self.accuracy.rows.get(time, ())) < 2:
            return found
        noise = self.accuracy.noise(self.plain, time, value)
        return replace(found, noise=noise.marginal(np.flatnonzero(~np.isnan(value)).tolist()))
