"""Whether a two-way range is the whole round trip or half. The standard leaves that open."""

from collections.abc import Callable, Sequence

import numpy as np

from spf.arrays import Array
from spf.orbits.readings import Reading
from spf.tables.source import Source

SHARES = {"half": 1, "whole": 2}  # the ranges in a value
CUSTOMARY = {"km": "half", "s": "whole"}
CONSULTED = 9  # of a station's records, the nearest to the epoch
DOUBT = 4.0  # standard deviations of the predicted range
SLACK = 0.2  # of it, for forces and biases that the prior does not cover
CLOSE = 0.03  # of a range. No orbit comes so near by chance, record after record

Predictor = Callable[[Sequence[Reading]], tuple[Array, Array]]  # of ranges, and their spreads


def ranges(
    readings: Sequence[Reading],
    round_trip: str,
    epoch: int,
    predict: Predictor,
    warn: Callable[[str], None],
) -> Array:
    """Each reading's value, with a range as the mean length of its legs.

    The records nearest the epoch decide for all in their unit, but for a station that plainly
    differs in one file.
    """
    values, delays = np.array([(each.value, each.delay) for each in readings]).T
    groups: dict[tuple[str, Source, str], list[int]] = {}
    for row in sorted(range(len(readings)), key=lambda row: abs(readings[row].instant - epoch)):
        if (each := readings[row]).units and each.channel.link.way == "both":
            groups.setdefault((each.units, each.source, each.channel.station), []).append(row)
    asked = [row for rows in groups.values() for row in rows[:CONSULTED] if round_trip == "auto"]
    expected, spreads = np.zeros((2, len(readings)))
    expected[asked], spreads[asked] = predict([readings[row] for row in asked])
    usual = dict.fromkeys(CUSTOMARY, round_trip)
    for (unit, *_), rows in groups.items():
        first, few = readings[rows[0]], rows[:CONSULTED]
        if usual[unit] == "auto":
            usual[unit] = _meaning(first, values[few], expected[few], spreads[few], warn)
        meaning, (other,) = usual[unit], SHARES.keys() - {usual[unit]}
        if (abs(values[few] / SHARES[other] - expected[few]) < CLOSE * expected[few]).all():
            meaning = other
            said = f"unlike the others, this station's two-way ranges are taken as the {other}."
            warn(first.source.at([first.line], said))
        values[rows] /= SHARES[meaning]
    return values - delays


def _meaning(
    first: Reading, values: Array, expected: Array, spreads: Array, warn: Callable[[str], None]
) -> str:
    """The one that fits the prior. If both do, the customary one."""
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
