"""The cheapest path: importance sampling from the Gaussian at the posterior's mode."""

import math
from collections.abc import Sequence
from dataclasses import replace

from spf.filters.spfx import constants
from spf.filters.spfx.bootstrap_sampling import predictive_nis
from spf.filters.spfx.hypotheses import Hypothesis
from spf.filters.spfx.importance.sampling import laplace_sample
from spf.filters.spfx.memory import keep_window, window_divergence
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.step import FullBelief, StepInputs, StepResult


def try_laplace(hypotheses: Sequence[Hypothesis], step: StepInputs) -> StepResult | None:
    """Take the step if it leaves a Gaussian state, or a short window without process noise."""
    transition, measurement, angles, particles, rng = step
    window = hypotheses[0].short_window(transition, measurement) if len(hypotheses) == 1 else None
    if window is None:
        return None
    sample = laplace_sample(window, _draw_count(step), rng)
    if sample is None:
        return None
    cloud = sample.cloud.wrapped(angles)
    is_full_size = cloud.count == particles
    posterior: FullBelief
    if window_divergence(window, sample) <= constants.tolerance(particles):
        if is_full_size:
            posterior = [Hypothesis(0.0, cloud, None)]
        else:
            posterior = AdaptiveMixture.of(cloud.gaussian)
    elif window.size == window.initial.rank:  # u is Gaussian though the state is not
        filtered = replace(window, log_evidence=cloud.log_evidence)
        full = sample if is_full_size else laplace_sample(window, particles, rng) or sample
        memory = keep_window(filtered, cloud.moved(sample.u), math.inf)
        posterior = [Hypothesis(0.0, full.cloud.wrapped(angles), memory)]
    else:
        return None
    nis = sample.nis
    if measurement is not None and math.isnan(nis):
        nis = predictive_nis(hypotheses[0].cloud, transition, measurement, rng)
    log_likelihood = cloud.log_evidence - window.log_evidence
    return StepResult(posterior, log_likelihood, nis, sample.flags, cloud.psi, sample.scouted)


def _draw_count(step: StepInputs) -> int:
    """Under an integrator, fewer draws than particles show well enough that a Gaussian fits."""
    if step.transition is None or not step.transition.function.is_costly:
        return step.particles
    fewest = min(step.particles, constants.MIN_LAPLACE_DRAWS)
    return max(step.particles // constants.COSTLY_CALL, fewest)
