"""A χ² gate that sets outliers aside, and never locks a filter out.

A measurement with innovation e, of covariance S, passes if eᵀ S⁻¹ e is within the χ² quantile of
the gate's probability (Bar-Shalom, Li and Kirubarajan, 2001). If it fails, the component with the
largest wᵢ² = (S⁻¹e)ᵢ² / (S⁻¹)ᵢᵢ is set aside, until the rest pass (Baarda, 1968).

A failure may also be the filter's fault, and a plain gate would then reject all that follows:

- The state may have jumped. So after `PATIENCE` failures in a row, a component is taken in
  whatever its innovation, until it passes again.
- Earlier outliers may have been taken in: a few while the prediction was wide, or a burst that
  outlasted the patience. So from the second failure in a row, the recent steps are filtered again
  without each such run of measurements in turn. If that leaves fewer failures, counting the run's
  own measurements, and none that are new, the run is set aside.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import takewhile
from typing import NamedTuple, TypeGuard

import numpy as np

from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.estimation.belief import Belief
from spf.models.innovation import Innovation, chi_square_quantile
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics import factorizations
from spf.numerics.linalg import product

PATIENCE = 3
WIDE = 16.0  # times the noise's variance, from which an innovation's variance can hide an outlier
SUSPECTS = 10  # the latest such steps, at each of which a run of outliers may begin
WINDOW = 40  # measured steps that can be filtered again
LONGEST_WINDOW = 1000  # steps, with those between the measurements

Advance = Callable[[Belief, float, Transition | None, Measurement | None], Belief]


class Step(NamedTuple):
    """One step's move and measurement. The measurement holds these `components` of the sensor."""

    time: float
    transition: Transition | None
    measurement: Measurement | None
    components: tuple[int, ...]
    failed: tuple[int, ...] = ()
    rejected: tuple[int, ...] = ()
    before: Belief | None = None  # kept for measured steps, to filter again from
    nis: float = 0.0  # of the components that were taken in

    @property
    def is_forced(self) -> bool:
        """Whether a component was taken in although it failed."""
        return self.failed != self.rejected

    @property
    def unchecked(self) -> tuple[int, ...]:
        """The components that were taken in on a prediction too wide to check them."""
        kept = [(row, i) for row, i in enumerate(self.components) if i not in self.rejected]
        if not (self.measurement and self.before and _has_moments(self.nis, len(kept))):
            return ()
        noise = self.measurement.as_additive(Cloud(self.before.estimate[:, None])).noise.gaussian
        variances = zip(kept, self.nis.cov.diagonal(), strict=True)
        return tuple(i for (row, i), s in variances if s > WIDE * noise.cov[row, row])

    def holding(self, components: Collection[int]) -> tuple[int, ...]:
        """Those of the components that this step measured."""
        return tuple(i for i in self.components if i in components)

    def without(self, components: Collection[int]) -> "Step":
        """The step with these components rejected, and no others."""
        return self._replace(failed=(held := self.holding(components)), rejected=held)

    def taken(self, before: Belief, advance: Advance) -> tuple["Step", Belief]:
        """The step as it was taken, without its rejected components, and the belief after it."""
        rows = [row for row, i in enumerate(self.components) if i not in self.rejected]
        measurement = self.measurement
        if measurement is not None and self.rejected:
            measurement = measurement.select(rows) if rows else None
        after = advance(before, self.time, self.transition, measurement)
        step = self._replace(before=before, nis=after.nis if rows else 0.0)
        return step if self.components else self, after.replace(rejected=self.rejected)

    def frozen(self) -> "Step":
        """A copy that still holds when the variables that the user's code reads have changed."""
        move, measurement = self.transition, self.measurement
        return self._replace(
            transition=move if move is None or move.is_recorded else move.frozen(),
            measurement=measurement and measurement.frozen(),
        )


class Run(NamedTuple):
    """Supposed outliers: these components, at these places in a gate's window."""

    components: tuple[int, ...]
    places: list[int]


@dataclass(frozen=True)
class Gate:
    """A gate, with what it remembers of one run.

    `failures` counts each component's failures in a row, and `blind_steps` the measured steps in a
    row at which all failed. If the latest step put the blame on an earlier one, `revised` holds the
    beliefs that were filtered again, from that one to the step before the latest.
    """

    probability: float
    window: tuple[Step, ...] = ()
    failures: dict[int, int] = field(default_factory=dict)
    blind_steps: int = 0
    revised: tuple[Belief, ...] = ()

    def step(self, before: Belief, step: Step, advance: Advance) -> Belief:
        """The belief after one more step, which carries the gate on."""
        before, whole, failed = before.replace(gate=None), None, step.components
        with suppress(Breakdown):  # an impossible measurement fails as a whole
            step, whole = step.taken(before, advance)
            failed = self._failed(step.components, whole.nis)
        gate = self._counting(step := step._replace(failed=failed))
        if failed and (revised := self._revised(step, advance)):
            return revised
        rejected = tuple(filter(gate._may_reject, failed))
        if whole and not rejected:
            return whole.replace(gate=gate._remembering(step))
        step, belief = step._replace(rejected=rejected).taken(before, advance)
        return self._scored(belief, whole, step).replace(gate=gate._remembering(step))

    def _passes(self, nis: float, size: int) -> bool:
        return not (size and nis > chi_square_quantile(self.probability, size))

    def _failed(self, components: tuple[int, ...], nis: float) -> tuple[int, ...]:
        """The components at fault. With a filter that gives only the NIS, all are or none."""
        if self._passes(nis, len(components)):
            return ()
        if not _has_moments(nis, len(components)):
            return components
        rows, stds = list(range(len(components))), np.sqrt(nis.cov.diagonal())
        errors, correlations = nis.mean / stds, nis.cov / stds / stds[:, None]
        while rows:
            precision = factorizations.inverse(correlations[np.ix_(rows, rows)])
            pulls = product(precision, errors[rows])
            if self._passes(float(product(pulls, errors[rows])), len(rows)):
                break
            del rows[np.argmax(pulls**2 / precision.diagonal())]
        return tuple(i for row, i in enumerate(components) if row not in rows)

    def _counting(self, step: Step) -> "Gate":
        components, failed = step.components, step.failed
        counts = {i: self.failures.get(i, 0) + 1 if i in failed else 0 for i in components}
        blind_steps = self.blind_steps + bool(components) if failed == components else 0
        return replace(self, failures=self.failures | counts, blind_steps=blind_steps, revised=())

    def _may_reject(self, component: int) -> bool:
        return max(self.failures.get(component, 0), self.blind_steps) <= PATIENCE

    def _remembering(self, step: Step) -> "Gate":
        """With the step at the end of its window. A simulated move cannot be taken again."""
        if step.transition is not None and not step.transition.has_equations:
            return replace(self, window=())
        window = (*self.window, step.frozen())[-LONGEST_WINDOW:]
        measured = [k for k, each in enumerate(window) if each.components][-WINDOW:]
        return replace(self, window=window[measured[0] :] if measured else ())

    def _scored(self, belief: Belief, whole: Belief | None, step: Step) -> Belief:
        """With the whole measurement's innovation, and no NIS.

        A rejected component counts in the likelihood as if it lay on the gate's edge, so that no
        model gains by rejecting it.
        """
        nis = whole.nis if whole else math.nan
        if not _has_moments(nis, len(step.components)):
            return belief.replace(nis=math.nan, log_likelihood=math.nan)
        rows = [step.components.index(i) for i in step.rejected]
        rejected = Gaussian(cov=nis.cov[np.ix_(rows, rows)])
        peak = rejected.log_density(rejected.mean[:, None])[0]
        edge = peak - chi_square_quantile(self.probability, len(rows)) / 2
        return belief.replace(
            nis=Innovation.of(math.nan, nis.mean, nis.cov),
            log_likelihood=belief.log_likelihood + edge,
        )

    def _revised(self, last: Step, advance: Advance) -> Belief | None:
        """The belief if a run of earlier outliers explains the failures: the best one, by χ²."""
        if not (self.blind_steps or any(map(self.failures.get, last.failed))):
            return None  # a lone failure is most likely an outlier itself
        if not (explanations := list(self._explanations(last, advance))):
            return None
        edge = chi_square_quantile(self.probability, 1)
        steps, beliefs = min(
            explanations, key=lambda each: sum(s.nis + edge * len(s.rejected) for s in each[0])
        )
        gate = reduce(Gate._counting, steps[-len(beliefs) :], self)
        gate = replace(gate, window=steps[:-1], revised=beliefs[:-1])
        return beliefs[-1].replace(gate=gate._remembering(steps[-1]))

    def _explanations(
        self, last: Step, advance: Advance
    ) -> Iterator[tuple[tuple[Step, ...], tuple[Belief, ...]]]:
        """Each as the whole window, and the beliefs from the first outlier's step on."""
        steps = *self.window, last
        for run in (*self._short_runs(last), *self._bursts(last)):
            first = run.places[0]
            spare = sum(bool(step.failed) for step in steps[first:]) - len(run.places) - 1
            if spare < 0:
                continue
            with suppress(Breakdown):
                taken = list(self._while_passing(steps, run, spare, advance))
                if first + len(taken) == len(steps):
                    again, beliefs = zip(*taken, strict=True)
                    yield (*steps[:first], *again), beliefs

    def _short_runs(self, last: Step) -> Iterator[Run]:
        """From one unchecked component, or all of a step's. A filter that is lost seeks none."""
        if not any(map(self._may_reject, last.failed)):
            return
        suspects = [(k, wide) for k, step in enumerate(self.window) if (wide := step.unchecked)]
        for first, wide in suspects[-SUSPECTS:]:
            for components in dict.fromkeys([*((i,) for i in wide), wide]):
                places = [k for k in self._places(components) if k >= first]
                places = list(takewhile(lambda k: not self.window[k].is_forced, places[:PATIENCE]))
                yield from (Run(components, places[: n + 1]) for n in range(len(places)))

    def _bursts(self, last: Step) -> Iterator[Run]:
        """From the failures before one that was taken in, to one of the latest steps.

        Only the same components can show that a burst is over, or others could lock them out.
        """
        for forced, step in enumerate(self.window):
            if step.is_forced and (components := last.holding(step.failed)):
                places = self._places(components)
                passed = [k for k in places if k < forced and not self.window[k].failed]
                if passed:
                    for end in (k for k in places[-PATIENCE:] if k >= forced):
                        yield Run(components, [k for k in places if passed[-1] < k <= end])
                    return

    def _places(self, components: Collection[int]) -> list[int]:
        return [k for k, step in enumerate(self.window) if step.holding(components)]

    def _while_passing(
        self, steps: Sequence[Step], run: Run, spare: int, advance: Advance
    ) -> Iterator[tuple[Step, Belief]]:
        """The steps from the run's first, without it. Up to `spare` other rejections may stand."""
        first = run.places[0]
        belief = steps[first].before
        assert belief is not None
        for place, old in enumerate(steps[first:], first):
            aside = (*run.components, *old.rejected) if place in run.places else ()
            step, after = old.without(aside).taken(belief, advance)
            if spare and old.rejected and not self._is_passed(step):
                step, after = old.without((*aside, *old.rejected)).taken(belief, advance)
                spare -= 1
            if not self._is_passed(step):
                return
            yield step, (belief := after)

    def _is_passed(self, step: Step) -> bool:
        return self._passes(step.nis, len(step.components) - len(step.rejected))


def _has_moments(nis: float, size: int) -> TypeGuard[Innovation]:
    return isinstance(nis, Innovation) and len(nis.mean) == size
