"""Whether a two-way range is the whole round trip or half. The standard leaves that open."""

from collections.abc import Callable, Sequence

import numpy as np

from spf.arrays import Array
from spf.orbits.readings import Reading

SHARES = {"half": 1, "whole": 2}  # the ranges in a value
CONSULTED = 9  # records, the nearest to the epoch
DOUBT = 4.0  # standard deviations of the predicted range
SLACK = 0.2  # of it, for forces and biases that the prior does not cover

Predictor = Callable[[Reading], tuple[float, float]]  # of a range, and its standard deviation


def ranges(readings: Sequence[Reading], round_trip: str, epoch: int, predict: Predictor) -> Array:
    """Each reading's value, with a range as the mean length of its legs."""
    values = np.array([reading.value for reading in readings])
    units = np.array([each.units * (each.channel.link.way == "both") for each in readings])
    for unit in sorted(set(units) - {""}):
        chosen = [readings[i] for i in np.flatnonzero(units == unit).tolist()]
        nearest = sorted(chosen, key=lambda reading: abs(reading.instant - epoch))[:CONSULTED]
        values[units == unit] /= SHARES.get(round_trip) or _share(nearest, predict)
    return values - [reading.delay for reading in readings]


def _share(readings: Sequence[Reading], predict: Predictor) -> int:
    """The one that fits the prior."""
    values = np.array([reading.value for reading in readings])
    expected, spreads = np.array([predict(reading) for reading in readings]).T
    fits = {
        share: abs(values / share - expected) <= np.maximum(DOUBT * spreads, SLACK * expected)
        for share in SHARES.values()
    }
    alone = [share for share in fits if (fits[share] & ~fits[3 - share]).mean() > 0.5]
    if alone:
        return alone[0]
    first = readings[0]
    raise first.source.error(
        f"this two-way range is {values[0]:,.0f} km, and the prior expects the satellite at "
        f"{expected[0]:,.0f} ± {spreads[0]:,.0f} km. That does not tell whether it is the whole "
        "round trip or half. Check the state, its epoch and the units, or set round_trip to "
        "'whole' or 'half'.",
        first.line,
    )
