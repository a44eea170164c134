"""A state-space model, and the pieces of it that one step needs."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError, ModelError
from spf.base.labels import by_name, labels_of
from spf.base.reprs import few
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import as_noise, in_order
from spf.distributions.protocols import Noise, NoiseLike
from spf.models.dynamics import Continuous, Discrete, Simulator
from spf.models.labelled_times import times_of
from spf.models.measurement import Measurement
from spf.models.sensor import Likelihood, Sensor
from spf.models.transition import ExplicitTransition, Transition
from spf.numerics.angles import wrap_rows
from spf.numerics.functions import ModelFunction
from spf.tracing.tracer import Tracer

Dynamics = Discrete | Continuous | Simulator


class Model:
    """A prior that holds at time `start`, a sensor, and dynamics (none: a static state).

    `angles` lists the states, by position or name, whose means and errors wrap. A prior or a noise
    with labels, as from pandas, is read by them, and the prior's are the default `names`.
    """

    def __init__(
        self,
        prior: NoiseLike,
        sensor: Sensor | Likelihood,
        dynamics: Discrete | Continuous | Simulator | None = None,
        *,
        start: float = 0.0,
        names: Sequence[str] | None = None,
        angles: Sequence[int | str] = (),
    ) -> None:
        if not isinstance(sensor, Sensor | Likelihood):
            raise ModelError("`sensor` must be spf.Sensor(measure, noise) or an spf.Likelihood")
        if not isinstance(dynamics, Discrete | Continuous | Simulator | None):
            raise ModelError(
                "`dynamics` must be spf.Discrete(move), spf.Continuous(rate), spf.Simulator(move) "
                "or None"
            )
        if not np.isfinite(start):
            raise ModelError("`start` must be a finite time")
        self.prior: Noise = as_noise(prior, "the prior")
        if names is not None and not isinstance(names, str):
            self.prior = in_order(self.prior.repeated(len(names)), names, "the prior")
        self.size = self.prior.size
        self.start = float(start)
        self.names = _names(
            self.prior.labels or None if names is None else names, self.size, "x", "states"
        )
        self.angles = positions(angles, self.names, "`angles`")
        self.dynamics = _in_order(dynamics, self.names)
        with np.errstate(all="ignore"):
            size = (
                len(sensor.names)
                if sensor.names is not None
                else sensor.count_components(self.prior.mean, [self.start, self.start + 1])
            )
        self.sensor = _named(sensor, size)
        self.tracer = Tracer(self.prior.sample(4, np.random.default_rng(0)))

    def __repr__(self) -> str:
        moves = type(self.dynamics).__name__ if self.dynamics else "static"
        senses = f"{type(self.sensor).__name__} of {few(self.sensor.names or ())}"
        return f"<Model of {few(self.names)}: {moves}, {senses}>"

    @property
    def backend(self) -> str:
        """What propagates the states: "heyoka" or "numpy"."""
        return self.dynamics.backend(self.tracer) if self.dynamics else "numpy"

    @property
    def has_process_noise(self) -> bool:
        """Whether the dynamics are random."""
        return self.dynamics is not None and self.dynamics.has_noise

    def difference(self, a: Array, b: Array) -> Array:
        """a − b with the angles wrapped. The first axis is the state."""
        return wrap_rows(np.subtract(a, b, dtype=float), self.angles)

    def transition(self, start: float, end: float, around: Array) -> Transition | None:
        """The move between two times, or None. A diffusion is linearised from `around` (n,)."""
        if not end >= start:
            raise InputError(f"time must not decrease, but goes from {start:g} to {end:g}")
        if self.dynamics is None or end == start:
            return None
        move = self.dynamics.between(float(start), float(end), around, self.tracer, self.angles)
        if type(move) is ExplicitTransition and move.noise.labels and move.additive:
            return replace(move, noise=in_order(move.noise, self.names, "the process noise"))
        return move

    def sensing(self, time: float) -> ModelFunction:
        """The whole sensor's `function` at one time."""
        return self.sensor.measurement(
            np.zeros(self.sensor.size), float(time), self.tracer
        ).function

    def measurement(self, observation: ArrayLike, time: float) -> Measurement | None:
        """What a filter is given of an `observation` (m,); None if it is all NaN."""
        if type(observation) is np.ndarray and observation.dtype == float:
            value = observation.flatten()
        else:
            value = self._floats(observation, "an observation").reshape(-1)
        numbers, size = value.tolist(), self.sensor.size or len(value)
        if len(numbers) != size or not (size and math.isfinite(sum(numbers))):
            if len(numbers) != size or any(map(math.isinf, numbers)):
                raise InputError(f"an observation must be {size} finite numbers or NaN: {value}")
            if all(map(math.isnan, numbers)):
                return None
        return self.sensor.measurement(value, float(time), self.tracer)

    def present(self, observation: ArrayLike) -> tuple[int, ...]:
        """The positions of the components that an `observation` (m,) holds."""
        value = self._floats(observation, "an observation")
        return tuple(np.flatnonzero(~np.isnan(value)).tolist())

    def measuring(self, size: int) -> "Model":
        """The model with the number of components settled, if its likelihood left that open."""
        if self.sensor.size:
            return self
        model = copy.copy(self)
        model.sensor = _named(self.sensor, size)
        return model

    @np.errstate(all="ignore")
    def rehearse(self, observations: Array, times: Array) -> None:
        """Meet the first move and measurement, and with them any mistakes, before a run."""
        for time in times[times > self.start][:1]:
            self.transition(self.start, time, self.prior.mean)
        for step in np.flatnonzero(~np.isnan(observations).all(axis=1))[:1]:
            self.measurement(observations[step], times[step])

    def checked_times(self, times: ArrayLike) -> Array:
        """The times as floats (steps,), or an error that says what is wrong with them."""
        if np.asarray(times).dtype.kind in "mM":
            raise InputError(
                "`times` must be plain numbers: convert dates to seconds since `start`"
            )
        times = as_floats(times, "`times`")
        if (
            times.ndim == 1
            and len(times)
            and self.start <= times[0]
            and times[-1] < math.inf
            and (times[1:] >= times[:-1]).all()
        ):
            return times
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
        if times is None:
            times = times_of(observations, self.sensor.names or ())
        observations = self._floats(observations, "`observations`")
        if observations.ndim == 1 and self.sensor.size <= 1:
            observations = observations[:, None]
        if observations.ndim != 2 or self.sensor.size not in (0, observations.shape[1]):
            raise InputError(
                f"`observations` must have shape (steps, {self.sensor.size}), a row a step, "
                f"for {list(self.sensor.names or ())}, but has shape {observations.shape}"
            )
        if np.isinf(observations).any():
            raise InputError("`observations` holds an infinity: mark what is missing with NaN")
        steps = len(observations)
        times = self.start + np.arange(1, steps + 1) if times is None else self.checked_times(times)
        if len(times) != steps:
            raise InputError(f"there are {len(times)} `times` for {steps} rows of `observations`")
        return observations, times

    def _floats(self, values: Any, what: str) -> Array:
        return as_floats(by_name(values, self.sensor.names or (), what), what)


def _in_order(dynamics: Dynamics | None, names: Sequence[str]) -> Dynamics | None:
    """With a labelled diffusion in the order of the states."""
    if isinstance(dynamics, Continuous) and labels_of(dynamics.diffusion):
        white = in_order(Gaussian(cov=cast(ArrayLike, dynamics.diffusion)), names, "the diffusion")
        return replace(dynamics, diffusion=white.cov)
    return dynamics


def _named(sensor: Sensor | Likelihood, size: int) -> Sensor | Likelihood:
    """With names for its components, and its angles as positions."""
    if not size and sensor.names is None:
        return sensor
    named, names = copy.copy(sensor), _names(sensor.names, size, "y", "measurements")
    vars(named).update(names=names, angles=positions(sensor.angles, names, "the sensor's `angles`"))
    if isinstance(named, Sensor) and not callable(named.noise):
        vars(named)["noise"] = in_order(named.noise, names, "the sensor's noise")
    return named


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
