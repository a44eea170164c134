"""One chain of particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

It moves in the priors' normal scores. It starts at a mode of its own, and most of its proposals are
independent draws from a sketch of the posterior. The others are a random walk.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from spf.arrays import Array
from spf.densities.gaussian import Gaussian
from spf.fitting.evidence import Evidence
from spf.fitting.peak import peak
from spf.fitting.priors import Priors
from spf.fitting.search import spread_along
from spf.fitting.sketch import Sketch

WINDOWS = (0.15, 0.3, 0.6, 1.0)  # the shares of the warm-up after which the proposal is refitted
MOST_SEEN = 400  # of the warm-up's proposals and their heights, which the sketch goes through
QUIET = 0.6  # the noise in the log-likelihood that a filter of our choosing should stay under
QUIET_ON_A_SLOPE = 3.0  # far from the mode any filter is noisier, and the way up is plainer


@dataclass
class Chain:
    """All its state is here, so it may move on in any process, and in pieces of any length."""

    evidence: Evidence
    priors: Priors
    warmup: int
    length: int  # with the warm-up
    rng: np.random.Generator
    may_choose_filter: bool
    scores: list[Array] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)
    accepted: list[bool] = field(default_factory=list)
    seen: deque[tuple[Array, float]] = field(default_factory=lambda: deque(maxlen=MOST_SEEN))
    notes: list[str] = field(default_factory=list)
    noise: float = math.nan

    def height(self, scores: Array) -> float:
        """The log posterior, but for a constant."""
        return self._height(scores, self.priors.values(scores))

    def _height(self, scores: Array, values: Array) -> float:
        return self.evidence(values, self.rng) - float(scores @ scores) / 2

    def advance(self, steps: int) -> "Chain":
        for _ in range(min(steps, self.length - len(self.scores))):
            if not self.scores:
                self._start()
            self._step()
            if len(self.scores) in (round(share * self.warmup) for share in WINDOWS):
                self._adapt()
        return self

    def _start(self) -> None:
        size, rng = len(self.priors.names), self.rng
        draws = [rng.standard_normal(size) * spread for spread in np.geomspace(0.5, 2, 100)]
        start = draws[self.evidence.first_working(map(self.priors.values, draws), rng)[0]]
        self._choose_filter(start, QUIET_ON_A_SLOPE)
        found = peak(
            self.height, self._noise, start, np.tile([-np.inf, np.inf], (size, 1)), rng, 0.2
        )
        self.place, self.level = start, self.height(start)
        if (top := self.height(found.values)) > self.level:
            self.place, self.level = found.values, top
        if self._choose_filter(self.place, QUIET):
            self.level = self.height(self.place)
        self.noise = self._noise(self.place)
        self.notes = self.evidence.doubts(self.priors.values(self.place), self.noise, rng)
        directions, lengths, _ = np.linalg.svd(found.factor)
        spreads = [*map(self._spread, directions.T, np.clip(lengths, 1e-12, 1))]
        self.sketch = Sketch(Gaussian.from_factor(self.place, directions * spreads))
        self.independent, self._since, self._kinds = 0.8, 0, list[bool]()

    def _spread(self, direction: Array, guess: float) -> float:
        """Measured afresh, since noise or the model's edge can spoil a peak's curvature."""
        drop = max(2.0, 8 * self.noise) if math.isfinite(self.noise) else 2.0

        def line(step: float) -> float:
            return self.height(self.place + step * direction)

        return min(spread_along(line, self.level, guess * math.sqrt(2 * drop), drop).step, 1.0)

    def _noise(self, scores: Array) -> float:
        return self.evidence.noise(self.priors.values(scores), self.rng)

    def _choose_filter(self, scores: Array, quiet: float) -> bool:
        if self.may_choose_filter:
            chosen = self.evidence.cheapest(self.priors.values(scores), quiet, self.rng)
            self.evidence = replace(self.evidence, filter=chosen)
        return self.may_choose_filter

    def _step(self) -> None:
        rng, shape, is_warm = self.rng, self.sketch.shape, len(self.scores) >= self.warmup
        if is_independent := rng.random() < self.independent:
            # The warm-up flattens the sketch to see the tails, less so where there is more room.
            power = 1 if is_warm else max(0.5, 1 - 1.5 / shape.size)
            proposed, correction = self.sketch.propose(self.place, power, rng)
        else:
            kick = shape.factor @ rng.standard_normal(shape.size)
            proposed, correction = self.place + kick * 2.38 / math.sqrt(shape.size), 0.0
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
        """The window's moments count by the moves that were made, beside the former ones."""
        window, old = slice(self._since, None), self.sketch.shape
        points, accepted = np.array(self.scores[window]).T, np.array(self.accepted[window])
        share = accepted.sum() / (accepted.sum() + 10 * old.size)
        mean = share * points.mean(axis=1) + (1 - share) * old.mean
        deviations = (points - mean[:, None]) * math.sqrt(share / points.shape[1])
        kept = math.sqrt(1 - share) * (0.5 if accepted.mean() < 0.03 else 1)
        shape = Gaussian.from_deviations(mean, deviations, kept * old.factor)
        tried, heights = map(np.array, zip(*self.seen, strict=True))
        shape = shape if shape.rank == shape.size else old
        self.sketch = Sketch.through(shape, tried.T, heights, self.noise)
        kinds = np.array(self._kinds[window])
        independent, walking = ((accepted[k].sum() + 1) / (k.sum() + 4) for k in (kinds, ~kinds))
        is_better = independent > 1.5 * walking / shape.size
        self.independent = 1 - 0.1 * (1 - independent) if is_better else 0.3
        self._since = len(self.scores) // 3
