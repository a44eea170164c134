"""The path of the bank, and the ways into it and out."""

import math
from collections.abc import Sequence

import numpy as np

from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian_mixture import Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.normal_draws import sobol_levels, sobol_normals
from spf.distributions.protocols import Noise
from spf.filters.spfx import choices, constants
from spf.filters.spfx.hypotheses import Hypothesis, gaussian_parts, pooled
from spf.filters.spfx.joint_map import suits_a_bank
from spf.filters.spfx.mixture import Bank
from spf.filters.spfx.mixture_step import BankStep
from spf.filters.spfx.simulation import renews
from spf.filters.spfx.step import Outcome, Step
from spf.numerics.elementary import log


def by_a_bank(bank: Bank, step: Step) -> Outcome:
    return BankStep(bank, step)()


def into_a_bank(hypotheses: Sequence[Hypothesis], step: Step) -> Outcome | None:
    """From the belief's origin and through its legs again, or failing that from a fit.

    None if it began as a count, which must stay whole.
    """
    windows = [window for each in hypotheses if (window := each.window)]
    if not all(gaussian_mixtures(window.origin) for window in windows):
        return None
    legs = [leg for window in windows for leg in window.legs]
    is_one_history = not legs or (len(windows) == 1 and all(suits_a_bank(*leg) for leg in legs))
    if len(windows) == len(hypotheses) and is_one_history:
        pairs = zip(hypotheses, windows, strict=True)
        bank = _bank_of([(math.exp(each.log_weight), w.origin) for each, w in pairs], step)
        for move, reading in legs:
            held = by_a_bank(bank, step._replace(transition=move, measurement=reading)).held
            assert isinstance(held, Bank)
            bank = held
        return by_a_bank(bank, step)
    cloud = pooled(hypotheses, step.angles)
    if step.transition and renews(step.transition, cloud.gaussian, cloud.count * cloud.psi / 10):
        points = Gaussians(cloud.points, np.zeros((len(cloud.points), *cloud.points.shape)))
        return by_a_bank(
            Bank.from_log_weights(cloud.log_shares, points), step
        )  # the noise will widen them
    parts = gaussian_parts(cloud, step.rng)
    outcome = by_a_bank(_bank_of(parts, step), step)
    is_misshapen = len(parts) > 1 or not hypotheses[0].is_simulated
    return outcome._replace(flags=outcome.flags | Flag.SHAPE.when(is_misshapen))


def as_a_swarm(bank: Bank, step: Step) -> list[Hypothesis]:
    points = bank.sample(constants.BATCH_LIMITS[1] * step.particles, step.rng, sobol_normals)
    return [Hypothesis.simulated(Cloud(points).wrapped(step.angles))]


def _bank_of(parts: Sequence[tuple[float, Noise]], step: Step) -> Bank:
    batches, logs = [], []
    for weight, part in parts:
        blocks, most = gaussian_mixtures(part), constants.most_kernels(step.particles, part.size)
        count = math.ceil(most / len(parts)) if choices.is_mixed(blocks) else 1
        kernels, log_ratios = choices.blindly(blocks, sobol_levels(len(blocks), count, step.rng))
        batches.append(kernels.triangular())
        logs.append(log_ratios + log(weight / count))
    return Bank.from_log_weights(np.concatenate(logs), Gaussians.concatenate(batches))
