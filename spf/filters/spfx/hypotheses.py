"""The belief as a few weighted hypotheses: one for each history of a mixture's parts."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spf.arrays import log_sum_exp
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.densities.mixtures import GaussianSum
from spf.filters.parts.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.carry import Memory


class Hypothesis(NamedTuple):
    log_weight: float
    cloud: Cloud
    memory: Memory | None  # none if a Gaussian will do
    flagged: bool = False
    is_simulated: bool = False  # its particles were not scouted for, so its shape is unknown

    @classmethod
    def simulated(cls, cloud: Cloud) -> "Hypothesis":
        return cls(0.0, cloud, Memory(None, np.inf), is_simulated=True)


def normalised(hypotheses: Sequence[Hypothesis]) -> tuple[list[Hypothesis], float]:
    """Those that count, with weights that sum to 1, and the log of what they summed to."""
    if len(hypotheses) == 1:
        return [hypotheses[0]._replace(log_weight=0.0)], hypotheses[0].log_weight
    total = float(log_sum_exp(np.array([each.log_weight for each in hypotheses])))
    shifted = [each._replace(log_weight=each.log_weight - total) for each in hypotheses]
    return [each for each in shifted if each.log_weight > -2 * constants.NEGLIGIBLE_LOG_MASS], total


def is_doubted(hypotheses: Sequence[Hypothesis]) -> bool:
    weights = np.exp(
        [each.log_weight - max(h.log_weight for h in hypotheses) for each in hypotheses]
    )
    return bool(
        weights @ [each.flagged for each in hypotheses] > constants.FLAGGED_SHARE * weights.sum()
    )


def pooled(
    hypotheses: Sequence[Hypothesis], angles: Sequence[int], rng: np.random.Generator
) -> Cloud:
    """One cloud for them all, of as many particles as each has."""
    if len(hypotheses) == 1:
        return hypotheses[0].cloud.wrapped(angles)
    points = np.hstack([each.cloud.points for each in hypotheses])
    logs = np.concatenate([each.log_weight + each.cloud.log_shares for each in hypotheses])
    return Cloud(points, logs).wrapped(angles).thinned(hypotheses[0].cloud.count, rng)


def reduced(
    hypotheses: Sequence[Hypothesis], most: int, angles: Sequence[int], rng: np.random.Generator
) -> list[Hypothesis]:
    """Merge the pair that loses least (Runnalls, 2007) while that is free, or needed."""
    kept = dict(enumerate(hypotheses))
    losses: dict[tuple[int, int], float] = {}
    while len(kept) > 1:
        pairs = list(combinations(kept, 2))
        losses |= {p: _loss(kept[p[0]], kept[p[1]], angles) for p in pairs if p not in losses}
        pair = min(pairs, key=losses.__getitem__)
        if len(kept) <= most and losses[pair] > constants.FREE_MERGE:
            break
        label, both = max(kept) + 1, [kept.pop(each) for each in pair]
        log_weight = float(np.logaddexp(both[0].log_weight, both[1].log_weight))
        divergence = losses[pair] / np.exp(log_weight)
        memory = Memory(None, divergence) if divergence > constants.MOST_DIVERGENCE else None
        kept[label] = Hypothesis(log_weight, pooled(both, angles, rng), memory)
    return list(kept.values())


def _loss(a: Hypothesis, b: Hypothesis, angles: Sequence[int]) -> float:
    """A bound, in nats, on what one Gaussian for both would lose."""
    weights = np.exp([a.log_weight, b.log_weight])
    pair = GaussianSum([a.cloud.gaussian, b.cloud.gaussian], weights / weights.sum())
    whole = pair.wrapped(angles).gaussian
    gaps = [
        (
            whole.log_volume - h.cloud.gaussian.log_volume
            if h.cloud.gaussian.rank == whole.rank
            else 30
        )
        + min(h.memory.divergence if h.memory else 0, 30)
        for h in (a, b)
    ]
    return float(weights @ gaps)


def gaussian_parts(cloud: Cloud, rng: np.random.Generator) -> list[tuple[float, Gaussian]]:
    """One Gaussian for the particles or, if that fits them clearly worse, a few."""
    pilot, whole = cloud.thinned(min(cloud.count, constants.MOST_PILOT), rng), cloud.gaussian
    fit = fit_by_em(points := pilot.sample(pilot.count, rng), constants.FITTED_PARTS)
    logs = np.array([part.log_density(points) for part in fit.parts]) + np.log(fit.weights)[:, None]
    gain = np.mean(log_sum_exp(logs) - whole.log_density(points))
    by_chance = len(fit.parts) * (whole.rank + 1) ** 2 / (pilot.count * pilot.psi / 100)
    if gain < constants.MOST_DIVERGENCE + by_chance / 2:
        return [(1.0, whole)]
    return list(zip(fit.weights.tolist(), fit.parts, strict=True))
