"""The belief as a few weighted hypotheses: one for each history of a mixture's parts."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from operator import or_
from typing import NamedTuple

import numpy as np

from spf.arrays import Array, log_sum_exp, squared_norms
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.densities.mixtures import GaussianSum
from spf.filters.parts.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.carry import Memory
from spf.flags import NO_FLAG, Flag


class Hypothesis(NamedTuple):
    log_weight: float
    cloud: Cloud
    memory: Memory | None  # none if a Gaussian will do
    flags: Flag = NO_FLAG
    is_simulated: bool = False  # its particles were not scouted for, so its shape is unknown

    @classmethod
    def simulated(cls, cloud: Cloud) -> "Hypothesis":
        return cls(0.0, cloud, Memory(None, np.inf), is_simulated=True)


def normalised(hypotheses: Sequence[Hypothesis]) -> tuple[list[Hypothesis], float]:
    """With weights that sum to 1, and the log of what they summed to."""
    if len(hypotheses) == 1:
        return [hypotheses[0]._replace(log_weight=0.0)], hypotheses[0].log_weight
    total = float(log_sum_exp(np.array([each.log_weight for each in hypotheses])))
    return [each._replace(log_weight=each.log_weight - total) for each in hypotheses], total


def doubts(hypotheses: Sequence[Hypothesis]) -> Flag:
    """The flags of them all, if the flagged ones weigh enough. Their weights must sum to 1."""
    flagged = [each for each in hypotheses if each.flags]
    if sum(np.exp(each.log_weight) for each in flagged) <= constants.FLAGGED_SHARE:
        return NO_FLAG
    return reduce(or_, [each.flags for each in flagged])


def pooled(
    hypotheses: Sequence[Hypothesis], angles: Sequence[int], rng: np.random.Generator
) -> Cloud:
    """One cloud for them all, of as many particles as each has."""
    if len(hypotheses) == 1:
        return hypotheses[0].cloud.wrapped(angles)
    points = np.hstack([each.cloud.points for each in hypotheses])
    logs = np.concatenate([each.log_weight + each.cloud.log_shares for each in hypotheses])
    whole = Cloud(points, logs).wrapped(angles)
    # A faint but distant one can hold most of the variance, so it gets more than its share.
    emphasis = np.sqrt(whole.gaussian.rank + 4 + squared_norms(whole.gaussian.whiten(whole.points)))
    return whole.thinned(hypotheses[0].cloud.count, rng, emphasis)


def reduced(
    hypotheses: Sequence[Hypothesis], most: int, angles: Sequence[int], rng: np.random.Generator
) -> list[Hypothesis]:
    """Merge pairs that are alike and, while there are too many, the pair that loses least.

    A faint one is kept while there is room, since later data may bear it out.
    """
    if len(hypotheses) > constants.MOST_COMPARED:
        ranked = sorted(hypotheses, key=lambda each: -each.log_weight)
        heavy, faint = ranked[: constants.MOST_COMPARED], ranked[constants.MOST_COMPARED :]
        rest = Hypothesis(normalised(faint)[1], pooled(faint, angles, rng), Memory(None, np.inf))
        hypotheses = [*heavy, rest]
    kept = dict(enumerate(hypotheses))
    merges: dict[tuple[int, int], _Merge] = {}
    while len(kept) > 1:
        pairs = list(combinations(kept, 2))
        merges |= {p: _Merge.of(kept[p[0]], kept[p[1]], angles) for p in pairs if p not in merges}
        pair = min(pairs, key=merges.__getitem__)
        if len(kept) <= most and merges[pair].is_distinct:
            break
        label, (_, _, log_weight, divergence) = max(kept) + 1, merges[pair]
        memory = Memory(None, divergence) if divergence > constants.MOST_DIVERGENCE else None
        kept[label] = Hypothesis(log_weight, pooled([*map(kept.pop, pair)], angles, rng), memory)
    return list(kept.values())


class _Merge(NamedTuple):
    """The lesser is the better."""

    is_distinct: bool
    log_loss: float
    log_weight: float
    divergence: float

    @classmethod
    def of(cls, a: Hypothesis, b: Hypothesis, angles: Sequence[int]) -> "_Merge":
        log_weight = float(np.logaddexp(a.log_weight, b.log_weight))
        shares = np.exp([a.log_weight - log_weight, b.log_weight - log_weight])
        divergence, evenly = (_divergence(a, b, s, angles) for s in (shares, np.full(2, 0.5)))
        if shares.min() > 1e-9:
            log_loss = log_weight + np.log(divergence)
        else:  # the loss would drown in rounding
            log_loss = min(a.log_weight, b.log_weight) + np.log(evenly)
        return cls(evenly > constants.ALIKE, log_loss, log_weight, divergence)


def _divergence(a: Hypothesis, b: Hypothesis, shares: Array, angles: Sequence[int]) -> float:
    """A bound, in nats, on what one Gaussian for both would lose (Runnalls, 2007)."""
    whole = GaussianSum([a.cloud.gaussian, b.cloud.gaussian], shares).wrapped(angles).gaussian

    def gap(each: Hypothesis) -> float:
        own, shape = each.cloud.gaussian, each.memory.divergence if each.memory else 0.0
        volume = whole.log_volume - own.log_volume if own.rank == whole.rank else np.inf
        return min(volume + shape, constants.MOST_GAP)

    return max(float(shares @ [gap(a), gap(b)]), 1e-300)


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
