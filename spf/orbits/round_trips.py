"""Whether a two-way range is the whole round trip or half. The standard leaves that open."""

from collections.abc import Callable, Sequence

import numpy as np

from spf.arrays import Array
from spf.orbits.readings import Reading

SHARES = {"half": 1, "whole": 2}  # the ranges in a value
CUSTOMARY = {"km": "half", "s": "whole"}
CONSULTED = 9  # records, the nearest to the epoch
DOUBT = 4.0  # standard deviations of the predicted range
SLACK = 0.2  # of it, for forces and biases that the prior does not cover

Predictor = Callable[[Reading], tuple[float, float]]  # of a range, and its standard deviation


def ranges(
    readings: Sequence[Reading],
    round_trip: str,
    epoch: int,
    predict: Predictor,
    warn: Callable[[str], None],
) -> Array:
    """Each reading's value, with a range as the mean length of its legs."""
    values = np.array([reading.value for reading in readings])
    units = np.array([each.units * (each.channel.link.way == "both") for each in readings])
    for unit in sorted(set(units) - {""}):
        chosen = [readings[i] for i in np.flatnonzero(units == unit).tolist()]
        nearest = sorted(chosen, key=lambda reading: abs(reading.instant - epoch))[:CONSULTED]
        meaning = round_trip if round_trip in SHARES else _meaning(nearest, predict, warn)
        values[units == unit] /= SHARES[meaning]
    return values - [reading.delay for reading in readings]


def _meaning(readings: Sequence[Reading], predict: Predictor, warn: Callable[[str], None]) -> str:
    """The one that fits the prior. If both do, the customary one."""
    values, first = np.array([reading.value for reading in readings]), readings[0]
    expected, spreads = np.array([predict(reading) for reading in readings]).T
    allowed = np.maximum(DOUBT * spreads, SLACK * expected)
    fitting = [k for k, n in SHARES.items() if (abs(values / n - expected) <= allowed).mean() > 0.5]
    if len(fitting) == 1:
        return fitting[0]
    doubt = (
        f"this two-way range is {values[0]:,.0f} km, and the prior expects the satellite at "
        f"{expected[0]:,.0f} ± {spreads[0]:,.0f} km. That does not tell whether it is the whole "
        "round trip or half. "
    )
    if not fitting:
        advice = "Check the state, its epoch and the units, or set round_trip to 'whole' or 'half'."
        raise first.source.error(doubt + advice, first.line)
    usual = CUSTOMARY[first.units]
    warn(first.source.at([first.line], f"{doubt}It is taken as the {usual}: set round_trip."))
    return usual
