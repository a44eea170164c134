"""The cheap path: a sample from the Gaussian at the mode."""

import math
from collections.abc import Sequence
from dataclasses import replace

from spf.filters.spfx import constants
from spf.filters.spfx.carry import divergence, keep, predictive_nis
from spf.filters.spfx.hypotheses import Hypothesis
from spf.filters.spfx.mixture import Bank
from spf.filters.spfx.sampling import from_the_mode
from spf.filters.spfx.step import Held, Outcome, Step


def by_laplace(hypotheses: Sequence[Hypothesis], step: Step) -> Outcome | None:
    """None unless it leaves a Gaussian, or a short window without process noise."""
    move, reading, angles, particles, rng = step
    window = hypotheses[0].short_window(move, reading) if len(hypotheses) == 1 else None
    if window is None or (sample := from_the_mode(window, _draws(step), rng)) is None:
        return None
    cloud, is_whole = sample.cloud.wrapped(angles), sample.cloud.count == particles
    held: Held
    if divergence(window, sample) <= constants.tolerance(particles):
        held = [Hypothesis(0.0, cloud, None)] if is_whole else Bank.of_one(cloud.gaussian)
    elif window.size == window.origin.rank:
        weighed = replace(window, log_evidence=cloud.log_evidence)
        shown = sample if is_whole else from_the_mode(window, particles, rng) or sample
        memory = keep(weighed, cloud.moved(sample.u), math.inf)
        held = [Hypothesis(0.0, shown.cloud.wrapped(angles), memory)]
    else:
        return None
    nis = sample.nis
    if reading is not None and math.isnan(nis):
        nis = predictive_nis(hypotheses[0].cloud, move, reading, rng)
    log_likelihood = cloud.log_evidence - window.log_evidence
    return Outcome(held, log_likelihood, nis, sample.flags, cloud.psi, sample.scouted)


def _draws(step: Step) -> int:
    """Under an integrator, a few are enough to show that a Gaussian will do."""
    if step.transition is None or not step.transition.function.is_costly:
        return step.particles
    return max(step.particles // constants.DEAR_CALL, min(step.particles, constants.FEW_DRAWS))
