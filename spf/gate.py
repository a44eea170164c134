"""A χ² gate that sets outliers aside, and never locks a filter out.

A measurement with innovation e, of covariance S, passes if eᵀ S⁻¹ e is within the χ² quantile of
the gate's probability (Bar-Shalom, Li and Kirubarajan, 2001). If it fails, the component with the
largest wᵢ² = (S⁻¹e)ᵢ² / (S⁻¹)ᵢᵢ is set aside, until the rest pass (Baarda, 1968).

A failure may also be the filter's fault, and a plain gate would then reject all that follows:

- An earlier outlier may have passed while the prediction was wide. So when failures recur, the
  recent steps are filtered again without each earlier component in turn. If all the others then
  pass, that one was the outlier.
- The state may have jumped. So after `PATIENCE` failures in a row, a component is taken in
  whatever its innovation, until it passes again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spf import factors
from spf.belief import Belief
from spf.densities.gaussian import Gaussian
from spf.errors import Breakdown
from spf.innovation import Innovation, chi_square_quantile
from spf.linear import product
from spf.measurement import Measurement
from spf.transition import Transition

PATIENCE = 3
WINDOW = 10  # measured steps that can be filtered again
LONGEST_WINDOW = 1000  # steps, with those between the measurements

Advance = Callable[[Belief, float, Transition | None, Measurement | None], Belief]


class Step(NamedTuple):
    """One step's move and measurement. The measurement holds these `components` of the sensor."""

    time: float
    transition: Transition | None
    measurement: Measurement | None
    components: tuple[int, ...]
    rejected: tuple[int, ...] = ()
    before: Belief | None = None  # kept for measured steps, to filter again from
    nis: float = 0.0  # of the components that were taken in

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
        gate = self._counting(step.components, failed)
        rejected = tuple(filter(gate._may_reject, failed))
        if whole and not rejected:
            return whole.replace(gate=gate._remembering(step))
        if rejected and (revised := self._revised(step, advance)):
            return revised
        step, belief = step._replace(rejected=rejected).taken(before, advance)
        return self._scored(belief, whole, step).replace(gate=gate._remembering(step))

    def _passes(self, nis: float, size: int) -> bool:
        return not (size and nis > chi_square_quantile(self.probability, size))

    def _failed(self, components: tuple[int, ...], nis: float) -> tuple[int, ...]:
        """The components at fault. With a filter that gives only the NIS, all are or none."""
        if self._passes(nis, len(components)):
            return ()
        if not (isinstance(nis, Innovation) and len(nis.mean) == len(components)):
            return components
        rows, stds = list(range(len(components))), np.sqrt(nis.cov.diagonal())
        errors, correlations = nis.mean / stds, nis.cov / stds / stds[:, None]
        while rows:
            precision = factors.inverse(correlations[np.ix_(rows, rows)])
            pulls = product(precision, errors[rows])
            if self._passes(float(product(pulls, errors[rows])), len(rows)):
                break
            del rows[np.argmax(pulls**2 / precision.diagonal())]
        return tuple(i for row, i in enumerate(components) if row not in rows)

    def _counting(self, components: tuple[int, ...], failed: tuple[int, ...]) -> "Gate":
        counts = {i: self.failures.get(i, 0) + 1 if i in failed else 0 for i in components}
        blind_steps = self.blind_steps + bool(components) if failed == components else 0
        return replace(self, failures=self.failures | counts, blind_steps=blind_steps, revised=())

    def _may_reject(self, component: int) -> bool:
        return max(self.failures[component], self.blind_steps) <= PATIENCE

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
        if not (isinstance(nis, Innovation) and len(nis.mean) == len(step.components)):
            return belief.replace(nis=math.nan, log_likelihood=math.nan)
        rows = [step.components.index(i) for i in step.rejected]
        rejected = Gaussian(cov=nis.cov[np.ix_(rows, rows)])
        peak = rejected.log_density(rejected.mean[:, None])[0]
        edge = peak - chi_square_quantile(self.probability, len(rows)) / 2
        return belief.replace(
            nis=Innovation.of(math.nan, nis.mean, nis.cov),
            log_likelihood=belief.log_likelihood + edge,
        )

    def _revised(self, step: Step, advance: Advance) -> Belief | None:
        """The belief if one earlier outlier explains this failure and another: the best, by χ²."""
        explanations = list(self._explanations(step, advance))
        if not explanations:
            return None
        edge = chi_square_quantile(self.probability, 1)
        steps, beliefs = min(
            explanations, key=lambda each: sum(s.nis + edge * len(s.rejected) for s in each[0])
        )
        gate = Gate(self.probability, steps[:-1], revised=beliefs[:-1])
        return beliefs[-1].replace(gate=gate._remembering(steps[-1]))

    def _explanations(
        self, last: Step, advance: Advance
    ) -> Iterator[tuple[tuple[Step, ...], tuple[Belief, ...]]]:
        """Each as the whole window, and the beliefs from the outlier's step on."""
        latest = max((k for k, each in enumerate(self.window) if each.rejected), default=0)
        for k, suspect in enumerate(self.window[:latest]):
            later = [each._replace(rejected=()) for each in (*self.window[k + 1 :], last)]
            for component in sorted({*suspect.components} - {*suspect.rejected}):
                first = suspect._replace(rejected=(*suspect.rejected, component))
                with suppress(Breakdown):
                    taken = list(self._while_passing([first, *later], advance))
                    if len(taken) > len(later):
                        steps, beliefs = zip(*taken, strict=True)
                        yield (*self.window[:k], *steps), beliefs

    def _while_passing(
        self, steps: Sequence[Step], advance: Advance
    ) -> Iterator[tuple[Step, Belief]]:
        belief = steps[0].before
        for step in steps:
            assert belief is not None
            step, belief = step.taken(belief, advance)
            if not self._passes(step.nis, len(step.components) - len(step.rejected)):
                return
            yield step, belief
