"""The gate, which decides at each step which components of the measurement the filter gets."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.gaussian import Gaussian
from spf.estimation.belief import Belief
from spf.estimation.gating.chi_square import ChiSquareTest, has_moments
from spf.estimation.gating.hindsight import PATIENCE, best_explanation, bursts, unchecked_runs
from spf.estimation.gating.step import Advance, GatedStep
from spf.models.innovation import Innovation, chi_square_quantile
from spf.models.measurement import Measurement
from spf.models.transition import Transition

WINDOW = 40  # the measured steps that can be filtered again
MAX_WINDOW = 1000  # steps, counting those without a measurement


@dataclass(frozen=True)
class Gate:
    """The χ² `test` of a model's gated sensors, with what it remembers of one run.

    `window` holds the recent steps. `failures` counts each component's failures in a row, and
    `total_failures` the measured steps in a row at which every component failed. If the latest
    step found an outlier in hindsight, `revised` holds the beliefs that were filtered again, from
    the outlier's step to the one before the latest.
    """

    test: ChiSquareTest
    window: tuple[GatedStep, ...] = ()
    failures: dict[int, int] = field(default_factory=dict)
    total_failures: int = 0
    revised: tuple[Belief, ...] = ()

    def new_step(
        self,
        time: float,
        transition: Transition | None,
        measurement: Measurement | None,
        is_read: Array,
    ) -> GatedStep:
        """The step whose measurement's equation has the components for which `is_read` (m,)."""
        components = tuple(np.flatnonzero(is_read).tolist())
        gated = [components[row] for _, rows in self.test.by_gate(components) for row in rows]
        return GatedStep(time, transition, measurement, components, tuple(gated))

    def step(self, before: Belief, step: GatedStep, advance: Advance) -> Belief:
        """The belief after one more step, which carries the gate on."""
        before, ungated = before.replace(gate=None), None
        if not step.gated:
            step, after = step.run(before, advance)
            return after.replace(gate=replace(self, revised=())._remembering(step))
        failed = step.gated  # an impossible measurement fails as a whole
        with suppress(Breakdown):
            step, ungated = step.run(before, advance)
            failed = self.test.failed(ungated.nis, step.components)
        step = step._replace(failed=failed)
        if failed and (revised := self._revise(step, advance)):
            return revised

        gate = self._counting(step)
        rejected = tuple(filter(gate._may_reject, failed))
        if ungated and not rejected:
            return ungated.replace(gate=gate._remembering(step))
        step, belief = step._replace(rejected=rejected).run(before, advance)
        belief = self._score_rejection(belief, step, ungated.nis if ungated else math.nan)
        return belief.replace(gate=gate._remembering(step))

    def _counting(self, step: GatedStep) -> "Gate":
        """The gate with this step's failures counted."""
        components, failed = step.gated, step.failed
        counts = {i: self.failures.get(i, 0) + 1 if i in failed else 0 for i in components}
        total = self.total_failures
        if components:
            total = total + 1 if failed == components else 0
        return replace(self, failures=self.failures | counts, total_failures=total, revised=())

    def _may_reject(self, component: int) -> bool:
        return max(self.failures.get(component, 0), self.total_failures) <= PATIENCE

    def _remembering(self, step: GatedStep) -> "Gate":
        """The gate with this step at the end of its window."""
        if step.transition is not None and not step.transition.has_equations:
            return replace(self, window=())  # a simulated move cannot be repeated
        window = (*self.window, step.frozen())[-MAX_WINDOW:]
        if not step.gated and window[0].gated:
            return replace(self, window=window)
        measured = [k for k, each in enumerate(window) if each.gated][-WINDOW:]
        return replace(self, window=window[measured[0] :] if measured else ())

    def _score_rejection(self, belief: Belief, step: GatedStep, ungated_nis: float) -> Belief:
        """The belief with the whole measurement's innovation, and no NIS.

        A rejected component counts in the likelihood as if it lay on the gate's edge, so that no
        model gains by rejecting it.
        """
        if not has_moments(ungated_nis, len(step.components)):
            return belief.replace(nis=math.nan, log_likelihood=math.nan)
        log_edge = 0.0
        for probability, own in self.test.by_gate(step.rejected):
            rows = [step.components.index(step.rejected[row]) for row in own]
            rejected = Gaussian(cov=ungated_nis.cov[np.ix_(rows, rows)])
            log_edge += rejected.log_density(rejected.mean[:, None])[0]
            log_edge -= chi_square_quantile(probability, len(rows)) / 2
        return belief.replace(
            nis=Innovation.of(math.nan, ungated_nis.mean, ungated_nis.cov),
            log_likelihood=belief.log_likelihood + log_edge,
        )

    def _revise(self, latest: GatedStep, advance: Advance) -> Belief | None:
        """The belief after the latest step, if earlier outliers explain its failure."""
        if not (self.total_failures or any(map(self.failures.get, latest.failed))):
            return None  # a lone failure is most likely an outlier itself
        is_lost = not any(map(self._may_reject, latest.failed))
        runs = [] if is_lost else list(unchecked_runs(self.window))
        runs += bursts(self.window, latest)
        explanation = best_explanation((*self.window, latest), runs, self.test, advance)
        if explanation is None:
            return None
        gate, (steps, beliefs) = self, explanation
        for step in steps[-len(beliefs) :]:
            gate = gate._counting(step)
        gate = replace(gate, window=steps[:-1], revised=beliefs[:-1])
        return beliefs[-1].replace(gate=gate._remembering(steps[-1]))
