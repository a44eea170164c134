"""A model's sensors by name, and the one measurement that their readings at a time make."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, cast

import numpy as np

from spf.base.arrays import Array, as_floats, present
from spf.base.errors import InputError, ModelError
from spf.base.labels import by_name
from spf.base.lazy import cached_property
from spf.distributions.noise import in_order
from spf.geometry.space import Space
from spf.models.clutter import Clutter
from spf.models.joint_measurement import joined
from spf.models.measurement import Measurement
from spf.models.names import checked_names, checked_space
from spf.models.sensor import Likelihood, Sensor
from spf.tracing.tracer import Tracer

ONLY = "sensor"  # the name of a sensor that was given by itself
EMPTY = np.inf  # in the first row of a scan that found nothing
AnySensor = Sensor | Likelihood | Clutter


class SensorSuite(Mapping[str, AnySensor]):
    """Sensors whose noises are independent, and whose components have been named.

    An observation holds the components of each sensor in turn. `names` names them all, `columns`
    gives each sensor's, and `space` tells which are angles or rotations. `cluttered` lists the
    sensors that give scans, for which an observation has several rows, as `scans` describes.
    """

    def __init__(self, sensors: Mapping[str, AnySensor]) -> None:
        self._sensors = dict(sensors)
        sizes = [sensor.size for sensor in self.values()]
        ends = list(accumulate(sizes, initial=0))
        self.columns = dict(zip(self, map(range, ends, ends[1:]), strict=True))
        self.names = tuple(name for sensor in self.values() for name in sensor.names or ())
        self.size = len(self.names)
        self.cluttered = [key for key, sensor in self.items() if isinstance(sensor, Clutter)]
        self.space = Space.product([sensor.space for sensor in self.values()], sizes)

    @classmethod
    def of(cls, given: Any, state: Array, start: float, tracer: Tracer) -> "SensorSuite":
        """Check and name a sensor, or a dict of them. Any without names is tried at the `state`."""
        is_alone = isinstance(given, AnySensor)
        sensors = {ONLY: given} if is_alone else given
        is_dict = isinstance(sensors, Mapping) and all(isinstance(key, str) for key in sensors)
        if not (is_dict and sensors and all(isinstance(s, AnySensor) for s in sensors.values())):
            raise ModelError(
                "`sensor` must be spf.Sensor(measure, noise), an spf.Likelihood or an spf.Clutter, "
                "or a dict of those by name"
            )
        named = {}
        for key, sensor in sensors.items():
            size = sensor.size
            if sensor.names is None:
                with np.errstate(all="ignore"):
                    size = sensor.count_components(state, [start, start + 1], tracer)
            if not (size or is_alone):
                raise ModelError(f"cannot tell how many components {key!r} has: give it `names`")
            named[key] = _with_names(sensor, size, None if is_alone else key)
        suite = cls(named)
        if twice := [name for name in suite.names if suite.names.count(name) > 1]:
            raise ModelError(
                f"two sensors have a component named {twice[0]!r}: give them `names` that differ"
            )
        return suite

    def __getitem__(self, key: str) -> AnySensor:
        return self._sensors[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sensors)

    def __len__(self) -> int:
        return len(self._sensors)

    def with_size(self, size: int) -> "SensorSuite":
        """The suite of one `Likelihood` that had left the number of its components open."""
        return SensorSuite({ONLY: _with_names(self[ONLY], size, None)})

    @cached_property
    def owners(self) -> tuple[str, ...]:
        """The name of each component's sensor."""
        return tuple(key for key, columns in self.columns.items() for _ in columns)

    @cached_property
    def has_innovation(self) -> Array:
        """Which components (m,) are a `Sensor`'s, and not a `Likelihood`'s or in `Clutter`."""
        return np.array([isinstance(self[key], Sensor) for key in self.owners], bool)

    def innovating(self, observation: Array) -> Array:
        """The observation (m,), with NaN for the components that have no innovation."""
        if self._are_sensors:
            return observation
        first = np.fmax.reduce(observation) if self.cluttered else observation
        return np.where(self.has_innovation, first, np.nan)

    def readings(self, scan: Array, time: float) -> dict[str, Array]:
        """The rows (k, ·) of each sensor that measured, in an observation (rows, m) with scans."""
        found = {}
        for key, columns in self.columns.items():
            rows = scan[:, columns.start : columns.stop]
            rows = rows[~np.isnan(rows).all(axis=1)]
            if not len(rows):
                continue
            if key in self.cluttered and len(rows) == 1 and (rows == EMPTY).all():
                rows = rows[:0]
            where = f"at time {time:.15g}, {list(self[key].names or ())}"
            is_wrong = ~np.isfinite(rows) if key in self.cluttered else np.isinf(rows)
            if is_wrong.any():
                first = rows[is_wrong.any(axis=1)][0]
                raise InputError(f"{where} is {first}, but needs a finite number for each")
            if len(rows) > 1 and key not in self.cluttered:
                raise InputError(f"{where} has several readings, as only a sensor in Clutter may")
            found[key] = rows
        return found

    @cached_property
    def _are_sensors(self) -> bool:
        return bool(self.has_innovation.all())

    @cached_property
    def gates(self) -> tuple[tuple[float, range], ...]:
        """The probability and the components of each gate."""
        return tuple((s.gate, self.columns[key]) for key, s in self.items() if s.gate is not None)

    def by_component(self, given: Any, default: Any, is_shared: bool = False) -> Any:
        """A dict of some sensors or components, as one of all components. Others stay as given.

        A sensor's value has an item for each of its components, unless it `is_shared` by them.
        """
        if list(self) == [ONLY] or not isinstance(given, Mapping) or given.keys() >= {*self.names}:
            return given
        found = dict.fromkeys(self.names, default)
        for key, value in given.items():
            if key not in self and key not in found:
                raise InputError(
                    f"{key!r} is none of the sensors, {list(self)}, or their components"
                )
            names = (key,) if key in found else self[key].names or ()
            if is_shared:
                found |= dict.fromkeys(names, value)
                continue
            items = as_floats(by_name(value, names, repr(key)), repr(key)).reshape(-1)
            if len(items) != len(names):
                raise InputError(f"{key!r} must have a value for each of {list(names)}: {items}")
            found |= dict(zip(names, items, strict=True))
        return found

    def measurement(
        self, value: Array, time: float, tracer: Tracer, u: Array | None
    ) -> Measurement:
        """The measurement of the components of `value` (m,) that are not NaN. There must be one."""
        if self.cluttered:
            readings = self.readings(value, time).items()
            own = ((self[k], rows if k in self.cluttered else rows[0]) for k, rows in readings)
            return joined([sensor.measurement(y, time, tracer, u) for sensor, y in own])
        for triple in self.space.rotations:
            if 0 < len(present(value[list(triple)])) < 3:
                names = [self.names[row] for row in triple]
                raise InputError(
                    f"at time {float(time):g}, the rotation {names} is missing only in part"
                )
        if len(self._sensors) == 1:
            (sensor,) = self._sensors.values()
            return sensor.measurement(value, time, tracer, u)
        pairs = zip(self._sensors.values(), self._split(value), strict=True)
        return joined([s.measurement(y, time, tracer, u) for s, y in pairs if present(y)])

    def draw(
        self,
        states: Array,
        time: float,
        wanted: Array,
        tracer: Tracer,
        u: Array | None,
        rngs: Sequence[np.random.Generator],
    ) -> Array:
        """Simulate observations (m, N) of the `states`, of which the `wanted` components count."""
        pairs = zip(self._sensors.values(), self._split(wanted), strict=True)
        return np.concatenate(
            [sensor.draw(states, time, bool(own.any()), tracer, u, rngs) for sensor, own in pairs]
        )

    def _split(self, values: Array) -> Sequence[Array]:
        return [values[columns.start : columns.stop] for columns in self.columns.values()]


def _with_names(sensor: AnySensor, size: int, key: str | None) -> AnySensor:
    """A copy of the sensor with a name for each component, and with its space."""
    if isinstance(sensor, Clutter):
        return sensor.around(cast(Sensor, _with_names(sensor.sensor, size, key)))
    if not size and sensor.names is None:
        return sensor
    names, whose = sensor.names, "the sensor's " if key is None else f"{key}'s "
    if names is None and key is not None:
        names = [key] if size == 1 else [f"{key}_{i}" for i in range(size)]
    named, names = copy.copy(sensor), checked_names(names, size, "y", "measurements")
    space = checked_space(sensor.angles, sensor.rotations, names, whose)
    vars(named).update(names=names, space=space, angles=space.angles, rotations=space.rotations)
    vars(named)["prefix"] = "" if key is None else f"{key}."
    if isinstance(named, Sensor) and not callable(named.noise):
        vars(named)["noise"] = in_order(named.noise, names, f"{whose}noise")
    return named
