"""The Earth's axes (IAU 2006/2000), the Sun and the Moon, tabulated once in the orbit's frame."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import erfa
import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.jit import Buffer, elementary, empty, kernel
from spf.orbits.constants import ASTRONOMICAL_UNIT
from spf.orbits.orientation import Orientation
from spf.orbits.times import BEHIND_TAI, DAY, SECOND, UNIX_MJD
from spf.orbits.vectors import Vector

SPACING = 1800.0  # s. A chord then misses the Moon's path by 1 km, and ERFA's series by 6
FROM_GCRF = {"GCRF": np.eye(3), "EME2000": erfa.bp06(erfa.DJ00, 0.0)[0]}


class SkyState(NamedTuple):
    """The Earth's orientation, and the positions of the Sun and the Moon, at one time."""

    axes: list[Vector]  # the Earth-fixed axes
    pole: Vector  # the axis of rotation
    sun: Vector
    moon: Vector


@dataclass(frozen=True)
class Sky:
    """A table of `SkyState`s, which is interpolated linearly. Times are seconds since the epoch.

    There is a row at `first`, and then every `SPACING`. A row of `table` holds the matrix to the
    intermediate celestial frame, the matrix of polar motion, the Sun, the Moon and the Earth's
    rotation angle. `velocities` are the Earth's, about the solar system's barycentre.
    """

    frame: str
    first: float
    table: Array
    velocities: Array

    @classmethod
    def over(cls, epoch: int, start: float, end: float, frame: str, earth: Orientation) -> "Sky":
        """Tabulate the times from `start` to `end` with ERFA."""
        times = SPACING * np.arange(start // SPACING - 1, end // SPACING + 3)
        day, tai = UNIX_MJD + epoch // DAY, (epoch % DAY / SECOND + times) / erfa.DAYSEC
        x, y, ut1_minus_tai = earth.at(day + tai)
        tt = erfa.DJM0 + day, tai - BEHIND_TAI["TT"] / DAY
        rotation_angle = erfa.era00(erfa.DJM0 + day, tai + ut1_minus_tai / erfa.DAYSEC)
        polar_motion = erfa.pom00(x * erfa.DAS2R, y * erfa.DAS2R, erfa.sp00(*tt))
        heliocentric, barycentric = erfa.epv00(*tt)
        equator, sun, moon, velocities = (
            erfa.rxp(FROM_GCRF[frame], vectors)
            for vectors in (
                erfa.c2i06a(*tt),
                -heliocentric["p"] * ASTRONOMICAL_UNIT,
                erfa.moon98(*tt)["p"] * ASTRONOMICAL_UNIT,
                barycentric["v"] * ASTRONOMICAL_UNIT / erfa.DAYSEC,
            )
        )
        columns = equator, polar_motion, sun, moon, np.unwrap(rotation_angle)
        table = np.hstack([each.reshape(len(times), -1) for each in columns])
        return cls(frame, times[0], table, velocities)

    def at(self, time: float) -> SkyState:
        self.check(time)
        *axes, pole, sun, moon = (Vector(*v) for v in _view(self.table, self.first, time).tolist())
        return SkyState(axes, pole, sun, moon)

    def earth_velocity(self, time: float) -> Vector:
        """The Earth's velocity in the nearest row, which gives the aberration to 0.004″."""
        return Vector(*self.velocities[round((time - self.first) / SPACING)].tolist())

    def check(self, time: float) -> None:
        if not 0 <= time - self.first <= SPACING * (len(self.table) - 1):
            raise InputError(
                f"the time {time:g} s is outside the scenario's own. To predict, give it `until`"
            )


def interpolate_sky(table: Buffer, first: Any, time: Any) -> SkyState:
    """The `SkyState` at a time, interpolated inside a kernel."""
    position = (time - first) / SPACING
    row = elementary.minimum(elementary.maximum(position.truncated(), 0), table.shape[0] - 2)
    *items, rotation_angle = (
        table[row, i] + (position - row) * (table[row + 1, i] - table[row, i]) for i in range(25)
    )
    x, y, pole, *polar_motion, sun, moon = (Vector(*items[i : i + 3]) for i in range(0, 24, 3))
    sine, cosine = elementary.sin(rotation_angle), elementary.cos(rotation_angle)
    rotated = x * cosine + y * sine, y * cosine - x * sine, pole
    return SkyState([axis.from_frame(rotated) for axis in polar_motion], pole, sun, moon)


@kernel("rows 25", float, float)
def _view(table: Buffer, first: Any, time: Any) -> Any:
    vectors, (axes, *others) = empty(6, 3), interpolate_sky(table, first, time)
    for i, vector in enumerate([*axes, *others]):
        vectors[i, 0], vectors[i, 1], vectors[i, 2] = vector
    return vectors
