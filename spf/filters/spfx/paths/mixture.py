"""The ways into the Gaussian mixture path from weighted samples, and out of it again."""

import math
from collections.abc import Sequence

import numpy as np

from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian_mixture import Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.normal_draws import sobol_normals, sobol_uniforms
from spf.distributions.protocols import Noise
from spf.filters.spfx import constants
from spf.filters.spfx.bootstrap_sampling import noise_fills_gaps
from spf.filters.spfx.hypotheses import Hypothesis, fit_gaussians, pooled
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.mixture.joint_map import suits_mixture
from spf.filters.spfx.mixture.noise_components import choose_by_weight, is_mixed
from spf.filters.spfx.mixture.step import mixture_step
from spf.filters.spfx.step import StepInputs, StepResult
from spf.numerics.elementary import log


def try_mixture(hypotheses: Sequence[Hypothesis], step: StepInputs) -> StepResult | None:
    """Turn the hypotheses into a Gaussian mixture, and take the step with that.

    If their windows are known, the mixture starts where those do and repeats their steps.
    Otherwise it is made from the particles. The result is None for a prior that no mixture can
    stand for, such as a count's.
    """
    windows = [window for each in hypotheses if (window := each.window)]
    if not all(gaussian_mixtures(window.initial) for window in windows):
        return None
    past = [earlier for window in windows for earlier in window.steps]
    can_repeat = not past or (len(windows) == 1 and all(suits_mixture(*each) for each in past))
    if len(windows) < len(hypotheses) or not can_repeat:
        return _step_from_particles(hypotheses, step)
    pairs = zip(hypotheses, windows, strict=True)
    mixture = _as_mixture([(math.exp(each.log_weight), w.initial) for each, w in pairs], step)
    for transition, measurement in past:
        result = mixture_step(
            mixture, step._replace(transition=transition, measurement=measurement)
        )
        assert isinstance(result.posterior, AdaptiveMixture)
        mixture = result.posterior
    return mixture_step(mixture, step)


def as_particles(mixture: AdaptiveMixture, step: StepInputs) -> Cloud:
    points = mixture.sample(constants.MAX_BATCHES * step.particles, step.rng, sobol_normals)
    return Cloud(points).wrapped(step.angles)


def _step_from_particles(hypotheses: Sequence[Hypothesis], step: StepInputs) -> StepResult:
    """Make each particle a component if the noise will widen it enough, or else fit a few."""
    cloud = pooled(hypotheses, step.angles)
    count = cloud.count * cloud.psi / 10
    if step.transition and noise_fills_gaps(step.transition, cloud.gaussian, count):
        points = Gaussians(cloud.points, np.zeros((len(cloud.points), *cloud.points.shape)))
        return mixture_step(
            AdaptiveMixture.from_log_weights(cloud.normalised_log_weights, points), step
        )
    parts = fit_gaussians(cloud, step.rng)
    result = mixture_step(_as_mixture(parts, step), step)
    is_misfit = len(parts) > 1 or not hypotheses[0].is_simulated
    return result._replace(flags=result.flags | Flag.SHAPE.when(is_misfit))


def _as_mixture(parts: Sequence[tuple[float, Noise]], step: StepInputs) -> AdaptiveMixture:
    """A Gaussian mixture for a weighted sum of densities, which share the budget equally."""
    batches, log_weights = [], []
    for weight, part in parts:
        blocks = gaussian_mixtures(part)
        budget = constants.max_components(step.particles, part.size, measured=0, is_costly=False)
        count = math.ceil(budget / len(parts)) if is_mixed(blocks) else 1
        chosen, log_ratios = choose_by_weight(blocks, sobol_uniforms(len(blocks), count, step.rng))
        batches.append(chosen.triangular())
        log_weights.append(log_ratios + log(weight / count))
    components = Gaussians.concatenate(batches)
    return AdaptiveMixture.from_log_weights(np.concatenate(log_weights), components)
