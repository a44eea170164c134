"""A scenario that knows its satellite, its stations and its calendar."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.estimation.track import Track
from spf.models.scenario import Scenario

if TYPE_CHECKING:
    import pandas


class OrbitMetadata(NamedTuple):
    """What is needed to read a track as an orbit. A study stores it with its results."""

    satellite: str
    frame: str
    epoch: int  # the instant of time 0
    measurements: list[tuple[str, str]]  # each one's station and kind
    is_simulated: bool

    @classmethod
    def from_json(cls, text: str) -> "OrbitMetadata":
        return cls(**json.loads(text))

    def as_json(self) -> str:
        return json.dumps(self._asdict())

    def table(self, times: Array, residuals: Array, rejected: Array) -> "pandas.DataFrame":
        """A table with a row for each of the `residuals` (steps, m) that is not NaN."""
        import pandas

        from spf.orbits.stations import KINDS

        kinds = {kind.name: kind for kind in KINDS}
        steps, columns = np.where(~np.isnan(residuals))
        labels = [(s, kind, kinds[kind].unit, kinds[kind].scale) for s, kind in self.measurements]
        rows = pandas.DataFrame(labels, columns=["station", "type", "unit", "scale"]).iloc[columns]
        rows.insert(0, "time", times[steps])
        rows.insert(3, "residual", residuals[steps, columns] / rows.pop("scale").to_numpy())
        return rows.assign(rejected=rejected[steps, columns]).reset_index(drop=True)


@dataclass(eq=False, repr=False)
class Tracking(Scenario):
    """The scenario that `scenarios.tracking` returns. Its times are in seconds since the epoch."""

    metadata: OrbitMetadata = field(kw_only=True)

    def residuals(self, track: Track, observations: Any = None) -> "pandas.DataFrame":
        """A table of each measurement less the value that the track's estimate predicts for it.

        The columns are `time`, `station`, `type`, `residual`, its `unit` (m, m/s or deg), and
        whether the gate `rejected` it. A simulated campaign needs the `observations` (steps, m)
        that the track was made from.
        """
        self._check(track)
        if (observations := self.observations if observations is None else observations) is None:
            raise InputError("a simulated campaign has no measurements: give `observations`")
        observations = self.model.checked_data(observations, self.times)[0]
        residuals = residuals_of(self, track.estimate, observations)
        return self.metadata.table(track.times, residuals, track.rejected)

    def write_oem(self, track: Track, path: str | os.PathLike) -> None:
        """Write a filtered or smoothed track as a CCSDS Orbit Ephemeris Message."""
        from spf.orbits.oem import ephemeris

        self._check(track)
        text = ephemeris(
            self.metadata,
            track.times,
            track.estimate,
            track.covariance,
            track.flags,
            track.rejected,
        )
        Path(path).expanduser().write_text(text, encoding="ascii")

    def _check(self, track: Track) -> None:
        is_ours = isinstance(track, Track) and track.names == self.model.names and len(track.times)
        if not (is_ours and np.array_equal(track.times, self.times[: len(track.times)])):
            raise InputError("the track must be of this scenario's model, at its `times`")


@np.errstate(all="ignore")
def residuals_of(scenario: Scenario, estimates: Array, observations: Array) -> Array:
    """y − h(x) at the `estimates`, as (steps, m). It is NaN where either is missing."""
    residuals = np.full((len(estimates), observations.shape[1]), np.nan)
    steps = zip(residuals, estimates, scenario.times, observations, strict=False)
    for row, estimate, time, value in steps:
        if np.isfinite(estimate).all() and (measurement := scenario.model.measurement(value, time)):
            row[~np.isnan(value)] = measurement.errors_at(estimate[:, None])[:, 0]
    return residuals
