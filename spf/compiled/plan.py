"""A model's equations for the steps of one run. Steps of one kind share an equation."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple, cast

import numpy as np

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.compiled.equations import Equation, Expansion, NotCompiled, Shape
from spf.compiled.native import natively
from spf.compiled.symbolic import DURATION, END, FIRST_INPUT, START, SymbolicStep
from spf.distributions.gaussian import Gaussian
from spf.estimation.divergence import tail_ratio
from spf.geometry import charts
from spf.jit import LANES, Buffer, Variable, empty, kernel, span, where
from spf.jit.elementary import maximum
from spf.models.chart_transition import ChartTransition
from spf.models.measurement import LikelihoodMeasurement
from spf.models.model import Model
from spf.models.series import Series
from spf.numerics.linalg import LARGE
from spf.tracing.checks.purity import TraceCache
from spf.tracing.composition import chain
from spf.tracing.interpreter import FULL, SMALL, Interpreter

MAX_KINDS = 1024
LONG_RUN = 256  # with fewer steps, a run's time goes into what surrounds the loop


class Derivatives(NamedTuple):
    """Which Jacobians a filter takes, and the `order` of any Taylor map of the sensor.

    Where it takes none, it calls a function at about so many `points` a step.
    """

    of_all: bool = False
    of_linear_moves: bool = False
    order: int = 0
    points: int = 0


class Equations(NamedTuple):
    """The equation of each kind of move and of measurement, and each step's kinds, or −1 for none.

    With rotations, `targets` gives the centre of the chart that each kind of move leads into.
    `charts` holds the map from a chart to the states, and the jets of that between two charts.
    """

    moves: tuple[Equation, ...]
    measurements: tuple[Equation, ...]
    move_kinds: Annotated[Array, "int steps"]
    measurement_kinds: Annotated[Array, "int steps"]
    mode_moves: Annotated[Array, "int kinds M"]  # with modes, a step's kind is a row of their moves
    expansions: tuple[Expansion, ...]  # of each kind of measurement, if they are wanted
    targets: tuple[Equation, ...]
    charts: tuple[Equation, ...]
    periods: Annotated[Array, "n"]
    rotation_rows: Annotated[Array, "int k"]


class Sizes(NamedTuple):
    """The number of states, and the shapes that the moves and the measurements take."""

    states: int = 0
    moves: tuple[Shape, ...] = ()
    measurements: tuple[Shape, ...] = ()

    @property
    def operations(self) -> int:
        """About how many the code for a Kalman filter's step would hold, if it were written out."""
        rows = [self.states + shape.noise_size for shape in self.measurements]
        return sum(count**3 for count in rows + [shape.inputs for shape in self.moves])


class Plan(NamedTuple):
    """The `equations` of a run, the `interpreter` that knows them, and what they have in common."""

    equations: Equations
    interpreter: Interpreter
    has_gaussian_moves: bool
    is_gaussian: bool  # every noise
    is_linear: bool  # every function
    sizes: Sizes
    loops: dict[Any, Any]  # those that runs have used, so that the next finds its own at once


def numbers_of(model: Model, series: Series) -> Array:
    """A row for each step: its start, end and duration, its inputs, and its observation.

    The observations may be those of several runs, one after another.
    """
    observations, times, inputs = series
    inputs = np.empty((len(times), 0)) if inputs is None else inputs
    return _numbers(model.start, times, inputs, observations)


@kernel(float, "steps", "steps k", "rows m")
def _numbers(start: Any, times: Buffer, inputs: Buffer, observations: Buffer) -> Buffer:
    (steps, k), (rows, m), step = inputs.shape, observations.shape, Variable(0)
    numbers = empty(rows, FIRST_INPUT + k + m)
    for row in span(rows * (steps > 0)):
        own, before = numbers[row], where(step == 0, start, times[maximum(step - 1, 0)])
        own[START], own[END], own[DURATION] = before, times[step], times[step] - before
        own.after(FIRST_INPUT).before(k).assign(inputs[step])
        own.after(FIRST_INPUT + k).assign(observations[row])
        step.set(where(step + 1 == steps, 0, step + 1))
    return numbers


def plan_for(model: Model, numbers: Array, derivatives: Derivatives) -> Plan:
    """The plan for these steps, or `NotCompiled`. It is kept for a later run that is like them."""
    measured = FIRST_INPUT + len(model.inputs)
    is_missing = np.isnan(numbers[:, measured:])
    key = model.dynamics, is_missing.shape, is_missing.tobytes(), numbers[:, :measured].tobytes()
    sensors, kept_key, caches, found = model.tracer.plans.get(derivatives, (None,) * 4)
    is_same = sensors is model.sensors and kept_key[0] is key[0] and kept_key[1:] == key[1:]
    if not (is_same and all(cache.is_valid() for cache in caches)):
        sized = model.with_measurement_size(is_missing.shape[1])
        planner = _Planner(sized, numbers, is_missing, derivatives, caches := set())
        try:
            with np.errstate(all="ignore"), one_off():
                found = planner.plan()
        except NotCompiled as reason:
            found = str(reason)
        except Exception as error:  # the step that it belongs to will raise it
            raise NotCompiled(f"the model raises {error!r}") from error
        model.tracer.plans[derivatives] = model.sensors, key, caches, found
    if isinstance(found, str):
        raise NotCompiled(found)
    return found


@dataclass
class _Planner:
    model: Model
    numbers: Array
    is_missing: Array
    derivatives: Derivatives
    caches: set[TraceCache]
    is_gaussian: bool = True
    is_linear: bool = True

    def plan(self) -> Plan:
        model = self.model
        if model.sensors.gates or model.delay:
            raise NotCompiled("a gate, or a delay, keeps past steps to filter them again")
        if max(model.size, model.sensors.size) > LARGE:
            raise NotCompiled(f"with over {LARGE} components, the arithmetic takes all the time")
        is_moved = (self.numbers[:, DURATION] > 0) & (model.dynamics is not None)
        pairs, move_kinds, mode_moves = self._moves(np.flatnonzero(is_moved))
        has_gaussian_moves = self.is_gaussian
        measured = np.flatnonzero(~self.is_missing.all(axis=1))
        patterns = [measured[rows] for rows in _alike(self.is_missing[measured])]
        if len(patterns) > MAX_KINDS:
            raise NotCompiled(f"the components are missing in over {MAX_KINDS:,} patterns")
        sensed, measurement_kinds = self._kinds(patterns, self._measurement)
        measurements = [equation for equation, _ in sensed]
        expansions = [expansion for _, expansion in sensed if expansion]
        moves, targets = [pair[0] for pair in pairs], [pair[-1] for pair in pairs]
        changes = self._charts() if model.rotations else ()
        equations = Equations(
            self._natively(moves),
            self._natively(measurements),
            move_kinds,
            measurement_kinds,
            mode_moves,
            tuple(expansions),
            self._natively(targets, at_point=True) if model.rotations else (),
            self._natively(changes, at_point=True),
            model.space.periods(model.size),
            np.array(model.space.rotation_rows, np.longlong),
        )
        every = *moves, *measurements, *targets, *changes, *(each.series for each in expansions)
        is_full = any(equation.needs_full_interpreter for equation in every)
        shapes = (tuple(sorted({each.shape for each in kind})) for kind in (moves, measurements))
        sizes = Sizes(model.size, *shapes)
        traits = has_gaussian_moves, self.is_gaussian, self.is_linear
        return Plan(equations, FULL if is_full else SMALL, *traits, sizes, {})

    def _moves(self, steps: Array) -> tuple[list[Any], Array, Array]:
        """What `_move` gives for each kind, each step's kind, and the `mode_moves`."""
        if not (whole := self.model).modes:
            return *self._kinds([steps], self._move), np.zeros((0, 0), np.longlong)
        made, by_mode = list[Any](), []
        for self.model in map(whole.in_mode, range(len(whole.modes))):
            own, kinds = self._kinds([steps], self._move)
            by_mode.append(kinds[steps] + len(made))
            made += own
        self.model = whole
        table, kinds[steps] = np.unique(np.transpose(by_mode), axis=0, return_inverse=True)
        return made, kinds, np.array(table, np.longlong, order="C")

    def _natively(
        self, equations: Sequence[Equation], at_point: bool = False
    ) -> tuple[Equation, ...]:
        """The equations, with machine code for what the run calls often."""
        steps = len(self.numbers) * (len(self.numbers) >= LONG_RUN)
        blocks = max(steps, len(self.numbers) * self.derivatives.points // LANES)

        def compiled(each: Equation) -> Equation:
            is_wide = not (at_point or each.has_derivatives)
            code = natively(each.code, blocks if is_wide else steps, is_wide)
            return each._replace(setup=natively(each.setup, steps, wide=False), code=code)

        return tuple(map(compiled, equations))

    def _kinds(
        self, groups: list[Array], make: Callable[[SymbolicStep], Any]
    ) -> tuple[list[Any], Array]:
        """What `make` gives for each kind of step, and each step's kind.

        The steps of a group are of one kind, unless a function needs numbers in which they differ.
        """
        made: list[Any] = []
        kinds = np.full(len(self.numbers), -1, np.longlong)
        for group in filter(len, groups):
            first = make(step := self._step(group[0]))
            if not all(cache.is_valid() for cache in self.caches):
                raise NotCompiled("one of the model's functions changes a variable that it reads")
            if len(group) > 1 and not step.columns:  # a trace is checked as it is used
                make(last := self._step(group[-1]))
                if last.columns:
                    step, first = last, make(self._step(group[0]))
            parts = _alike(self.numbers[group][:, sorted(step.columns)])
            if len(made) + len(parts) > MAX_KINDS:
                raise NotCompiled(
                    "a function needs the times or the inputs as plain numbers, as for an `if` or "
                    f"an index, and they take over {MAX_KINDS:,} values"
                )
            for rows in parts:
                kinds[group[rows]] = len(made)
                made.append(make(self._step(group[rows[0]])) if rows[0] else first)
        return made, kinds

    def _step(self, row: int) -> SymbolicStep:
        return SymbolicStep(self.model, self.numbers[row], self.caches)

    def _move(self, step: SymbolicStep) -> list[Equation]:
        """The move and then, if there are rotations, the function that gives its target."""
        move, space, size = step.transition(), self.model.space, self.model.size
        self.is_gaussian &= type(move.noise) is Gaussian
        self.is_linear &= move.is_linear
        noise = move.noise.gaussian, move.additive
        order = self.derivatives.of_all or (self.derivatives.of_linear_moves and move.is_linear)
        if not space.rotations:
            return [Equation.of(step.tape, move.function, order, *noise, move.space)]
        charted = ChartTransition(move, space, size, step.source, step.target)
        to_states = charts.change(space, move.function.inputs, step.source, None)
        return [
            Equation.of(step.tape, charted.function, order, *noise, charted.space),
            Equation.of(step.tape, chain(to_states, move.function), 0, *noise),
        ]

    def _measurement(self, step: SymbolicStep) -> tuple[Equation, Expansion | None]:
        is_read = ~np.isnan(step.numbers[len(step.numbers) - self.model.sensors.size :])
        for key, sensor in self.model.sensors.items():
            if getattr(sensor, "scale", None) and is_read[self.model.sensors.columns[key]].any():
                raise NotCompiled("a sensor has a scale")
        found = step.measurement()
        if self.model.rotations:
            found = found.composed(partial(charts.in_chart, self.model.space, step.source))
        if type(found) is LikelihoodMeasurement:
            self.is_linear = False
            return Equation.of(step.tape, found.log_density, 0), None
        if not found.is_additive:
            raise NotCompiled("a Likelihood measures at the same time as another sensor")
        if not found.noise.gaussian.has_density:
            raise NotCompiled("a sensor's noise is lost in the rounding of its mean")
        self.is_gaussian &= type(found.noise) is Gaussian
        self.is_linear &= found.function.is_linear
        order = self.derivatives.order
        expansion = Expansion.of(step.tape, found.function, order) if order else None
        equation = Equation.of(
            step.tape,
            found.function,
            self.derivatives.of_all,
            found.noise.gaussian,
            space=found.space,
            measured=found.value.tolist(),
            columns=np.flatnonzero(is_read).tolist(),
            discount=tail_ratio(cast(Hashable, found.noise)),
        )
        return equation, expansion

    def _charts(self) -> tuple[Equation, ...]:
        step = self._step(0)
        change = partial(charts.change, self.model.space, self.model.size, step.source)
        to_states = Equation.of(step.tape, change(None), 0)
        return to_states, Equation.of(step.tape, change(step.target), 1)


def _alike(table: Array) -> list[Array]:
    """The numbers of the rows, grouped by their bits."""
    bits = np.ascontiguousarray(table).view(f"u{table.itemsize}")
    if (bits == bits[:1]).all():
        return [np.arange(len(table))]
    order = np.lexsort(bits.T)
    return np.split(order, 1 + np.flatnonzero((bits[order[1:]] != bits[order[:-1]]).any(axis=1)))
