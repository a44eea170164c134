"""Decides whether to convert a column in degrees to radians, as a model states no units."""

import copy
from contextlib import suppress

import numpy as np

import spf
from spf.models.sensor_suite import SensorSuite
from spf.tables.cells import Column
from spf.tables.columns import Table
from spf.tables.headings import RADIANS_PER

TURN = 7.0  # a full turn in radians, with room for noise
NEAR, FAR = 5.0, 15.0  # standard deviations from what the model expects
DRAWS = 32


def conversion_factor(
    table: Table,
    column: Column,
    numbers: np.ndarray,
    times: np.ndarray,
    model: spf.Model,
    index: int,
) -> float:
    """The factor from a column's unit to the model's, which is 1 unless that is a unit of angle.

    `index` counts the measurements, the states, and then the inputs. Degrees that are not among
    the model's angles are kept if that is plainly what the prior predicts, and are else refused.
    """
    source, unit, choice = table.source, column.unit.casefold(), table.keys.degrees
    is_angle = (
        index in model.sensors.space.curved_rows
        or index - model.sensors.size in model.space.curved_rows
    )
    if np.isnan(numbers).all():
        source.note(f"{column} has no values.")
    if is_angle and unit and unit not in RADIANS_PER:
        cause = (
            f"the angle {column} has an unknown unit. Use deg, rad, mrad, urad, arcmin or arcsec."
        )
        raise source.error(cause, column.header_line)
    radians = RADIANS_PER.get(unit.partition("/")[0], 1.0)
    if radians == 1:
        if unit and not is_angle:
            source.note(f"{column} is not converted: the model must use that unit.")
        large = np.flatnonzero(np.abs(numbers) > TURN)
        if is_angle and not unit and large.size:
            key = f"table.units.{column.key}"
            raise source.error(
                f"the angle {column.cells[large[0]]} under {column} is more than a turn in "
                f"radians. If these are degrees, give {key}=deg, and if not, {key}=rad.",
                column.lines[large[0]],
            )
        return 1.0
    if choice == "radians" or np.isnan(numbers).all():
        return radians
    first = np.where(np.isnan(numbers), np.inf, times).argmin()
    mean, std = _prior_prediction(model, times[first], index)
    as_written, converted = abs(numbers[first] * np.array([1, radians]) - mean) / std
    is_as_written = as_written < NEAR and converted > FAR
    if is_angle:
        if is_as_written and abs(mean) > TURN:
            raise source.error(
                f"the model expects {mean:.4g} under {column}, so it seems to be in degrees, but "
                "`angles=` is for radians. Take it out of there, or give table.degrees=radians.",
                column.header_line,
            )
        return radians
    if choice == "keep" or is_as_written or (as_written < NEAR and std > TURN):
        source.note(f"{column} is not converted: the model must use that unit.")
        return 1.0
    raise source.error(
        f"{column} is not among the model's angles, so its unit there is in doubt. If the model is "
        "in radians, give table.degrees=radians. If it is in this unit, give table.degrees=keep.",
        column.header_line,
    )


@np.errstate(all="ignore")
def _prior_prediction(model: spf.Model, time: float, index: int) -> tuple[float, float]:
    """The mean and standard deviation of a measurement or a state, or NaN if unknown."""
    rng, size = np.random.default_rng(0), model.sensors.size
    model = copy.copy(model.in_mode(0) if model.modes else model)
    model.sensors = SensorSuite({k: getattr(s, "sensor", s) for k, s in model.sensors.items()})
    with suppress(ValueError, LookupError, ArithmeticError):
        states = model.prior.sample(DRAWS, rng)
        if transition := model.transition(model.start, time, model.prior.mean):
            states = transition.sample(states, rng)
        if index >= size:
            return np.nanmean(states[index - size]), np.nanstd(states[index - size])
        if measurement := model.measurement(np.where(np.arange(size) == index, 0, np.nan), time):
            drawn = measurement.function(states) + measurement.unit_noise.sample(DRAWS, rng)
            return np.nanmean(drawn), np.nanstd(drawn)
    return np.nan, np.nan
