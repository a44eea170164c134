"""A model with what a study needs: times, a way to make data, and groups of states to score."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import Breakdown, ModelError
from spf.base.labels import by_name
from spf.base.reprs import format_count
from spf.models.labelled_times import has_time, times_of
from spf.models.model import Model
from spf.models.names import positions
from spf.models.scans import as_list
from spf.models.sensor import Likelihood
from spf.models.series import Series, checked_input_table, checked_times
from spf.models.simulation import Generators, measurements, scans, true_paths


class StateGroup(NamedTuple):
    """States that share a unit, and are scored together."""

    states: tuple[str, ...]
    unit: str


class _Data(NamedTuple):
    truth: Array  # (steps, n), NaN where unknown
    observations: Any  # (steps, m), NaN where missing, or else a list of scans


class Realization(_Data):
    """The true states and the observations of one run, as a pair.

    Its attribute `modes` (steps,) holds each true mode's place in `Scenario.modes`, or else NaN.
    """

    modes: Array

    @classmethod
    def of(cls, truth: Array, observations: Any, modes: Array) -> "Realization":
        realization = cls(truth, observations)
        realization.modes = modes
        return realization


@dataclass(eq=False)
class Scenario:
    """A problem to compare filters on: a model, its times, and a source of data.

    By default, each run of a study draws a true path and its measurements from the model:

        x₀ ~ prior        xₖ ~ p(xₖ | xₖ₋₁)        yₖ ~ p(yₖ | xₖ)        at each of the times tₖ

    - `model`: the model that the filters are given.
    - `times`: the time of each step, as (steps,). They must not decrease. Frames of recorded
      data, or of inputs, have their own.
    - `inputs`: the model's inputs (steps, k), which are the same in every run.
    - `truth_model`: another model to simulate in place of `model`, to test filters whose model is
      wrong. They are scored on the states whose names the two models share.
    - `available`: a (steps, m) mask of which components are measured at which step. A dict gives
      a mask (steps,) for some sensors by name, and the others measure at every step.
    - `groups`: the states to rank the filters on, with their units, as in `{"position": (["x",
      "y"], "m")}`. Other states are reported, and not ranked. By default, all the states form one
      group.
    - `observations`: recorded measurements (steps, m), which every run uses in place of simulated
      ones. NaN marks what is missing. They may be a list of frames, as in `Filter.run`.
    - `truth`: the true states (steps, n), if they are known. Without `observations`, each run
      simulates measurements of them.
    - `lost_error`: a run whose error at the last step is larger than this counts as lost. It is one
      number for the whole state, or one for each of some groups, as in `{"position": 50}`.
    - `burn_in`: how many of the first steps a study leaves out of its pooled scores.
    """

    model: Model
    times: Any = None
    _: KW_ONLY
    inputs: Any = None
    truth_model: Model | None = None
    available: Any = None
    groups: Any = None
    observations: Any = None
    truth: Any = None
    lost_error: float | Mapping[str, float] | None = None
    burn_in: int = 0

    def __repr__(self) -> str:
        kind = "simulated step" if self.observations is None else "recorded step"
        return f"<Scenario of {format_count(len(self.times), kind)}: {repr(self.model)[1:-1]}>"

    def __post_init__(self) -> None:
        model = self.model
        if not isinstance(model, Model) or not isinstance(self.truth_model, Model | None):
            raise ModelError("a Scenario's `model` and `truth_model` must be spf.Model objects")
        if self.observations is not None:
            series = model.checked_data(self.observations, self.times, self.inputs)
            self.observations, self.times, self.inputs = series
        else:
            self.times = checked_times(self._simulated_times(), model.start)
            if self.inputs is not None:  # without them, a study must read them from a table
                self.inputs = checked_input_table(self.inputs, model.inputs, len(self.times))
        if not len(self.times):
            raise ModelError("a Scenario needs at least one time")
        if isinstance(self.burn_in, bool) or self.burn_in not in range(len(self.times)):
            raise ModelError(
                f"`burn_in` must be a whole number below the {len(self.times):,} steps, "
                f"not {self.burn_in!r}"
            )
        self.groups = _checked_groups(self.groups or {}, model.names)
        _check_lost_error(self.lost_error, self.groups | self.ungrouped)
        width = 1 if self.observations is None else self.observations.shape[-1]
        model = self.model = model.with_measurement_size(width)
        if self.available is not None:
            masks = model.sensors.by_component(self.available, np.ones(len(self.times)), True)
            self.available = self._table(masks, model.sensors.names, "`available`") > 0
        if self.truth is not None:
            self.truth = self._table(self.truth, model.names, "`truth`")
        if self.truth_model is not None:
            self._check_truth_model(self.truth_model)
        self._dry_run(model)

    def _simulated_times(self) -> Any:
        """The `times`, or those of a frame of `inputs`."""
        if not has_time(self.inputs, self.model.inputs):
            if self.times is None:
                raise ModelError("a Scenario needs `times`, or recorded `observations`")
            return self.times
        own: Any = times_of(self.inputs, self.model.inputs)
        if self.times is not None and not np.array_equal(own, self.times):
            raise ModelError(
                "a simulation takes a step at each row of `inputs`, whose times are not `times`: "
                "leave `times` out, and say with `available` when each sensor measures"
            )
        return own

    @property
    def has_truth(self) -> bool:
        """Whether a run has true states to score against."""
        is_recorded = self.truth is not None and bool(np.isfinite(self.truth).any())
        return self.observations is None or is_recorded

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the modes that are scored: the model's, or else those of the truth."""
        return self.model.modes or (self.truth_model or self.model).modes

    @property
    def ungrouped(self) -> dict[str, StateGroup]:
        """A group for each state that `groups` leaves out. These are reported, and not ranked."""
        grouped = {state for group in self.groups.values() for state in group.states}
        return {
            state if state not in self.groups else f"{state} (state)": StateGroup((state,), "")
            for state in self.model.names
            if state not in grouped
        }

    def realize(
        self,
        initial_rng: np.random.Generator,
        process_rng: np.random.Generator,
        sensor_rng: np.random.Generator,
    ) -> Realization:
        """One run's truth (steps, n), in the filter's states, and its observations (steps, m).

        The three generators draw the initial state, the process noise and the sensor's noise.
        """
        found = self._realize_all([initial_rng], [process_rng], [sensor_rng])
        observations = found.observations[0]
        if self.model.sensors.cluttered:
            observations = as_list(observations, self.times, self.model.sensors)
        return Realization.of(found.truth[0], observations, found.modes[0])

    def _realize_all(
        self, initial: Generators, process: Generators, sensor: Generators
    ) -> Realization:
        """`realize` for several runs side by side, which are the first axis of both arrays."""
        source = self.model if self.truth is not None else self.truth_model or self.model
        known = (
            np.full((len(self.times), self.model.size), np.nan)
            if self.truth is None
            else self.truth
        )
        truth, inputs = known[..., None].repeat(len(sensor), axis=2), self.inputs_for(source)
        wanted = self.available
        if wanted is None:
            wanted = np.ones((len(self.times), self.model.sensors.size), bool)
        modes = np.full((len(self.times), len(sensor)), np.nan)
        if self.observations is not None:
            observations = self.observations[..., None].repeat(len(sensor), axis=-1)
        elif self.truth is not None:
            observations = measurements(source, self.times, inputs, truth, wanted, sensor)
        else:
            paths, modes = true_paths(source, self.times, inputs, initial, process)
            observations = measurements(source, self.times, inputs, paths, wanted, sensor)
            if source.modes and set(source.modes) <= set(self.modes):
                modes = np.array(list(map(self.modes.index, source.modes)), float)[
                    modes.astype(int)
                ]
            else:
                modes[:] = np.nan
            ours, theirs = self.shared_states()
            truth[:, ours] = paths[:, theirs]
        observations.swapaxes(1, -2)[~wanted] = np.nan
        if self.model.sensors.cluttered and self.observations is None:
            observations = scans(source, observations[..., 0], wanted, sensor[0])[..., None]
        return Realization.of(*(np.moveaxis(a, -1, 0).copy() for a in (truth, observations, modes)))

    def for_filtering_with(self, model: Model) -> "Scenario":
        """A copy in which to filter this scenario's data with another model of the same sensor.

        It must not be simulated, since its truth is still in this scenario's states.
        """
        if not isinstance(model, Model):
            raise ModelError(f"a filter's own model must be an spf.Model, not {model!r}")
        model = model.with_measurement_size(self.model.sensors.size)
        if model.sensors.names != self.model.sensors.names:
            raise ModelError(
                f"a filter's own model measures {model.sensors.names}, but the study's data are "
                f"{self.model.sensors.names}"
            )
        if bool(model.sensors.cluttered) != bool(self.model.sensors.cluttered):
            raise ModelError(
                "a filter's own model needs Clutter if the study's has it, and only so"
            )
        checked_times(self.times, model.start)
        self._dry_run(model)
        other = copy.copy(self)
        other.model, other.inputs = model, self.inputs_for(model)
        return other

    def inputs_for(self, model: Model) -> Array | None:
        """The columns of `inputs` that this model, or another with some of the same, takes."""
        if unknown := [name for name in model.inputs if name not in self.model.inputs]:
            raise ModelError(f"the input {unknown[0]!r} is not among those of the scenario's model")
        if self.inputs is None or not model.inputs:
            return None
        return self.inputs[:, [self.model.inputs.index(name) for name in model.inputs]]

    def shared_states(self) -> tuple[list[int], list[int]]:
        """The positions of the states that both models have: in `model`, and in `truth_model`."""
        ours, theirs = self.model.names, (self.truth_model or self.model).names
        shared = [name for name in ours if name in theirs]
        return [ours.index(name) for name in shared], [theirs.index(name) for name in shared]

    def _table(self, values: ArrayLike, names: Sequence[str], what: str) -> Array:
        table, shape = as_floats(by_name(values, names, what), what), (len(self.times), len(names))
        if table.shape != shape and not (len(names) == 1 and table.shape == shape[:1]):
            raise ModelError(f"{what} must have shape {shape}, a row a step, not {table.shape}")
        return table.reshape(shape)

    def _check_truth_model(self, true_model: Model) -> None:
        checked_times(self.times, true_model.start)
        ours, theirs = self.model.sensors.names, true_model.sensors.names
        if len(ours) != len(theirs) or (set(ours) == set(theirs) and ours != theirs):
            raise ModelError(
                f"the truth model measures {theirs}, but the filter's expects {ours} in that order"
            )
        if true_model.sensors.cluttered and not self.model.sensors.cluttered:
            raise ModelError("the truth model gives scans, so the filter's needs Clutter too")
        if not self.shared_states()[0]:
            raise ModelError("the two models share no state: give common states the same `names`")
        self._dry_run(true_model)

    def _dry_run(self, model: Model) -> None:
        """Try the model, so that its mistakes show now and not in the middle of a study."""
        observations, inputs = self.observations, self.inputs_for(model)
        if model.inputs and inputs is None:
            return
        if observations is None:
            observations = np.zeros((len(self.times), model.sensors.size))
        if self.available is not None:
            observations = np.where(self.available, observations.swapaxes(0, -2), np.nan).swapaxes(
                0, -2
            )
        series = Series(observations, self.times, inputs)
        for key, sensor in model.sensors.items():
            if self.observations is None and isinstance(sensor, Likelihood):
                columns = model.sensors.columns[key]
                step = int(np.isnan(observations[:, columns]).all(axis=1).argmin())
                u = series.inputs_at(step)
                y = sensor.example(model.prior.mean, [self.times[step]], model.tracer, u)
                observations[:, columns] += y if len(y) == sensor.size else np.nan  # 0 may not do
        if model.sensors.cluttered and self.observations is None:
            series = series._replace(observations=observations[:, None])
        with suppress(Breakdown):  # each run will record its own failure
            model.dry_run(series)


def _check_lost_error(given: Any, groups: Mapping[str, StateGroup]) -> None:
    if given is None:
        return
    limits = given if isinstance(given, Mapping) else {None: given}
    for group, limit in limits.items():
        if group is not None and group not in groups:
            raise ModelError(f"`lost_error` names {group!r}, but the groups are {list(groups)}")
        if not (isinstance(limit, Real) and 0 < float(limit) < np.inf):
            raise ModelError(f"`lost_error` must be a positive number, not {limit!r}")


def _checked_groups(given: Mapping[str, Any], names: Sequence[str]) -> dict[str, StateGroup]:
    """The given groups or, without any, one of all the states."""
    groups = {}
    for name, value in given.items():
        has_unit = len(value) == 2 and not isinstance(value[0], str | int | np.integer)
        states, unit = value if has_unit else (value, "")
        rows = positions(states, names, f"group {name!r}, written as ([states], unit),")
        if not rows:
            raise ModelError(f"group {name!r} has no states")
        groups[str(name)] = StateGroup(tuple(names[row] for row in rows), str(unit))
    return groups or {"state": StateGroup(tuple(names), "")}
