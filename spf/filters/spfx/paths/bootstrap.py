"""The bootstrap path: draws from the dynamics, and the other paths where too few draws count."""

from collections.abc import Sequence
from contextlib import suppress
from math import inf, nan

from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.filters.spfx import constants
from spf.filters.spfx.bootstrap_sampling import BootstrapSample, bootstrap_sample, noise_fills_gaps
from spf.filters.spfx.hypotheses import Hypothesis, pooled
from spf.filters.spfx.memory import keep_window
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.mixture.joint_map import suits_mixture
from spf.filters.spfx.paths.importance import branches_of, importance_step
from spf.filters.spfx.paths.mixture import as_particles, try_mixture
from spf.filters.spfx.step import StepInputs, StepResult
from spf.filters.spfx.window import Window


def suits_bootstrap(hypotheses: Sequence[Hypothesis], step: StepInputs) -> bool:
    """Whether the move can only be simulated, or has noise that keeps the particles diverse."""
    transition = step.transition
    if transition is None:
        return hypotheses[0].is_simulated
    if transition.is_simulated:
        return True
    return noise_fills_gaps(transition, pooled(hypotheses, step.angles).gaussian, step.particles)


def bootstrap_step(hypotheses: Sequence[Hypothesis], step: StepInputs) -> StepResult:
    """Weigh draws from the dynamics. If too few count, turn to the mixture and then to scouts."""
    transition, measurement, angles, particles, rng = step
    density = hypotheses[0].density if transition and len(hypotheses) == 1 else None
    source = density or pooled(hypotheses, angles)
    sample = bootstrap_sample(source, transition, measurement, particles, rng)
    if measurement is None:
        return StepResult.of([_with_window(_posterior(sample, step), hypotheses, step)], nan)
    if sample.psi < constants.GOOD_PSI and transition and suits_mixture(transition, measurement):
        result = try_mixture(hypotheses, step)
        if result:
            return result
    if sample.psi >= constants.MIN_BOOTSTRAP_PSI or sample.is_discrete:
        return StepResult.of([_posterior(sample, step)], measurement.weigh(sample.prediction)[1])
    if transition is None:
        return _update_only(hypotheses, step)
    if _can_scout_through_move(step) and _is_affordable(sample.prediction, step):
        with suppress(Breakdown):
            result = importance_step(hypotheses, step)
            if Flag.SPARSE not in result.flags or not transition.is_simulated:
                return result
    predicted = Hypothesis.from_particles(sample.prediction.wrapped(angles))
    return _update_only([predicted], step._replace(transition=None))


def try_bootstrap(mixture: AdaptiveMixture, step: StepInputs) -> StepResult | None:
    """Leave the mixture if the model is very nonlinear and the process noise wide.

    Particles are then cheaper than components, provided that their weights are even.
    """
    transition, measurement, _, particles, rng = step
    if not (mixture.was_nonlinear and transition and measurement):
        return None
    if not noise_fills_gaps(transition, mixture.gaussian, particles):
        return None
    source = as_particles(mixture, step)
    sample = bootstrap_sample(source, transition, measurement, particles, rng)
    if sample.psi < constants.GOOD_PSI:
        return None
    return StepResult.of([_posterior(sample, step)], measurement.weigh(sample.prediction)[1])


def _update_only(hypotheses: Sequence[Hypothesis], step: StepInputs) -> StepResult:
    """Update particles without a move: by scouts or, if they cost too much, by the mixture."""
    if suits_mixture(None, step.measurement) and not _is_affordable(hypotheses[0].cloud, step):
        return try_mixture(hypotheses, step) or importance_step(hypotheses, step)
    return importance_step(hypotheses, step)


def _can_scout_through_move(step: StepInputs) -> bool:
    transition = step.transition
    return transition is not None and transition.has_equations and transition.is_accurate


def _is_affordable(cloud: Cloud, step: StepInputs) -> bool:
    return Window(cloud.gaussian).extended(step.transition, step.measurement).is_affordable


def _posterior(sample: BootstrapSample, step: StepInputs) -> Hypothesis:
    cloud = sample.prediction.reweighted(sample.log_likelihoods).wrapped(step.angles)
    flags = Flag.SPARSE.when(sample.psi < constants.TRUSTED_PSI)
    return Hypothesis.from_particles(cloud)._replace(log_weight=cloud.log_evidence, flags=flags)


def _with_window(child: Hypothesis, parents: Sequence[Hypothesis], step: StepInputs) -> Hypothesis:
    """Keep the window over a step without a measurement, so that later scouts can reach back."""
    if len(parents) == 1 and _can_scout_through_move(step):
        branch, *others = branches_of(parents[0], step)
        if not (others or branch.is_misfit):
            return child._replace(memory=keep_window(branch.window, branch.window.prior, inf))
    return child
