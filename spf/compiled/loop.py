"""The loop over a run's steps, as one kernel for each kind of filter."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, ClassVar, NamedTuple

from spf.base.arrays import Array
from spf.base.flags import Flag
from spf.compiled.equations import EquationAt, Step
from spf.compiled.plan import LONG_RUN, Derivatives, Equations, Plan, Sizes
from spf.estimation.belief import OUTLIER_NIS, Belief
from spf.estimation.divergence import THRESHOLD, emit_cumulative_sum
from spf.estimation.recording import emit_set_moments
from spf.jit import Buffer, Variable, kernel, scratch, span, when, where
from spf.jit.builder import unroll
from spf.jit.loops import escapable
from spf.jit.objects import check_signals
from spf.jit.values import as_value
from spf.models.model import Model
from spf.tracing.interpreter import Interpreter

Recorder = Callable[[Buffer, Buffer], None]  # of an innovation and its covariance


class Rows(NamedTuple):
    """The columns of a `Track`, which the loop fills in."""

    estimate: Annotated[Array, "steps n"]
    covariance: Annotated[Array, "steps n n"]
    psi: Annotated[Array, "steps"]
    nis: Annotated[Array, "steps"]
    log_likelihood: Annotated[Array, "steps"]
    innovation: Annotated[Array, "steps m"]
    innovation_std: Annotated[Array, "steps m"]
    modes: Annotated[Array, "steps M"]
    flags: Annotated[Array, "int steps"]


class CompiledFilter:
    """A filter's steps inside a kernel. An instance exists while that kernel is recorded.

    Its belief is a record of the class `State`, whose arrays it changes in place. The class methods
    are for Python. `predict` and `update` add to the `flags`, and set the step's diagnostics.
    """

    State: ClassVar[type]
    scouts: ClassVar[bool] = False  # whether its updates do
    is_random: ClassVar[bool] = False
    smooths: ClassVar[bool] = False  # whether its history is that of the compiled smoother
    serves_modes: ClassVar[bool] = False  # if so, its `modes` hold their probabilities
    modes: Buffer
    updates: ClassVar[bool] = True  # if not, it takes only the moves that have no measurement
    max_unrolled: ClassVar[int] = 0  # the `Sizes.operations` that compile in about a second
    long_run: ClassVar[int] = LONG_RUN  # the fewest steps for which it is unrolled

    @classmethod
    def derivatives(cls, filter: Any) -> Derivatives:
        return Derivatives()

    @classmethod
    def check(cls, filter: Any, model: Model, plan: Plan | None) -> None:
        """Raise `NotCompiled` if it cannot serve. It is asked without a `plan`, and with it."""

    @classmethod
    def state_of(cls, run: Any, belief: Belief, rng: Any) -> Any:
        """The state from which a `CompiledRun` goes on, or None if the belief has no such form."""
        raise NotImplementedError

    @classmethod
    def with_state(cls, run: Any, belief: Belief, state: Any) -> Belief:
        """The belief with the density that the loop has left in the `state`."""
        raise NotImplementedError

    def __init__(
        self, state: Any, equations: Any, step: Step, periods: Buffer, variant: "Variant"
    ) -> None:
        self.state, self.equations, self.step, self.periods = state, equations, step, periods
        self.has_rotations, self.sizes = variant.has_rotations, variant.sizes
        self.flags, self.psi = Variable(0), Variable(math.nan)
        self.nis, self.log_likelihood = Variable(0.0), Variable(0.0)
        self.kind = Variable(0)  # of the step's measurement

    def predict(self, kind: Any) -> None:
        raise NotImplementedError

    def update(self, measurement: EquationAt, record: Recorder) -> None:
        """Update by the `measurement`, and `record` any innovation with its covariance."""
        raise NotImplementedError

    def finish(self, row: Any) -> tuple[Buffer, Buffer]:
        """End the step, and return the mean and the covariance that the track shows."""
        raise NotImplementedError

    def restart(self) -> None:
        """Go back to the belief that the loop began with, for the next of several runs."""

    def save(self) -> None:
        """Leave the belief in the state, after the last step."""

    def moves(self, kind: Any) -> Iterator[EquationAt]:
        return EquationAt.of(self.equations.moves[kind], self.step, self.sizes.moves)

    def flag(self, flag: Flag, condition: Any) -> None:
        self.flags.set(self.flags | where(condition, int(flag), 0))


@dataclass(frozen=True)
class Variant:
    """What is compiled into a loop. With `sizes`, its arithmetic is written out for them alone."""

    method: type[CompiledFilter]
    interpreter: Interpreter
    has_rotations: bool
    sizes: Sizes

    def filter(self, state: Any, equations: Any, numbers: Buffer, escape_if: Callable) -> Any:
        """Inside a kernel: the filter, at a step with room for a row of the `numbers`."""
        periods = equations.periods
        if self.sizes.states:
            unroll()
            periods = periods.before(as_value(self.sizes.states))
        centres = 2 * periods.shape[0] if self.has_rotations else 0
        step = Step(scratch(numbers.shape[1] + centres).fill(0.0), escape_if, self.interpreter)
        return self.method(state, equations, step, periods, self)


@cache
def forward_loop(variant: Variant) -> Callable[..., tuple[int, float, int]]:
    """The kernel that filters the rows from `first` up to `stop`, of runs of so many `steps`.

    It returns the row that it has reached, the sum of the test of divergence, and all the flags
    that it has set. If it has stopped early, the state is that of half a step, and means nothing.
    """

    @kernel(variant.method.State, Equations, Rows, "steps k", int, int, int, float)
    def forward(
        state: Any,
        equations: Any,
        rows: Any,
        numbers: Buffer,
        first: Any,
        stop: Any,
        steps: Any,
        before: Any,
    ) -> Any:
        reached, divergence, all_flags = Variable(first), Variable(before), Variable(0)
        next_run = Variable((first // steps + 1) * steps)
        move_kinds, measurement_kinds = equations.move_kinds, equations.measurement_kinds
        track: Any = Rows(*(getattr(rows, name) for name in Rows._fields))
        with escapable() as escape_if:
            filter = variant.filter(state, equations, numbers, escape_if)
            step = filter.step
            for row in span(first, stop):
                check_signals()
                with when(row == next_run):
                    filter.restart()
                    divergence.set(0.0)
                    next_run += steps
                step.numbers.before(numbers.shape[1]).assign(numbers[row])
                filter.flags.set(0)
                filter.nis.set(math.nan)
                filter.log_likelihood.set(0.0)
                with when(move_kinds[row] >= 0):
                    filter.predict(move_kinds[row])
                filter.kind.set(measurement_kinds[row])
                with when(filter.kind >= 0):
                    equation = equations.measurements[filter.kind]
                    for measurement in EquationAt.of(equation, step, variant.sizes.measurements):
                        filter.update(measurement, _innovation_recorder(track, row, equation))
                    test = filter.nis, equation.shape.noise_size, equation.discount
                    divergence.set(emit_cumulative_sum(divergence, *test))
                moments = filter.finish(row)
                escape_if(~emit_set_moments(track.estimate, track.covariance, row, *moments))
                if filter.serves_modes:
                    track.modes[row].assign(filter.modes)
                filter.flag(Flag.OUTLIER, filter.nis > OUTLIER_NIS)
                filter.flag(Flag.DIVERGED, divergence > THRESHOLD)
                for name in "psi", "nis", "log_likelihood", "flags":
                    getattr(track, name)[row] = getattr(filter, name)
                all_flags.set(all_flags | filter.flags)
                reached.set(row + 1)
            filter.save()
        return reached, divergence, all_flags

    return forward


def _innovation_recorder(track: Rows, row: Any, equation: Any) -> Recorder:
    def record(innovation: Buffer, cov: Buffer) -> None:
        columns = equation.columns
        for i in span(innovation.shape[0]):
            track.innovation[row, columns[i]] = innovation[i]
            track.innovation_std[row, columns[i]] = cov[i, i].sqrt()

    return record
