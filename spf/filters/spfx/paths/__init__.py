"""Chooses among SPF-X's four paths, each of which is a module here.

A function `try_...` returns None where its path does not serve, and the next one is then tried.
"""

from collections.abc import Sequence

from spf.filters.spfx.hypotheses import Hypothesis
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.mixture.joint_map import suits_mixture
from spf.filters.spfx.mixture.step import mixture_step
from spf.filters.spfx.paths.bootstrap import bootstrap_step, suits_bootstrap, try_bootstrap
from spf.filters.spfx.paths.importance import importance_step, is_early_static_update
from spf.filters.spfx.paths.laplace import try_laplace
from spf.filters.spfx.paths.mixture import as_particles, try_mixture
from spf.filters.spfx.step import FullBelief, StepInputs, StepResult


def advance(belief: FullBelief, step: StepInputs) -> StepResult:
    """Take one step, by the cheapest path that suits the belief and the model."""
    if not suits_mixture(step.transition, step.measurement):
        if isinstance(belief, AdaptiveMixture):
            belief = [Hypothesis.from_particles(as_particles(belief, step))]
        return _sampling_step(belief, step)
    if isinstance(belief, AdaptiveMixture):
        return try_bootstrap(belief, step) or mixture_step(belief, step)
    if belief[0].is_simulated and suits_bootstrap(belief, step):
        return bootstrap_step(belief, step)
    if is_early_static_update(belief, step):
        return importance_step(belief, step)
    return try_laplace(belief, step) or try_mixture(belief, step) or _sampling_step(belief, step)


def _sampling_step(hypotheses: Sequence[Hypothesis], step: StepInputs) -> StepResult:
    if suits_bootstrap(hypotheses, step):
        return bootstrap_step(hypotheses, step)
    return importance_step(hypotheses, step)
