"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

It moves in the priors' normal scores. Most of its proposals are independent draws from a sketch of
the posterior that covers every mode, so it weighs the modes by moving between them. The others are
a random walk.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.fitting.likelihood import Evidence
from spf.fitting.priors import Priors
from spf.fitting.surrogate import Proposal

WINDOWS = (0.15, 0.3, 0.6, 1.0)  # the shares of the warm-up after which the proposal is refitted
MOST_SEEN = 400  # of the warm-up's proposals and their heights, which the sketch goes through


@dataclass
class Chain:
    """All its state is here, so it may move on in any process, and in pieces of any length."""

    evidence: Evidence
    priors: Priors
    proposal: Proposal
    place: Array
    noise: float  # of the log-likelihood
    warmup: int
    length: int  # with the warm-up
    rng: np.random.Generator
    level: float = math.nan  # the log posterior at `place`, but for a constant
    independent: float = 0.8  # the share of the proposals that are independent draws
    scores: list[Array] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)
    accepted: list[bool] = field(default_factory=list)
    seen: deque[tuple[Array, float]] = field(default_factory=lambda: deque(maxlen=MOST_SEEN))
    _kinds: list[bool] = field(default_factory=list)
    _since: int = 0

    def advance(self) -> None:
        """One step."""
        if not self.scores:
            self.level = self._height(self.place, self.priors.values(self.place))
        self._step()
        if len(self.scores) in (round(share * self.warmup) for share in WINDOWS):
            self._adapt()

    def _height(self, scores: Array, values: Array) -> float:
        return self.evidence(values) - float(scores @ scores) / 2

    def _step(self) -> None:
        rng, is_warm = self.rng, len(self.scores) >= self.warmup
        if is_independent := rng.random() < self.independent:
            # The warm-up flattens the sketch to see the tails, less so where there is more room.
            power = 1 if is_warm else max(0.5, 1 - 1.5 / len(self.place))
            proposed, correction = self.proposal.independent(self.place, power, rng)
        else:
            proposed, correction = self.proposal.walk(self.place, rng), 0.0
        values = self.priors.values(proposed)
        level = self._height(proposed, values)
        if not is_warm:
            self.seen.append((proposed, level))
        if is_accepted := -rng.exponential() < level - self.level + correction:
            self.place, self.level = proposed, level
        elif self.values:
            values = self.values[-1]
        else:
            values = self.priors.values(self.place)
        self.scores.append(self.place)
        self.values.append(values)
        self.accepted.append(bool(is_accepted))
        self._kinds.append(is_independent)

    def _adapt(self) -> None:
        """Each mode's sketch is refitted to the places and the heights that are nearest to it."""
        window, sketches = slice(self._since, None), []
        points, accepted = np.array(self.scores[window]).T, np.array(self.accepted[window])
        tried, heights = map(np.array, zip(*self.seen, strict=True))
        stayed_in, tried_in = self.proposal.nearest(points), self.proposal.nearest(tried.T)
        for k, old in enumerate(self.proposal.sketches):
            shape = _reshaped(old.shape, points[:, stayed_in == k], accepted[stayed_in == k])
            own = tried_in == k
            sketches.append(old.refitted(shape, tried[own].T, heights[own], self.noise))
        self.proposal = Proposal(tuple(sketches))
        kinds = np.array(self._kinds[window])
        independent, walking = ((accepted[k].sum() + 1) / (k.sum() + 4) for k in (kinds, ~kinds))
        is_better = independent > 1.5 * walking / len(self.place)
        self.independent = 1 - 0.1 * (1 - independent) if is_better else 0.3
        self._since = len(self.scores) // 3


def _reshaped(old: Gaussian, points: Array, accepted: Array) -> Gaussian:
    """The points' moments count by the moves that were made, beside the former ones."""
    if not len(accepted):
        return old
    share = accepted.sum() / (accepted.sum() + 10 * old.size)
    mean = share * points.mean(axis=1) + (1 - share) * old.mean
    deviations = (points - mean[:, None]) * math.sqrt(share / points.shape[1])
    kept = math.sqrt(1 - share) * (0.5 if accepted.mean() < 0.03 else 1)
    shape = Gaussian.from_deviations(mean, deviations, kept * old.factor)
    return shape if shape.rank == shape.size else old
