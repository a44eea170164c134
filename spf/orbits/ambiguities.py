"""Resolves what a message leaves open about its ranges and range rates.

A two-way value may be of the whole round trip or of half, and a range may lack a multiple of its
RANGE_MODULUS. So the mean length of a signal's legs, or its rate, is

    (value + multiple × modulus) ÷ legs − delay

where `legs` is 1 or 2. A choice is made only where it alone agrees with a prediction. The prior
predicts first. What it leaves open is tried again with an orbit fitted to all that is settled.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.orbits.measurements import Reading
from spf.orbits.options import ROUND_TRIPS, TWO_WAY
from spf.orbits.predictions import Predictions, Predictor
from spf.tables.source import Source

SAMPLED = 32  # of a series' records are predicted, most of them near the epoch
VOTING = 9  # of those, the best predicted


class Ambiguities:
    """`legs` and `multiples` have an item for each reading, which is NaN until it is settled.

    A series is one station's two-way records of one keyword and unit, in one file. It keeps to
    one convention, and its rows are in order of their distance from the epoch.
    """

    def __init__(self, readings: Sequence[Reading], epoch: int) -> None:
        self.readings = readings
        self.recorded, self.delays, self.moduli = np.array(
            [(each.value, each.delay, each.modulus) for each in readings]
        ).T
        series: dict[tuple[Source, str, str], list[int]] = {}
        for row in sorted(range(len(readings)), key=lambda row: abs(readings[row].instant - epoch)):
            channel = (each := readings[row]).channel
            if channel.link.way == "both" and not channel.kind.is_angle:
                series.setdefault((each.source, channel.station, each.form), []).append(row)
        self.series = [np.array(rows) for rows in series.values()]
        self.legs, self.multiples = np.ones(len(readings)), np.where(self.moduli, np.nan, 0.0)
        for rows in self.series:
            self.legs[rows] = np.nan

    @property
    def values(self) -> Array:
        return self._meant(self.legs, self.multiples)

    def resolve(self, round_trip: Mapping[str, str], predictor: Predictor) -> None:
        """Settles all that can be."""
        predictions, count = predictor.from_the_prior(self._rows_to_predict()), 0
        self._declare(round_trip, predictions)
        while True:
            self._settle_round_trips(predictions)
            self._settle_multiples(predictions)
            count, before = np.isfinite(values := self.values).sum(), count
            if count in (before, len(values)):
                break
            predictions = predictor.from_a_fit(self._rows_to_predict(), values)
        self._check_round_trips(predictions)

    def check(self, skip_unusable: bool, warn: Callable[[str], None]) -> None:
        """Names the series that differ from the rest, and the ranges that are still ambiguous."""
        usual: dict[str, float] = {}
        for row, *_ in self.series:
            first, legs = self.readings[row], self.legs[row].item()
            if np.isfinite(legs) and usual.setdefault(first.form, legs) != legs:
                said = f"unlike the others, this station's {first.channel.kind.name}s are taken as"
                warn(first.source.at([first.line], f"{said} the {_convention(legs)} round trip."))
        lines: dict[Source, list[int]] = {}
        for row in np.flatnonzero(is_open := np.isnan(self.multiples)).tolist():
            lines.setdefault(self.readings[row].source, []).append(self.readings[row].line)
        for source, ambiguous in lines.items():
            cause = (
                "RANGE is ambiguous: neither the prior nor the other tracking tells how many times "
                "its RANGE_MODULUS is to be added."
            )
            if is_open.all() or not skip_unusable:
                advice = (
                    "A large modulus may need only round_trip or a better state. Otherwise write "
                    "the ranges in full, or set skip_unusable to go on with the other records."
                )
                raise InputError(source.at(ambiguous, f"{cause} {advice}"))
            warn(source.at(ambiguous, f"{cause} It is left out."))

    def _check_round_trips(self, predictions: Predictions) -> None:
        """A series that is open for its modulus too is left to `check`."""
        for rows in self._open_series():
            if self.moduli[rows].all():
                continue
            advice = "set round_trip to 'whole' or 'half'."
            if not self._possible(rows, predictions):
                advice = f"check the state, its epoch and the units, or {advice}"
            doubt = f"That does not tell whether it is of the whole round trip or half: {advice}"
            raise self._error(rows, predictions, doubt)

    def _declare(self, round_trip: Mapping[str, str], predictions: Predictions) -> None:
        """A declaration is refused only where the prior plainly shows the opposite."""
        for rows in self.series:
            station, kind, *_ = self.readings[rows[0]].channel
            if legs := ROUND_TRIPS.get(round_trip.get(station) or round_trip[TWO_WAY[kind]]):
                self.legs[rows] = legs
                is_possible = legs in self._possible(rows, predictions)
                if not is_possible and self._possible(rows, predictions._replace(slack=0.0)):
                    raise self._error(
                        rows,
                        predictions,
                        f"So it is not of the {_convention(legs)} round trip, as round_trip says. "
                        "Set that to 'auto', or by type, as in {range: whole, doppler: half}.",
                    )

    def _settle_round_trips(self, predictions: Predictions) -> None:
        """A series that differs from the one nearest the epoch waits for a fit to confirm it."""
        agreed: list[int] = []
        for rows in self._open_series():
            possible = self._possible(rows, predictions)
            if len(possible) == 1 and possible == (agreed := agreed or possible):
                self.legs[rows] = possible[0]

    def _settle_multiples(self, predictions: Predictions) -> None:
        """Where the true range is under the modulus, or one multiple alone is within tolerance."""
        expected, tolerance = predictions.expected, predictions.tolerance
        least = np.ceil(self._multiples_for(expected - tolerance, self.legs)).clip(0)
        most = np.floor(self._multiples_for(expected + tolerance, self.legs))
        is_under = (expected + tolerance + self.delays) * self.legs < self.moduli
        found = np.select([is_under, least == most], [0.0, most], np.nan)
        self.multiples = np.where(np.isnan(self.multiples), found, self.multiples)

    def _possible(self, rows: Array, predictions: Predictions) -> list[int]:
        """The numbers of legs with which at least half of the series' voting records agree."""
        rows, possible = _voting(rows, predictions), []
        for legs in ROUND_TRIPS.values():
            nearest = self._multiples_for(predictions.expected, legs).round().clip(0)
            misses = abs(self._meant(legs, nearest) - predictions.expected) > predictions.tolerance
            if misses[rows].mean() <= 0.5:
                possible.append(legs)
        return possible

    def _meant(self, legs: Array | int, multiples: Array) -> Array:
        return (self.recorded + multiples * self.moduli) / legs - self.delays

    def _multiples_for(self, meant: Array, legs: Array | int) -> Array:
        """The inverse of `_meant`, which gives 0 where there is no modulus."""
        lacking = (meant + self.delays) * legs - self.recorded
        return lacking / np.where(self.moduli, self.moduli, np.inf)

    def _open_series(self) -> list[Array]:
        return [rows for rows in self.series if np.isnan(self.legs[rows[0]])]

    def _rows_to_predict(self) -> Array:
        ambiguous = np.flatnonzero(np.isnan(self.multiples))
        return np.concatenate([ambiguous, *map(_sample, self._open_series())])

    def _error(self, rows: Array, predictions: Predictions, conclusion: str) -> InputError:
        reading = self.readings[row := _voting(rows, predictions)[0]]
        kind = reading.channel.kind
        return reading.source.error(
            f"this two-way {kind.name} is {reading.value:,.6g} k{kind.unit}, and one way should be "
            f"{predictions.expected[row]:,.6g} ± {predictions.tolerance[row]:,.6g}. {conclusion}",
            reading.line,
        )


def _sample(rows: Array) -> Array:
    return rows[np.unique(np.geomspace(1, len(rows), SAMPLED).round().astype(int)) - 1]


def _voting(rows: Array, predictions: Predictions) -> Array:
    rows = _sample(rows)
    return rows[np.argsort(-abs(predictions.expected[rows]) / predictions.margin[rows])[:VOTING]]


def _convention(legs: float) -> str:
    return next(word for word, count in ROUND_TRIPS.items() if count == legs)
