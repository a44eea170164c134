"""A state-space model, and the pieces of it that one step needs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.angles import wrap_rows
from spf.arrays import Array, as_floats
from spf.densities.noise import as_noise
from spf.dynamics import Continuous, Discrete
from spf.errors import InputError, ModelError
from spf.measurement import Measurement
from spf.sensor import Sensor
from spf.taylor.program import Program
from spf.taylor.tracing import Tracer, components
from spf.transition import Transition


class Model:
    """A prior that holds at time `start`, a sensor, and dynamics (none: a static state).

    `angles` lists the states, by position or name, whose means and errors wrap.
    """

    def __init__(
        self,
        prior: Any,
        sensor: Sensor,
        dynamics: Discrete | Continuous | None = None,
        *,
        start: float = 0.0,
        names: Sequence[str] | None = None,
        angles: Sequence[int | str] = (),
    ) -> None:
        if not isinstance(sensor, Sensor):
            raise ModelError("`sensor` must be spf.Sensor(measure, noise)")
        if not isinstance(dynamics, Discrete | Continuous | None):
            raise ModelError("`dynamics` must be spf.Discrete(move), spf.Continuous(rate) or None")
        if not np.isfinite(start):
            raise ModelError("`start` must be a finite time")
        self.prior = as_noise(prior, "the prior")
        if names is not None and not isinstance(names, str):
            self.prior = self.prior.repeated(len(names))
        self.size = self.prior.size
        self.start = float(start)
        self.names = _names(names, self.size, "x", "states")
        self.angles = positions(angles, self.names, "`angles`")
        self.dynamics = dynamics
        measured = _names(sensor.names, self._count_measured(sensor), "y", "measurements")
        sensed_angles = positions(sensor.angles, measured, "the sensor's `angles`")
        self.sensor = replace(sensor, names=measured, angles=sensed_angles)
        self.tracer = Tracer(self.prior.sample(4, np.random.default_rng(0)))

    @property
    def backend(self) -> str:
        """What propagates the states: "heyoka" or "numpy"."""
        return self.dynamics.backend(self.tracer) if self.dynamics else "numpy"

    @property
    def has_process_noise(self) -> bool:
        return self.dynamics is not None and self.dynamics.has_noise

    def difference(self, a: Array, b: Array) -> Array:
        """a − b with the angles wrapped. The first axis is the state."""
        return wrap_rows(np.subtract(a, b, dtype=float), self.angles)

    def transition(self, start: float, end: float, around: Array) -> Transition | None:
        """The move between two times, if there is one. Diffusion follows the path from `around`."""
        if not end >= start:
            raise InputError(f"time must not decrease, but goes from {start:g} to {end:g}")
        if self.dynamics is None or end == start:
            return None
        return self.dynamics.between(float(start), float(end), around, self.tracer, self.angles)

    def sensing(self, time: float) -> Program:
        """The whole noiseless sensor at one time."""
        program = self.tracer("measure", lambda x: self.sensor.measure(x, float(time)))
        if len(program.outputs) != self.sensor.size:
            raise ModelError(
                f"`measure` returns {len(program.outputs)} items, but the sensor's noise or "
                f"`names` has {self.sensor.size}"
            )
        return program

    def measurement(self, observation: ArrayLike, time: float) -> Measurement | None:
        """The components of `observation` that are not NaN, if there are any."""
        sensor, time = self.sensor, float(time)
        value = as_floats(self._by_name(observation), "an observation").reshape(-1)
        numbers = value.tolist()
        if len(numbers) != sensor.size or any(map(math.isinf, numbers)):
            raise InputError(f"an observation must be {sensor.size} finite numbers or NaN: {value}")
        rows = [row for row, number in enumerate(numbers) if not math.isnan(number)]
        if not rows:
            return None
        function, noise, angles = self.sensing(time), sensor.noise_at(time), tuple(sensor.angles)
        if len(rows) < sensor.size:
            value, function, noise = value[rows], function.select(rows), noise.marginal(rows)
            angles = tuple(i for i, row in enumerate(rows) if row in angles)
        if (complete := sensor.fictitious) is None:
            return Measurement(value, function, noise, angles)
        return Measurement(
            value,
            function,
            noise,
            angles,
            lambda: self.tracer("fictitious", lambda x: complete(x, time)),
        )

    def checked_times(self, times: ArrayLike) -> Array:
        if np.asarray(times).dtype.kind in "mM":
            raise InputError(
                "`times` must be plain numbers: convert dates to seconds since `start`"
            )
        times = as_floats(times, "`times`")
        if times.ndim != 1 or not np.isfinite(times).all():
            raise InputError("`times` must be a vector of finite numbers, one a step")
        if len(times) and times[0] < self.start:
            raise InputError(
                f"the first time, {times[0]:g}, is before the model's start, {self.start:g}: "
                "set Model(start=...) to the time at which the prior holds"
            )
        if (back := np.flatnonzero(times[1:] < times[:-1])).size:
            raise InputError(
                f"`times` must not decrease, but step {back[0] + 2} goes from "
                f"{times[back[0]]:g} to {times[back[0] + 1]:g}: sort the rows by time"
            )
        return times

    def checked_data(self, observations: Any, times: ArrayLike | None) -> tuple[Array, Array]:
        """Observations as (steps, m), and their times."""
        observations = as_floats(self._by_name(observations), "`observations`")
        if observations.ndim == 1 and self.sensor.size == 1:
            observations = observations[:, None]
        if observations.ndim != 2 or observations.shape[1] != self.sensor.size:
            raise InputError(
                f"`observations` must have shape (steps, {self.sensor.size}), a row a step, "
                f"but has shape {observations.shape}"
            )
        if np.isinf(observations).any():
            raise InputError("`observations` holds an infinity: mark what is missing with NaN")
        steps = len(observations)
        times = self.start + np.arange(1, steps + 1) if times is None else self.checked_times(times)
        if len(times) != steps:
            raise InputError(f"there are {len(times)} `times` for {steps} rows of `observations`")
        return observations, times

    def _by_name(self, values: Any) -> Any:
        """A data frame, a row of one or a dict that has the sensor's names is read by them."""
        names = self.sensor.names or ()
        if hasattr(values, "keys") and set(names) <= set(values.keys()):
            return np.transpose([values[name] for name in names])
        return values

    def _count_measured(self, sensor: Sensor) -> int:
        if sensor.names is not None:
            return len(sensor.names)
        if not callable(sensor.noise) and not sensor.noise.any_size:
            return sensor.noise.size
        for time in (self.start, self.start + 1):
            try:
                with np.errstate(all="ignore"):
                    return len(components(sensor.measure(self.prior.mean.copy(), time)))
            except (LookupError, ArithmeticError):
                continue  # it may look things up by time, and not know this one
        if callable(sensor.noise):
            raise ModelError("cannot tell how many components the sensor has: give it `names`")
        return 1


def positions(items: Sequence[int | str], names: Sequence[str], what: str) -> tuple[int, ...]:
    """Components given by position or by name, as positions."""
    found = []
    for item in [items] if isinstance(items, str | int) else items:
        if isinstance(item, str) and item in names:
            found.append(names.index(item))
        elif (
            isinstance(item, Integral)
            and type(item) is not bool
            and -len(names) <= item < len(names)
        ):
            found.append(int(item) % len(names))
        else:
            raise ModelError(
                f"{what} lists {item!r}: use a position from 0, or one of {list(names)}"
            )
    return tuple(dict.fromkeys(found))


def _names(names: Sequence[str] | None, size: int, letter: str, what: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i}" for i in range(size))
    texts = not isinstance(names, str) and all(isinstance(name, str) for name in names)
    if not texts or len(set(names)) != size or len(names) != size:
        raise ModelError(
            f"`names` must list {size} different strings for the {what}: got {names!r}"
        )
    return tuple(map(str, names))
