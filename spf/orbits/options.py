"""The options of `spf.scenarios.tracking`, checked."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError, ModelError
from spf.base.labels import name_key
from spf.distributions.gaussian import Gaussian
from spf.orbits.constants import EARTH_HILL_RADIUS, EARTH_MU, EARTH_RADIUS
from spf.orbits.gravity import MAX_DEGREE
from spf.orbits.opm import read_opm
from spf.orbits.sky import FROM_GCRF
from spf.orbits.stations import RANGE, RANGE_RATE
from spf.orbits.times import Stamp

ESTIMABLE = "acceleration", "biases"
ROUND_TRIPS = {"half": 1, "whole": 2}  # the legs in a two-way value
TWO_WAY = {RANGE: "range", RANGE_RATE: "doppler"}  # as `round_trip` names them
UPPER_LIMITS = {
    "area_to_mass": 1000.0,
    "reflectivity": 10.0,
    "drag": 100.0,
    "drag_sigma": 100.0,
    "process_noise": 1.0,
    "acceleration_sigma": 1.0,
    "acceleration_noise": 1.0,
}


class FirstGuess(NamedTuple):
    """The position and the velocity at an instant."""

    epoch: int
    orbit: Gaussian


@dataclass(frozen=True)
class TrackingOptions:
    """The arguments of `spf.scenarios.tracking`, which describes them. Times are instants."""

    tdm: list[Path]
    stations: Path
    eop: Path | None
    guess: FirstGuess | None
    until: int | None
    every: float | None
    frame: str
    gravity: int
    area_to_mass: float
    reflectivity: float
    drag: float
    drag_sigma: float
    process_noise: float
    estimate: list[str]
    acceleration_sigma: float
    acceleration_noise: float
    troposphere: str
    round_trip: dict[str, str]  # for both types, and for any station by its key
    aberration: str | None
    gate: float | None
    satellite: str | None
    skip_unusable: bool
    simulate: bool

    @classmethod
    def checked(cls, **given: Any) -> "TrackingOptions":
        for name, most in UPPER_LIMITS.items():
            given[name] = _number(name, given[name], 0, most)
        for name in "skip_unusable", "simulate":
            _choice(name, given[name], [True, False])
        found = {
            "tdm": [_path("tdm", path) for path in _as_list(given["tdm"]) or [None]],
            "stations": _path("stations", given["stations"]),
            "eop": given["eop"] and _path("eop", given["eop"]),
            "until": given["until"] and _instant("until", given["until"]),
            "every": given["every"] and _number("every", given["every"], 1e-3, 1e9),
            "frame": _choice("frame", str(given["frame"]).upper(), FROM_GCRF),
            "gravity": _number("gravity", given["gravity"], 0, MAX_DEGREE, int),
            "estimate": [_choice("estimate", e, ESTIMABLE) for e in _as_list(given["estimate"])],
            "troposphere": _choice(
                "troposphere", given["troposphere"], ["radio", "optical", "none"]
            ),
            "round_trip": _round_trip(given["round_trip"]),
            "aberration": _choice(
                "aberration", given["aberration"], ["corrected", "uncorrected", None]
            ),
            "satellite": given["satellite"] and str(given["satellite"]),
        }
        guess = {name: given.pop(name) for name in ("prior", "epoch", "state", "sigma")}
        if given["simulate"] and guess["prior"] is None and guess["state"] is None:
            raise InputError(
                "to `simulate`, give the orbit: `epoch`, `state` and `sigma`, or `prior`"
            )
        return cls(**given | found, guess=_first_guess(**guess, frame=found["frame"]))


def _first_guess(
    prior: Any, epoch: Any, state: Any, sigma: Any, *, frame: str
) -> FirstGuess | None:
    """The guess from an OPM, or as it is given."""
    names = "`state`", "`sigma`"
    if prior is not None:
        if epoch is not None or state is not None:
            raise InputError("`prior` has the epoch and the state: leave those out")
        instant, state, covariance = read_opm(_path("prior", prior), frame)
        names = f"the state in {prior}", f"the matrix in {prior}" if sigma is None else names[1]
        sigma = covariance if sigma is None else sigma
        if sigma is None:
            raise InputError(f"{prior} has no covariance: give `sigma`")
    elif epoch is None and state is None and sigma is None:
        return None
    elif epoch is None or state is None or sigma is None:
        raise InputError("give all of `epoch`, `state` and `sigma`, or `prior`, or none of them")
    else:
        instant = _instant("epoch", epoch)
    orbit = Gaussian.from_factor(_state(state, names[0]), _factor(sigma, names[1]))
    return FirstGuess(instant, orbit)


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, Collection) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def _choice(name: str, given: Any, choices: Collection[Any]) -> Any:
    if given not in list(choices):
        raise InputError(f"`{name}` may be {' or '.join(map(repr, choices))}, not {given!r}")
    return given


def _number(name: str, given: Any, least: float, most: float, kind: type = float) -> Any:
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    if not (is_number and least <= given <= most and kind(given) == given):
        what = "a whole number" if kind is int else "a number"
        raise InputError(f"`{name}` must be {what} from {least:g} to {most:g}, not {given!r}")
    return kind(given)


def _path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"`{name}` must be the path of a file, not {given!r}")
    return Path(given).expanduser()


def _instant(name: str, given: Any) -> int:
    if isinstance(given, datetime) and given.tzinfo:
        given = given.astimezone(UTC)
    try:
        return Stamp.parse(str(given).strip().removesuffix("UTC").rstrip()).instant("UTC")
    except ValueError as error:
        raise InputError(f"`{name}` is a time in UTC, and {given!r} {error}") from None


def _round_trip(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping):
        given = dict.fromkeys(TWO_WAY.values(), given)
    return dict.fromkeys(TWO_WAY.values(), "auto") | {
        name_key(str(name)): _choice("round_trip", word, ["auto", *ROUND_TRIPS])
        for name, word in given.items()
    }


def _state(given: Any, name: str) -> Array:
    state = as_floats(given, "`state`")
    if state.shape != (6,) or not np.isfinite(state).all():
        raise InputError("`state` must be six numbers: the position in km, the velocity in km/s")
    radius, speed = np.linalg.norm(state.reshape(2, 3), axis=1)
    if not EARTH_RADIUS < radius < EARTH_HILL_RADIUS or speed > 10 * (EARTH_MU / radius) ** 0.5:
        raise InputError(
            f"{name} is {radius:,.0f} km from the Earth's centre at {speed:,.3g} km/s, which is "
            "no orbit of the Earth: give it in km and km/s"
        )
    return state


def _factor(given: Any, name: str) -> Array:
    sigma = as_floats(given, "`sigma`")
    if sigma.shape == (6, 6):
        try:
            return Gaussian(np.zeros(6), sigma).factor
        except ModelError as error:
            raise InputError(f"{name} is 6 × 6, and so is a covariance, but {error}") from None
    if sigma.shape not in ((2,), (6,)) or not ((sigma > 0) & (sigma < EARTH_HILL_RADIUS)).all():
        raise InputError(
            "`sigma` must be two positive numbers, for the position in km and the velocity in "
            "km/s, or one for each of the six states, or their 6 × 6 covariance"
        )
    return np.diag(sigma.repeat(6 // len(sigma)))
