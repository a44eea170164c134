"""Resolves what a message leaves open about its ranges and range rates.

A two-way value may be of the whole round trip or of half, and a range may lack a multiple of its
RANGE_MODULUS. So the mean length of a signal's legs, or its rate, is

    (value + multiple × modulus) ÷ legs − delay

where `legs` is 1 or 2. A choice is made only where it alone agrees with a prediction. The prior
predicts first. What it leaves open is tried again with an orbit fitted to all that is resolved.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.orbits.observations import Observation
from spf.orbits.options import ROUND_TRIPS, TWO_WAY
from spf.orbits.predictions import OrbitPredictor, Predictions
from spf.tables.source import Source

SAMPLED = 32  # so many records of a series are predicted, most of them near the epoch
BEST_PREDICTED = 9  # so many of those decide its convention


class Ambiguities:
    """The `legs` and `multiples` of each observation, which are NaN until they are resolved.

    A series is one station's two-way records of one keyword and unit, in one file. It keeps to one
    convention, and its rows are in order of their distance from the epoch.
    """

    def __init__(self, observations: Sequence[Observation], epoch: int) -> None:
        self.observations = observations
        self.recorded, self.delays, self.moduli = np.array(
            [(each.value, each.delay, each.modulus) for each in observations]
        ).T
        series: dict[tuple[Source, str, str], list[int]] = {}
        for row in sorted(
            range(len(observations)), key=lambda row: abs(observations[row].instant - epoch)
        ):
            each = observations[row]
            channel = each.channel
            if channel.path.direction == "both" and not channel.kind.is_angle:
                series.setdefault((each.source, channel.station, each.form), []).append(row)
        self.series = [np.array(rows) for rows in series.values()]
        self.legs, self.multiples = np.ones(len(observations)), np.where(self.moduli, np.nan, 0.0)
        for rows in self.series:
            self.legs[rows] = np.nan

    @property
    def values(self) -> Array:
        """Each observation as a one-way value, or NaN while it is ambiguous."""
        return self._one_way(self.legs, self.multiples)

    def resolve(self, round_trip: Mapping[str, str], predictor: OrbitPredictor) -> None:
        """Resolve what the prior can, and then refit the orbit while that resolves more."""
        predictions, count = predictor.from_prior(self._rows_to_predict()), 0
        self._apply_declarations(round_trip, predictions)
        while True:
            self._resolve_round_trips(predictions)
            self._resolve_multiples(predictions)
            values = self.values
            count, before = np.isfinite(values).sum(), count
            if count in (before, len(values)):
                break
            predictions = predictor.from_fit(self._rows_to_predict(), values)
        self._check_round_trips(predictions)

    def check(self, skip_unusable: bool, warn: Callable[[str], None]) -> None:
        """Report the series whose convention differs, and the ranges that are still ambiguous."""
        usual: dict[str, float] = {}
        for row, *_ in self.series:
            first, legs = self.observations[row], self.legs[row].item()
            if np.isfinite(legs) and usual.setdefault(first.form, legs) != legs:
                said = f"unlike the others, this station's {first.channel.kind.name}s are taken as"
                warn(first.source.at([first.line], f"{said} the {_convention(legs)} round trip."))
        lines: dict[Source, list[int]] = {}
        is_ambiguous = np.isnan(self.multiples)
        for row in np.flatnonzero(is_ambiguous).tolist():
            lines.setdefault(self.observations[row].source, []).append(self.observations[row].line)
        for source, ambiguous in lines.items():
            problem = (
                "RANGE is ambiguous: neither the prior nor the other tracking tells how many times "
                "its RANGE_MODULUS is to be added."
            )
            if is_ambiguous.all() or not skip_unusable:
                advice = (
                    "A large modulus may need only round_trip or a better state. Otherwise write "
                    "the ranges in full, or set skip_unusable to go on with the other records."
                )
                raise InputError(source.at(ambiguous, f"{problem} {advice}"))
            warn(source.at(ambiguous, f"{problem} It is left out."))

    def _check_round_trips(self, predictions: Predictions) -> None:
        """Refuse a series whose convention is unknown. One with a modulus is left to `check`."""
        for rows in self._unresolved_series():
            if self.moduli[rows].all():
                continue
            advice = "set round_trip to 'whole' or 'half'."
            if not self._consistent_legs(rows, predictions):
                advice = f"check the state, its epoch and the units, or {advice}"
            problem = "That does not tell whether it is of the whole round trip or half"
            raise self._error(rows, predictions, f"{problem}: {advice}")

    def _apply_declarations(self, round_trip: Mapping[str, str], predictions: Predictions) -> None:
        """Take the user's `round_trip`, unless the prior plainly shows the opposite."""
        for rows in self.series:
            station, kind, *_ = self.observations[rows[0]].channel
            if legs := ROUND_TRIPS.get(round_trip.get(station) or round_trip[TWO_WAY[kind]]):
                self.legs[rows] = legs
                is_possible = legs in self._consistent_legs(rows, predictions)
                if not is_possible and self._consistent_legs(rows, predictions._replace(slack=0.0)):
                    raise self._error(
                        rows,
                        predictions,
                        f"So it is not of the {_convention(legs)} round trip, as round_trip says. "
                        "Set that to 'auto', or by type, as in {range: whole, doppler: half}.",
                    )

    def _resolve_round_trips(self, predictions: Predictions) -> None:
        """Resolve each series that fits only one convention.

        If that differs from the convention nearest the epoch, it waits for a fit to confirm it.
        """
        agreed: list[int] = []
        for rows in self._unresolved_series():
            possible = self._consistent_legs(rows, predictions)
            if len(possible) == 1 and agreed in ([], possible):
                agreed, self.legs[rows] = possible, possible[0]

    def _resolve_multiples(self, predictions: Predictions) -> None:
        """Resolve each range that must be under its modulus, or that fits only one multiple."""
        expected, tolerance = predictions.expected, predictions.tolerance
        least = np.ceil(self._multiples_for(expected - tolerance, self.legs)).clip(0)
        most = np.floor(self._multiples_for(expected + tolerance, self.legs))
        is_under = (expected + tolerance + self.delays) * self.legs < self.moduli
        found = np.select([is_under, least == most], [0.0, most], np.nan)
        self.multiples = np.where(np.isnan(self.multiples), found, self.multiples)

    def _consistent_legs(self, rows: Array, predictions: Predictions) -> list[int]:
        """The numbers of legs that fit at least half of the series' best predicted records."""
        rows, possible = _best_predicted(rows, predictions), []
        for legs in ROUND_TRIPS.values():
            nearest = self._multiples_for(predictions.expected, legs).round().clip(0)
            errors = abs(self._one_way(legs, nearest) - predictions.expected)
            if (errors > predictions.tolerance)[rows].mean() <= 0.5:
                possible.append(legs)
        return possible

    def _one_way(self, legs: Array | int, multiples: Array) -> Array:
        return (self.recorded + multiples * self.moduli) / legs - self.delays

    def _multiples_for(self, one_way: Array, legs: Array | int) -> Array:
        """The inverse of `_one_way`. It gives 0 where there is no modulus."""
        lacking = (one_way + self.delays) * legs - self.recorded
        return lacking / np.where(self.moduli, self.moduli, np.inf)

    def _unresolved_series(self) -> list[Array]:
        return [rows for rows in self.series if np.isnan(self.legs[rows[0]])]

    def _rows_to_predict(self) -> Array:
        ambiguous = np.flatnonzero(np.isnan(self.multiples))
        return np.concatenate([ambiguous, *map(_sample, self._unresolved_series())])

    def _error(self, rows: Array, predictions: Predictions, conclusion: str) -> InputError:
        row = _best_predicted(rows, predictions)[0]
        observation = self.observations[row]
        kind = observation.channel.kind
        expected, tolerance = predictions.expected[row], predictions.tolerance[row]
        return observation.source.error(
            f"this two-way {kind.name} is {observation.value:,.6g} k{kind.unit}, and one way "
            f"should be {expected:,.6g} ± {tolerance:,.6g}. {conclusion}",
            observation.line,
        )


def _sample(rows: Array) -> Array:
    return rows[np.unique(np.geomspace(1, len(rows), SAMPLED).round().astype(int)) - 1]


def _best_predicted(rows: Array, predictions: Predictions) -> Array:
    rows = _sample(rows)
    return rows[
        np.argsort(-abs(predictions.expected[rows]) / predictions.margin[rows])[:BEST_PREDICTED]
    ]


def _convention(legs: float) -> str:
    return next(word for word, count in ROUND_TRIPS.items() if count == legs)
