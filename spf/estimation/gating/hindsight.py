"""The search for outliers that a gate has accepted, when later measurements fail because of them.

A few outliers can pass while the prediction is wide, and a long burst outlasts the gate's patience.
The recent steps are filtered again without each such run of measurements in turn. A run explains
the failures if that leaves fewer of them, counting the run's own measurements, and no new ones.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.estimation.belief import Belief
from spf.estimation.gating.chi_square import ChiSquareTest, has_moments
from spf.estimation.gating.step import Advance, GatedStep

PATIENCE = 3  # the failures in a row that a gate rejects
WIDE = 16.0  # an innovation whose variance is this many times the noise's can hide an outlier
MAX_SUSPECTS = 10  # the latest such steps, at each of which a run of outliers may begin


class OutlierRun(NamedTuple):
    """Supposed outliers: these components, at these indices of the recent steps."""

    components: tuple[int, ...]
    indices: list[int]


class Explanation(NamedTuple):
    """All the recent steps without a run of outliers, and the beliefs from its first step on."""

    steps: tuple[GatedStep, ...]
    beliefs: tuple[Belief, ...]


def best_explanation(
    steps: Sequence[GatedStep], runs: Sequence[OutlierRun], test: ChiSquareTest, advance: Advance
) -> Explanation | None:
    """The explanation with the least total NIS, where a rejection counts as the gate's limit."""
    explanations = []
    for run in runs:
        with suppress(Breakdown):
            if explanation := _filter_without(steps, run, test, advance):
                explanations.append(explanation)

    def cost(explanation: Explanation) -> float:
        return sum(step.nis + test.cost(step.rejected) for step in explanation.steps)

    return min(explanations, key=cost, default=None)


def unchecked_runs(window: Sequence[GatedStep]) -> Iterator[OutlierRun]:
    """Short runs that begin under a wide prediction, in one component or in all that were wide."""
    suspects = [(k, wide) for k, step in enumerate(window) if (wide := _unchecked(step))]
    for first, wide in suspects[-MAX_SUSPECTS:]:
        for components in dict.fromkeys([*((i,) for i in wide), wide]):
            indices = [k for k in _measuring(window, components) if k >= first]
            indices = list(takewhile(lambda k: not window[k].is_forced, indices[:PATIENCE]))
            for length in range(1, len(indices) + 1):
                yield OutlierRun(components, indices[:length])


def bursts(window: Sequence[GatedStep], latest: GatedStep) -> Iterator[OutlierRun]:
    """Runs that outlasted the patience: from their first failure to one of the last steps.

    Only the same components can show that a burst is over, or others could lock them out.
    """
    for forced, step in enumerate(window):
        components = latest.measured(step.failed)
        if not (step.is_forced and components):
            continue
        indices = _measuring(window, components)
        passed = [k for k in indices if k < forced and not window[k].failed]
        if passed:
            for end in indices[-PATIENCE:]:
                if end >= forced:
                    yield OutlierRun(components, [k for k in indices if passed[-1] < k <= end])
            return


def _measuring(window: Sequence[GatedStep], components: Collection[int]) -> list[int]:
    return [k for k, step in enumerate(window) if step.measured(components)]


def _unchecked(step: GatedStep) -> tuple[int, ...]:
    """The components that were accepted on a prediction too wide to check them."""
    rows = step.accepted_rows
    if not (step.measurement and step.before and has_moments(step.nis, len(rows))):
        return ()
    equation = step.measurement.parts[0].as_additive(Cloud(step.before.estimate[:, None]))
    noise = equation.noise.gaussian
    variances = zip(rows, step.nis.cov.diagonal(), strict=True)
    wide = [step.components[row] for row, s in variances if s > WIDE * noise.cov[row, row]]
    return step.measured(wide)


def _filter_without(
    steps: Sequence[GatedStep], run: OutlierRun, test: ChiSquareTest, advance: Advance
) -> Explanation | None:
    """Filter again from the run's first step. Returns None unless that explains the failures."""

    def is_passed(step: GatedStep) -> bool:
        return not test.failed(step.nis, step.accepted)

    first = run.indices[0]
    # This many of the other rejections may stand, and still leave fewer failures than before.
    spare = sum(bool(step.failed) for step in steps[first:]) - len(run.indices) - 1
    if spare < 0:
        return None
    revised, beliefs, before = list(steps[:first]), [], steps[first].before
    assert before is not None
    for index, old in enumerate(steps[first:], first):
        outliers = (*run.components, *old.rejected) if index in run.indices else ()
        step, after = old.rejecting(outliers).run(before, advance)
        if spare and old.rejected and not is_passed(step):
            step, after = old.rejecting((*outliers, *old.rejected)).run(before, advance)
            spare -= 1
        if not is_passed(step):
            return None
        revised.append(step)
        beliefs.append(after)
        before = after
    return Explanation(tuple(revised), tuple(beliefs))
