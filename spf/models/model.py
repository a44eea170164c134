"""A state-space model, which gives a filter the transition and the measurement of each step."""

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
from spf.base.reprs import format_array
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
    """A state-space model: a prior, the dynamics of the state, and a sensor.

        x₀ ~ prior        xₖ ~ p(xₖ | xₖ₋₁)        yₖ ~ p(yₖ | xₖ)

    The state has n components, and x₀ is the state at the time `start`. At each step, a filter
    first moves the state to the time of the measurement yₖ, and then updates it. A prior or a noise
    with labels, as from pandas, is read by those labels.

    - `prior`: the distribution of x₀. It is a `Gaussian`, a `Mixture`, a distribution from
      `scipy.stats`, or a list of those for independent parts of the state.
    - `sensor`: a `Sensor` or a `Likelihood`, which gives p(yₖ | xₖ).
    - `dynamics`: a `Discrete`, a `Continuous` or a `Simulator`, which gives p(xₖ | xₖ₋₁). With
      None, the state is static.
    - `start`: the time at which the prior holds. No measurement may be earlier.
    - `names`: a name for each state. The default is the prior's labels, or else x0, x1 and so on.
    - `angles`: the states, by position or name, that are angles in radians. Their means and errors
      are wrapped to ±π.
    """

    def __init__(
        self,
        prior: NoiseLike,
        sensor: Sensor | Likelihood,
        dynamics: Dynamics | None = None,
        *,
        start: float = 0.0,
        names: Sequence[str] | None = None,
        angles: Sequence[int | str] = (),
    ) -> None:
        if not isinstance(sensor, Sensor | Likelihood):
            raise ModelError("`sensor` must be spf.Sensor(measure, noise) or an spf.Likelihood")
        if not isinstance(dynamics, Dynamics | None):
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
        if names is None and self.prior.labels:
            names = self.prior.labels
        self.names = _checked_names(names, self.size, "x", "states")
        self.angles = positions(angles, self.names, "`angles`")
        self.dynamics = _with_ordered_diffusion(dynamics, self.names)
        size = sensor.size
        if sensor.names is None:
            with np.errstate(all="ignore"):
                size = sensor.count_components(self.prior.mean, [self.start, self.start + 1])
        self.sensor = _with_names(sensor, size)
        self.tracer = Tracer(self.prior.sample(4, np.random.default_rng(0)))

    def __repr__(self) -> str:
        moves = type(self.dynamics).__name__ if self.dynamics else "static"
        sensor = f"{type(self.sensor).__name__} of {format_array(self.sensor.names or ())}"
        return f"<Model of {format_array(self.names)}: {moves}, {sensor}>"

    @property
    def backend(self) -> str:
        """What propagates the states: "heyoka" or "numpy"."""
        return (
            self.dynamics.backend(self.tracer) if isinstance(self.dynamics, Continuous) else "numpy"
        )

    @property
    def has_process_noise(self) -> bool:
        """Whether the dynamics are random."""
        return self.dynamics is not None and self.dynamics.has_noise

    def difference(self, a: Array, b: Array) -> Array:
        """a − b with the angles wrapped. The first axis is the state."""
        return wrap_rows(np.subtract(a, b, dtype=float), self.angles)

    def transition(self, start: float, end: float, around: Array) -> Transition | None:
        """The transition from `start` to `end`, or None if the state does not move.

        A diffusion is linearised along the path from the state `around` (n,).
        """
        if not end >= start:
            raise InputError(f"time must not decrease, but goes from {start:g} to {end:g}")
        if self.dynamics is None or end == start:
            return None
        move = self.dynamics.between(float(start), float(end), around, self.tracer, self.angles)
        if type(move) is ExplicitTransition and move.noise.labels and move.additive:
            return replace(move, noise=in_order(move.noise, self.names, "the process noise"))
        return move

    def measurement_function(self, time: float) -> ModelFunction:
        """The measurement function h(x) at one time, with all the sensor's components."""
        zeros = np.zeros(self.sensor.size)
        return self.sensor.measurement(zeros, float(time), self.tracer).function

    def measurement(self, observation: ArrayLike, time: float) -> Measurement | None:
        """The `Measurement` of an `observation` (m,) at this time, or None if it is all NaN."""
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
        """The positions of the components of an `observation` (m,) that are not missing."""
        value = self._floats(observation, "an observation")
        return tuple(np.flatnonzero(~np.isnan(value)).tolist())

    def with_measurement_size(self, size: int) -> "Model":
        """The model with `size` measured components, if its `Likelihood` left their number open."""
        if self.sensor.size:
            return self
        model = copy.copy(self)
        model.sensor = _with_names(self.sensor, size)
        return model

    @np.errstate(all="ignore")
    def dry_run(self, observations: Array, times: Array) -> None:
        """Build the first transition and measurement, so that any mistake shows before a run."""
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
        if times.ndim != 1 or not np.isfinite(times).all():
            raise InputError("`times` must be a vector of finite numbers, one a step")
        if len(times) and times[0] < self.start:
            raise InputError(
                f"the first time, {times[0]:g}, is before the model's start, {self.start:g}: "
                "set Model(start=...) to the time at which the prior holds"
            )
        is_decreasing = times[1:] < times[:-1]
        if is_decreasing.any():
            k = is_decreasing.argmax()
            raise InputError(
                f"`times` must not decrease, but step {k + 2} goes from {times[k]:g} to "
                f"{times[k + 1]:g}: sort the rows by time"
            )
        return times

    def checked_data(self, observations: Any, times: ArrayLike | None) -> tuple[Array, Array]:
        """The observations as (steps, m) and their times (steps,), or an error that says why not.

        Without `times`, they are those labelled in the observations, or else start + 1, start + 2
        and so on.
        """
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


def _with_ordered_diffusion(dynamics: Dynamics | None, names: Sequence[str]) -> Dynamics | None:
    """The dynamics, with a labelled diffusion put in the order of the states."""
    if isinstance(dynamics, Continuous) and labels_of(dynamics.diffusion):
        white = in_order(Gaussian(cov=cast(ArrayLike, dynamics.diffusion)), names, "the diffusion")
        return replace(dynamics, diffusion=white.cov)
    return dynamics


def _with_names(sensor: Sensor | Likelihood, size: int) -> Sensor | Likelihood:
    """A copy of the sensor with a name for each component, and its angles as positions."""
    if not size and sensor.names is None:
        return sensor
    named, names = copy.copy(sensor), _checked_names(sensor.names, size, "y", "measurements")
    vars(named).update(names=names, angles=positions(sensor.angles, names, "the sensor's `angles`"))
    if isinstance(named, Sensor) and not callable(named.noise):
        vars(named)["noise"] = in_order(named.noise, names, "the sensor's noise")
    return named


def positions(items: Sequence[int | str], names: Sequence[str], what: str) -> tuple[int, ...]:
    """The positions of `items` that are given by position or by name."""
    found = []
    for item in [items] if isinstance(items, str | int) else items:
        is_position = isinstance(item, Integral) and type(item) is not bool
        if isinstance(item, str) and item in names:
            found.append(names.index(item))
        elif is_position and -len(names) <= int(item) < len(names):
            found.append(int(item) % len(names))
        else:
            raise ModelError(
                f"{what} lists {item!r}: use a position from 0, or one of {list(names)}"
            )
    return tuple(dict.fromkeys(found))


def _checked_names(
    names: Sequence[str] | None, size: int, letter: str, what: str
) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i}" for i in range(size))
    texts = not isinstance(names, str) and all(isinstance(name, str) for name in names)
    if not texts or len(set(names)) != size or len(names) != size:
        raise ModelError(
            f"`names` must list {size} different strings for the {what}: got {names!r}"
        )
    return tuple(map(str, names))
