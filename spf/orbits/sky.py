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
from spf.orbits.times import BEHIND_TAI, DAY, FIRST_MJD, SECOND
from spf.orbits.vectors import Vector

SPACING = 1800.0  # s. A chord then misses the Moon's path by 1 km, and ERFA's series by 6
FROM_GCRF = {"GCRF": np.eye(3), "EME2000": erfa.bp06(erfa.DJ00, 0.0)[0]}


class View(NamedTuple):
    axes: list[Vector]  # of the Earth
    pole: Vector  # that it spins about
    sun: Vector
    moon: Vector


@dataclass(frozen=True)
class Sky:
    """Times are in seconds since the epoch. Both tables have a row at `first`, and every `SPACING`.

    `velocities` are the Earth's, about the solar system's barycentre.
    """

    frame: str
    first: float
    table: Array
    velocities: Array

    @classmethod
    def over(cls, epoch: int, start: float, end: float, frame: str, earth: Orientation) -> "Sky":
        times = SPACING * np.arange(start // SPACING - 1, end // SPACING + 3)
        day, tai = FIRST_MJD + epoch // DAY, (epoch % DAY / SECOND + times) / erfa.DAYSEC
        x, y, ut1_minus_tai = earth.at(day + tai)
        tt = erfa.DJM0 + day, tai - BEHIND_TAI["TT"] / DAY
        turn = erfa.era00(erfa.DJM0 + day, tai + ut1_minus_tai / erfa.DAYSEC)
        wobble = erfa.pom00(x * erfa.DAS2R, y * erfa.DAS2R, erfa.sp00(*tt))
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
        columns = equator, wobble, sun, moon, np.unwrap(turn)
        table = np.hstack([each.reshape(len(times), -1) for each in columns])
        return cls(frame, times[0], table, velocities)

    def at(self, time: float) -> View:
        self.check(time)
        *axes, pole, sun, moon = (Vector(*v) for v in _view(self.table, self.first, time).tolist())
        return View(axes, pole, sun, moon)

    def earth_velocity(self, time: float) -> Vector:
        """The nearest row's, which gives the aberration to 0.004″."""
        return Vector(*self.velocities[round((time - self.first) / SPACING)].tolist())

    def check(self, time: float) -> None:
        if not 0 <= time - self.first <= SPACING * (len(self.table) - 1):
            raise InputError(
                f"the time {time:g} s is outside the scenario's own. To predict, give it `until`"
            )


def view(table: Buffer, first: Any, time: Any) -> View:
    """`Sky.at`, inside a kernel."""
    place = (time - first) / SPACING
    row = elementary.smaller(elementary.larger(place.truncated(), 0), table.shape[0] - 2)
    *items, turn = (
        table[row, i] + (place - row) * (table[row + 1, i] - table[row, i]) for i in range(25)
    )
    x, y, pole, *wobble, sun, moon = (Vector(*items[i : i + 3]) for i in range(0, 24, 3))
    sine, cosine = elementary.sin(turn), elementary.cos(turn)
    turned = x * cosine + y * sine, y * cosine - x * sine, pole
    return View([axis.out_of(turned) for axis in wobble], pole, sun, moon)


@kernel("rows 25", float, float)
def _view(table: Buffer, first: Any, time: Any) -> Any:
    vectors, (axes, *others) = empty(6, 3), view(table, first, time)
    for i, vector in enumerate([*axes, *others]):
        vectors[i, 0], vectors[i, 1], vectors[i, 2] = vector
    return vectors
