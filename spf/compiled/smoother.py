"""The Rauch-Tung-Striebel smoother's backward pass, as one kernel."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

from spf.base.arrays import Array
from spf.compiled.equations import EquationAt
from spf.compiled.kalman import CompiledEKF, GaussianAt, GaussianRows, KalmanState
from spf.compiled.loop import Variant
from spf.compiled.plan import Equations
from spf.compiled.run import CompiledRun
from spf.estimation.belief import Belief, into_chart
from spf.estimation.recording import emit_set_moments
from spf.jit import Buffer, Variable, kernel, span, when
from spf.jit.loops import escapable
from spf.jit.objects import check_signals
from spf.models.series import Series
from spf.smoothing.backward import BackwardPass, Smoothed
from spf.smoothing.history import ForwardHistory, check_size
from spf.smoothing.rauch_tung_striebel import (
    NEARLY_SINGULAR,
    emit_gain_and_root,
    emit_smoothed_moments,
)


class CompiledHistory(ForwardHistory):
    """The beliefs of a Kalman filter's compiled `run`. It watches the steps taken in Python."""

    def __init__(self, run: CompiledRun, series: Series) -> None:
        super().__init__(run.filter, run.model, series)
        check_size(2 * run.model.size**2 * len(series.times), "fewer states")
        self.run, run.history = run, GaussianRows.empty(len(series.times), run.model.size)
        self.densities, self.centres = cast(list, _Densities(run.history)), run.history.centres

    def __call__(self, belief: Belief) -> None:
        belief, centre = into_chart(belief)
        self.run.history.put(belief.step - 1, belief.density, centre)


class _Densities(Sequence):
    def __init__(self, gaussians: GaussianRows) -> None:
        self.gaussians = gaussians

    def __len__(self) -> int:
        return len(self.gaussians.ranks)

    def __getitem__(self, step: Any) -> Any:
        return self.gaussians.density(step)


class CompiledPass(BackwardPass):
    """The backward pass, which takes its ordinary steps in machine code."""

    history: CompiledHistory

    def _go_back(
        self, step: int, later: Smoothed, estimate: Array, covariance: Array
    ) -> tuple[int, Smoothed]:
        run, time = self.history.run, self.history.times[step]
        loop = _backward_loop(run.variant(later.state))
        state = run.method.state_of(run, Belief(time, later.state), None)
        reached = loop(state, run.plan.equations, run.numbers, estimate, covariance, step)
        return reached, Smoothed(state.belief.density(0))


@cache
def _backward_loop(variant: Variant) -> Callable[..., int]:
    """The kernel that goes back from the state's belief, which is smoothed at the step `last`.

    It returns the step that the belief has reached, whose moments may be still to record.
    """

    @kernel(KalmanState, Equations, "steps k", "steps n", "steps n n", int)
    def backward(
        state: Any, equations: Any, numbers: Buffer, means: Buffer, covs: Buffer, last: Any
    ) -> Any:
        reached, kinds = Variable(last), equations.move_kinds
        with escapable() as escape_if:
            filter = variant.filter(state, equations, numbers, escape_if)
            for back in span(last):
                check_signals()
                row, filtered = (
                    last - back,
                    GaussianAt(state.history, filter.periods.shape[0], last - back - 1),
                )
                escape_if(filtered.has_other_rank)
                filter.step.numbers.before(numbers.shape[1]).assign(numbers[row])
                if variant.has_rotations:
                    filter.charts.source.assign(filtered.centre)
                    filter.charts.target.assign(state.history.centres[row])
                with when(kinds[row] >= 0):
                    for move in filter.moves(kinds[row]):
                        _step_back(filter, move, filtered)
                reached.set(row - 1)
                escape_if(~emit_set_moments(means, covs, row - 1, *filter.moments()))
        return reached

    return backward


def _step_back(filter: CompiledEKF, move: EquationAt, filtered: GaussianAt) -> None:
    later, escape_if = filter.belief, filter.step.escape_if
    predicted, deviations = filter.linearize_move(move, filtered)
    gain, root, independence = emit_gain_and_root(filtered.factor, predicted, deviations)
    escape_if(independence < NEARLY_SINGULAR)
    mean, _, factor, is_safe = emit_smoothed_moments(
        filtered.mean, gain, root, predicted, filter.periods, later.mean, later.factor
    )
    escape_if(~is_safe)
    later.set(mean, factor)
