"""A state-space model, which gives a filter the transition and the measurement of each step."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import Breakdown, InputError, ModelError
from spf.base.labels import by_name, labels_of
from spf.base.reprs import format_array
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import as_noise, in_order
from spf.distributions.protocols import Noise, NoiseLike
from spf.geometry import charts
from spf.geometry.space import Space
from spf.models.chart_transition import ChartTransition
from spf.models.dynamics import Continuous, Discrete, Simulator
from spf.models.measurement import Measurement
from spf.models.names import are_names, checked_names, checked_space
from spf.models.quaternion_flow import QuaternionDynamics
from spf.models.scans import checked_scan, checked_scans
from spf.models.sensor_suite import ONLY, AnySensor, SensorSuite
from spf.models.series import Series, checked_inputs, checked_series
from spf.models.switching import Switching, SwitchingTransition
from spf.models.transition import ExplicitTransition, Transition
from spf.tracing.tracer import Tracer

Dynamics = Discrete | Continuous | Simulator | Switching
T = TypeVar("T")


class Model:
    """A state-space model: a prior, the dynamics of the state, and its sensors.

        x₀ ~ prior        xₖ ~ p(xₖ | xₖ₋₁, uₖ)        yₖ ~ p(yₖ | xₖ, uₖ)

    The state has n components, and x₀ is the state at the time `start`. At each step, a filter
    first moves the state to the time of the measurement yₖ, and then updates it. A prior or a noise
    with labels, as from pandas, is read by those labels.

    - `prior`: the distribution of x₀. It is a `Gaussian`, a `Mixture`, a distribution from
      `scipy.stats`, or a list of those for independent parts of the state.
    - `sensor`: a `Sensor`, a `Likelihood` or a `Clutter`, which gives p(yₖ | xₖ), or a dict of
      those by name. Their noises are independent, and y holds the components of each in turn.
    - `dynamics`: a `Discrete`, a `Continuous`, a `Simulator` or a `Switching`, which gives
      p(xₖ | xₖ₋₁). With None, the state is static.
    - `start`: the time at which the prior holds. No measurement may be earlier.
    - `names`: a name for each state. The default is the prior's labels, or else x0, x1 and so on.
    - `angles`: the states, by position or name, that are angles in radians. Their means and errors
      are wrapped to ±π.
    - `rotations`: the triples of states that are rotation vectors, for `spf.so3`. Their covariance,
      their additive noise and their errors δ are in the body frame: R = R̂ exp(δ).
    - `inputs`: a name for each known input, such as a gyro's reading. Any function with a parameter
      named u is given them. The inputs uₖ hold over the interval that ends at step k.
    - `delay`: how long after its time a measurement may still be given to `Filter.step`.
    """

    prior: Noise
    sensors: SensorSuite
    dynamics: Dynamics | None
    size: int
    start: float
    names: tuple[str, ...]
    space: Space
    angles: tuple[int, ...]
    rotations: tuple[tuple[int, ...], ...]
    inputs: tuple[str, ...]
    delay: float
    tracer: Tracer
    modes: tuple[str, ...] = ()
    _quaternions: QuaternionDynamics | None = None
    _by_mode: tuple[dict[str, Any], ...] = ()  # what each mode has of its own

    def __init__(
        self,
        prior: NoiseLike,
        sensor: AnySensor | Mapping[str, AnySensor],
        dynamics: Dynamics | None = None,
        *,
        start: float = 0.0,
        names: Sequence[str] | None = None,
        angles: Sequence[int | str] = (),
        rotations: Sequence[Sequence[int | str]] = (),
        inputs: Sequence[str] = (),
        delay: float = 0.0,
    ) -> None:
        if not isinstance(dynamics, Dynamics | None):
            raise ModelError(
                "`dynamics` must be spf.Discrete(move), spf.Continuous(rate), spf.Simulator(move), "
                "spf.Switching(modes, chain) or None"
            )
        if not np.isfinite(start):
            raise ModelError("`start` must be a finite time")
        if not (isinstance(delay, Real) and 0 <= float(delay) < math.inf):
            raise ModelError(f"`delay` must be a length of time, from 0: not {delay!r}")
        if not are_names(inputs):
            raise ModelError(f"`inputs` must list a different name for each input: got {inputs!r}")
        self.prior = as_noise(prior, "the prior")
        if names is not None and not isinstance(names, str):
            self.prior = in_order(self.prior.repeated(len(names)), names, "the prior")
        self.size = self.prior.size
        self.start, self.delay = float(start), float(delay)
        if names is None and self.prior.labels:
            names = self.prior.labels
        self.names = checked_names(names, self.size, "x", "states")
        self.inputs = tuple(map(str, inputs))
        self.space = checked_space(angles, rotations, self.names)
        self.angles, self.rotations = self.space.angles, self.space.rotations
        self.prior = charts.prior_in_chart(self.space, self.prior)
        parts = [dynamics, *(sensor.values() if isinstance(sensor, Mapping) else [sensor])]
        for part in parts:
            if isinstance(part, Dynamics | AnySensor):
                part._check_signatures(bool(self.inputs))
        self.tracer = Tracer(self.prior.sample(4, np.random.default_rng(0)), len(self.inputs))
        self.sensors = SensorSuite.of(sensor, self.prior.mean, self.start, self.tracer)
        if both := [name for name in self.inputs if name in self.sensors.names]:
            raise ModelError(f"{both[0]!r} names both an input and a measurement: rename one")
        vars(self).update(self._moved_by(dynamics, self.tracer))
        if isinstance(dynamics, Switching):
            self._by_mode = tuple(
                self._moved_by(own, self.tracer.sibling()) for own in dynamics.modes.values()
            )

    def __repr__(self) -> str:
        moves = type(self.dynamics).__name__ if self.dynamics else "static"
        sensors = (
            f"{type(s).__name__} of {format_array(s.names or ())}" for s in self.sensors.values()
        )
        return f"<Model of {format_array(self.names)}: {moves}, {', '.join(sensors)}>"

    @property
    def sensor(self) -> Any:
        """The sensor, or the mapping of sensors by name, with a name for each component."""
        return self.sensors[ONLY] if list(self.sensors) == [ONLY] else self.sensors

    @property
    def backend(self) -> str:
        """What propagates the states: "heyoka" or "numpy"."""
        if self.modes:
            return min(self.in_mode(mode).backend for mode in range(len(self.modes)))
        if self._quaternions:
            return self._quaternions.lifted.backend(self._quaternions.tracer)
        return (
            self.dynamics.backend(self.tracer) if isinstance(self.dynamics, Continuous) else "numpy"
        )

    @property
    def has_process_noise(self) -> bool:
        """Whether the dynamics are random."""
        return self.dynamics is not None and self.dynamics.has_noise

    def in_mode(self, mode: int) -> "Model":
        """The model with the dynamics of one of its modes alone."""
        model = copy.copy(self)
        vars(model).update(self._by_mode[mode], _by_mode=())
        return model

    def difference(self, a: Array, b: Array) -> Array:
        """a ⊟ b: angles are wrapped, and rotations are in the body frame. The first axis is x."""
        return self.space.minus(a, b)

    def transition(
        self,
        start: float,
        end: float,
        around: Array,
        inputs: ArrayLike | None = None,
        centre: Array | None = None,
    ) -> Transition | None:
        """The transition from `start` to `end`, or None if the state does not move.

        A diffusion is linearised along the path from the state `around` (n,). With a `centre`,
        states are in the chart centred there, and go into one that is centred where `around` goes.
        """
        if not end >= start:
            raise InputError(f"time must not decrease, but goes from {start:g} to {end:g}")
        if self.dynamics is None or end == start:
            return None
        if isinstance(self.dynamics, Switching):
            models = map(self.in_mode, range(len(self.modes)))
            moves: Any = [own.transition(start, end, around, inputs, centre) for own in models]
            switch = SwitchingTransition(self.dynamics.chain, moves)
            return switch.into(switch.target) if self.rotations else switch
        if inputs is None and not (self.inputs or self.rotations):
            return self._between(float(start), float(end), around, None)
        state = around if centre is None else charts.states_at(self.space, around, centre)
        move = self._given_inputs(
            partial(self._between, float(start), float(end), state),
            lambda move: move.sample(self.tracer.probes, np.random.default_rng(0)),
            inputs,
            end,
        )
        if not self.rotations:
            return move
        if centre is None:
            return ChartTransition(move, self.space, self.size, None, None)
        return ChartTransition.following(move, self.space, state, centre)

    def measurement(
        self,
        observation: ArrayLike,
        time: float,
        inputs: ArrayLike | None = None,
        centre: Array | None = None,
    ) -> Measurement | None:
        """The `Measurement` of an `observation` (m,) at this time, or None if it is all NaN.

        With a `centre`, it takes states in the chart centred there.
        """
        value = self.checked_observation(observation)
        numbers, size = value.tolist(), self.sensors.size or len(value)
        if self.sensors.cluttered:
            if np.isnan(value).all():
                return None
        elif len(numbers) != size or not (size and math.isfinite(sum(numbers))):
            if len(numbers) != size or any(map(math.isinf, numbers)):
                raise InputError(f"an observation must be {size} finite numbers or NaN: {value}")
            if all(map(math.isnan, numbers)):
                return None
        if inputs is None and not self.inputs:
            found = self.sensors.measurement(value, float(time), self.tracer, None)
        else:
            found = self._given_inputs(
                partial(self.sensors.measurement, value, float(time), self.tracer),
                lambda measurement: measurement.log_likelihood(self.tracer.probes)[None],
                inputs,
                time,
            )
        if centre is None or not self.rotations:
            return found
        return found.composed(partial(charts.in_chart, self.space, centre))

    def checked_observation(self, observation: ArrayLike) -> Array:
        """One observation as floats (m,), in the order of the sensors' components.

        With `Clutter` it is (rows, m).
        """
        if self.sensors.cluttered:
            return checked_scan(observation, self.sensors)
        if type(observation) is np.ndarray and observation.dtype == float:
            return observation.flatten()
        what, spread = "an observation", self.sensors.by_component(observation, np.nan)
        return as_floats(by_name(spread, self.sensors.names, what), what).reshape(-1)

    def with_measurement_size(self, size: int) -> "Model":
        """The model with `size` measured components, if its `Likelihood` left their number open."""
        if self.sensors.size:
            return self
        model = copy.copy(self)
        model.sensors = self.sensors.with_size(size)
        return model

    @np.errstate(all="ignore")
    def dry_run(self, series: Series) -> None:
        """Build the first transition and measurements, so that any mistake shows before a run.

        Of the steps with a blank input, the first of each kind is tried too.
        """
        observations, times, inputs = series
        starts, is_blank = np.append(self.start, times[:-1]), np.isnan(observations)
        is_blank = np.logical_and.reduce(is_blank, 1) if self.sensors.cluttered else is_blank
        steps = {*np.flatnonzero(times > starts)[:1]}
        for columns in self.sensors.columns.values():
            steps |= {*np.flatnonzero(~is_blank[:, columns or slice(None)].all(axis=1))[:1]}
        if inputs is not None and np.isnan(inputs).any():
            kinds = np.column_stack([np.isnan(inputs), is_blank, times > starts])
            steps |= {*np.unique(kinds, axis=0, return_index=True)[1]}
        for step in sorted(steps):
            self.transition(starts[step], times[step], self.prior.mean, series.inputs_at(step))
            self.measurement(observations[step], times[step], series.inputs_at(step))

    def checked_data(
        self, observations: Any, times: ArrayLike | None, inputs: Any = None
    ) -> Series:
        """The data of a run as arrays, or an error that says what is wrong with them.

        Without `times`, they are those labelled in the observations, or else start + 1, start + 2
        and so on. A list of frames is merged by time.
        """
        data = observations, times, inputs, self.start
        if self.sensors.cluttered:
            series = checked_scans(*data, self.sensors, self.inputs)
        else:
            series = checked_series(*data, self.sensors.names, self.inputs)
        if series.inputs is not None and np.isnan(series.inputs).any():
            with suppress(Breakdown):  # the run will report that as its own
                self.dry_run(series)
        return series

    def _moved_by(self, dynamics: Dynamics | None, tracer: Tracer) -> dict[str, Any]:
        """The attributes that go with these dynamics."""
        dynamics, lifted = _with_ordered_diffusion(dynamics, self.names), None
        if self.rotations and isinstance(dynamics, Continuous):
            lifted = QuaternionDynamics(dynamics, self.space, tracer)
        modes = tuple(dynamics.modes) if isinstance(dynamics, Switching) else ()
        return {"dynamics": dynamics, "tracer": tracer, "modes": modes, "_quaternions": lifted}

    def _between(self, start: float, end: float, around: Array, u: Array | None) -> Transition:
        assert not isinstance(self.dynamics, Switching | None)
        if self._quaternions:
            return self._quaternions.between(start, end, around, u)
        move = self.dynamics.between(start, end, around, self.tracer, self.space.in_chart, u)
        if type(move) is ExplicitTransition and move.noise.labels and move.additive:
            return replace(move, noise=in_order(move.noise, self.names, "the process noise"))
        return move

    def _given_inputs(
        self, make: Callable[[Any], T], values: Callable[[T], Array], inputs: Any, time: float
    ) -> T:
        """`make(u)`. An input may be blank only if the result's `values` (·, N) do not need it."""
        u = checked_inputs(inputs, self.inputs)
        if u is None or math.isfinite(sum(u.tolist())):
            return make(u)
        with np.errstate(all="ignore"):
            with suppress(ModelError, Breakdown):
                if not np.isnan(values(made := make(u))).any(axis=0).all():
                    return made
            make(np.nan_to_num(u, nan=1.0))  # a mistake of another kind shows as itself
        blank = [name for name, value in zip(self.inputs, u, strict=True) if math.isnan(value)]
        raise InputError(
            f"at time {time:.15g}, the model needs its inputs, but {', '.join(blank)} "
            f"{'is' if len(blank) == 1 else 'are'} blank. A row of inputs holds over the interval "
            "that ends at its time, so they must reach to the last step"
        )


def _with_ordered_diffusion(dynamics: Dynamics | None, names: Sequence[str]) -> Dynamics | None:
    """The dynamics, with a labelled diffusion put in the order of the states."""
    if isinstance(dynamics, Continuous) and labels_of(dynamics.diffusion):
        white = in_order(Gaussian(cov=cast(ArrayLike, dynamics.diffusion)), names, "the diffusion")
        return replace(dynamics, diffusion=white.cov)
    return dynamics
