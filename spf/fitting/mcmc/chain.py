"""One Markov chain of particle marginal Metropolis-Hastings."""

import math
import time
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.fitting.likelihood import FilterLikelihood
from spf.fitting.mcmc.priors import Priors
from spf.fitting.mcmc.surrogate import SurrogateProposal
from spf.fitting.optimisation.objective import Evaluation

ADAPT_AT = (0.15, 0.3, 0.6, 1.0)  # the shares of the warm-up after which the proposal is refitted
MAX_TRAINING = 400  # the surrogate is fitted to so many of the warm-up's latest proposals
BATCH_SECONDS = 2.0


@dataclass
class Chain:
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    The chain moves in the priors' normal scores z. With L̂ the filter's estimate of the likelihood,
    a proposal z′ from q is accepted with probability

        min(1, π̂(z′) q(z | z′) / π̂(z) q(z′ | z)),        π̂(z) = L̂(θ(z)) exp(−½ |z|²)

    The current point keeps the estimate with which it was accepted, so the draws are exact if L̂ is
    unbiased. Most proposals are global moves, by which the chain weighs the modes, and the others
    are a random walk. The proposal adapts during the warm-up only. All the state is held here, so
    a chain may go on in any process.
    """

    likelihood: FilterLikelihood
    priors: Priors
    proposal: SurrogateProposal
    current: Array
    noise: float  # of the log-likelihood
    warmup: int
    total_steps: int  # with the warm-up
    rng: np.random.Generator
    log_posterior: float = math.nan  # log π̂ of the current point
    global_share: float = 0.8  # of the proposals
    scores: list[Array] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)
    accepted: list[bool] = field(default_factory=list)
    _was_global: list[bool] = field(default_factory=list)
    _training: deque[Evaluation] = field(default_factory=lambda: deque(maxlen=MAX_TRAINING))
    _window_start: int = 0

    @property
    def steps_done(self) -> int:
        return len(self.scores)

    def run_batch(self) -> None:
        """Steps for a few seconds, and longer for a chain that takes longer to send to a worker."""
        until = time.monotonic() + max(BATCH_SECONDS, self.steps_done / 2000)
        while self.steps_done < self.total_steps and time.monotonic() < until:
            self.step()

    def step(self) -> None:
        rng, is_warming_up = self.rng, self.steps_done < self.warmup
        if self.steps_done:
            values = self.values[-1]
        else:
            values, self.log_posterior = self._evaluate(self.current)

        is_global = rng.random() < self.global_share
        if is_global:
            # The warm-up tempers the surrogate to see the tails, less so in more dimensions.
            power = max(0.5, 1 - 1.5 / len(self.current)) if is_warming_up else 1
            proposed, log_ratio = self.proposal.global_move(self.current, power, rng)
        else:
            proposed, log_ratio = self.proposal.random_walk(self.current, rng), 0.0
        proposed_values, log_posterior = self._evaluate(proposed)
        is_accepted = -rng.exponential() < log_posterior - self.log_posterior + log_ratio
        if is_accepted:
            self.current, values, self.log_posterior = proposed, proposed_values, log_posterior

        self.scores.append(self.current)
        self.values.append(values)
        self.accepted.append(bool(is_accepted))
        if is_warming_up:
            self._was_global.append(is_global)
            self._training.append(Evaluation(log_posterior, proposed))
            if self.steps_done in (round(share * self.warmup) for share in ADAPT_AT):
                self._adapt()

    def _evaluate(self, scores: Array) -> tuple[Array, float]:
        """The parameters' values and log π̂ at these scores."""
        values = self.priors.values(scores)
        return values, self.likelihood(values) + self.priors.log_density(scores)

    def _adapt(self) -> None:
        """Refits each mode's surrogate to its own points, and favours the better kind of move."""
        window = slice(self._window_start, None)
        points, accepted = np.array(self.scores[window]).T, np.array(self.accepted[window])
        log_posteriors, proposed = map(np.array, zip(*self._training, strict=True))
        visited_mode = self.proposal.classify(points)
        proposed_mode = self.proposal.classify(proposed.T)
        modes = []
        for k, mode in enumerate(self.proposal.modes):
            visits, own = visited_mode == k, proposed_mode == k
            gaussian = _update_moments(mode.gaussian, points[:, visits], accepted[visits])
            modes.append(mode.refit(gaussian, proposed[own].T, log_posteriors[own], self.noise))
        self.proposal = SurrogateProposal(tuple(modes))

        was_global = np.array(self._was_global[window])
        global_rate = (accepted[was_global].sum() + 1) / (was_global.sum() + 4)
        walk_rate = (accepted[~was_global].sum() + 1) / ((~was_global).sum() + 4)
        # A random walk needs about d accepted steps to go as far as one global move.
        is_global_better = global_rate > 1.5 * walk_rate / len(self.current)
        self.global_share = 1 - 0.1 * (1 - global_rate) if is_global_better else 0.3
        self._window_start = self.steps_done // 3


def _update_moments(old: Gaussian, points: Array, accepted: Array) -> Gaussian:
    """Blends the points' moments into the old ones, by the number of moves that were accepted."""
    if not len(accepted):
        return old
    share = accepted.sum() / (accepted.sum() + 10 * old.size)
    mean = share * points.mean(axis=1) + (1 - share) * old.mean
    deviations = (points - mean[:, None]) * math.sqrt(share / points.shape[1])
    kept = math.sqrt(1 - share) * (0.5 if accepted.mean() < 0.03 else 1)  # narrower, if it sticks
    new = Gaussian.from_deviations(mean, deviations, kept * old.factor)
    return new if new.rank == new.size else old
