"""Records what a filter's track does not hold: scores of its full beliefs, and its warnings."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import spf
from pipeline.metrics import crps
from pipeline.store.schema import kept_particles
from pipeline.store.shard import Arrays
from spf.base.errors import StepWarning
from spf.base.timing import working_seconds
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.protocols import Density
from spf.filters.scout.splitting.particles import subdomains_of
from spf.filters.tabulation import PointMasses
from spf.geometry import charts
from spf.numerics.linalg import moments

SCORED_PARTICLES = 4096  # more are thinned, which raises a score by under 0.03 % on average
NUMBERS_AT_ONCE = 2**16  # of particles that wait to be scored
_NOT_ABOUT_THE_RUN = StepWarning, DeprecationWarning, PendingDeprecationWarning, ResourceWarning


class WarningListener:
    """Catches the warnings of one run at a time, and keeps the text of the first."""

    def __init__(self) -> None:
        self.first, self.has_new = "", False

    def __call__(self, message: Warning | str, *_: Any, **__: Any) -> None:
        self.first = self.first or str(message) or repr(message)
        self.has_new = True

    @contextmanager
    def listening(self) -> Iterator["WarningListener"]:
        with warnings.catch_warnings(action="always"):
            for category in _NOT_ABOUT_THE_RUN:
                warnings.simplefilter("ignore", category)
            warnings.showwarning = self
            yield self


class BeliefWatcher:
    """The `watch` of one run, which fills in that run's `row` of the results step by step.

    It computes the CRPS and the PIT of each belief that is not Gaussian, and keeps particles and
    subdomains if `row` has room for them. `warned` lists the steps with a warning, and `seconds` is
    its own CPU time, which the filter is not charged for.
    """

    def __init__(
        self,
        model: spf.Model,
        truth: np.ndarray,
        row: Arrays,
        count: int,
        listener: WarningListener,
    ) -> None:
        self.model, self.truth, self.row, self.count = model, truth, row, count
        self.listener = listener
        listener.first, listener.has_new = "", False
        self.warned: list[int] = []
        self.step = 0
        self.seconds = 0.0
        self._unscored: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by step

    def __call__(self, belief: spf.Belief) -> None:
        if self.listener.has_new:
            self.warned.append(self.step)
            self.listener.has_new = False
        if self.row and spf.Gaussian not in type(belief.density).__mro__:  # isinstance is slow
            began = working_seconds()
            if "crps" in self.row:
                self._score(belief.density)
            if "particle_state" in self.row and isinstance(belief.density, spf.Cloud):
                self._keep_particles(self.step, belief.density.points, belief.density.weights)
            if "subdomain_count" in self.row:
                self._keep_subdomains(belief)
            self.seconds += working_seconds() - began
        self.step += 1

    def of_particles(self, step: int, points: np.ndarray, weights: np.ndarray) -> None:
        """Watch a step that stayed in machine code. It may be shown the same step again."""
        self._unscored[step] = points, weights
        if len(self._unscored) * points.size > NUMBERS_AT_ONCE:
            began = working_seconds()
            self.score_particles()
            self.seconds += working_seconds() - began

    def score_particles(self) -> None:
        """Score and keep the particles that are waiting, as that is quicker for many steps."""
        by_count = defaultdict(list)
        for step, (points, weights) in self._unscored.items():
            if "particle_state" in self.row:
                self._keep_particles(step, points, weights)
            if "crps" in self.row:
                truth = self.truth[step]
                if self.model.angles:
                    truth = self.model.space.near(truth, moments(points, weights)[0])
                points, weights = _thinned(points, weights)
                by_count[len(weights)].append((step, points, weights, truth))
        for alike in by_count.values():
            steps, *samples = map(np.array, zip(*alike, strict=True))
            self.row["crps"][steps], self.row["pit"][steps] = crps.of_points(*samples)
        self._unscored.clear()

    def between_compiled_steps(self, belief: spf.Belief) -> None:
        """Watch a step that a compiled run has left to Python."""
        self.step = belief.step - 1
        self._unscored.pop(self.step, None)
        self(belief)

    def _score(self, density: Density) -> None:
        """Score each state's marginal. A density of another kind is later scored as Gaussian."""
        truth = self.model.space.near(self.truth[self.step], density.mean)
        if isinstance(density, PointMasses):
            density = density.cloud
        elif not isinstance(density, spf.Cloud) and isinstance(density, spf.Mixture):
            density = spf.Cloud(density.sample(SCORED_PARTICLES, np.random.default_rng(self.step)))
        if isinstance(density, spf.Cloud):
            scored = crps.of_points(*_thinned(density.points, density.weights), truth)
            self.row["crps"][self.step], self.row["pit"][self.step] = scored
        elif isinstance(density, GaussianMixture):
            stds = np.column_stack([part.std for part in density.parts])
            scored = crps.of_gaussian_sum(density.means - truth[:, None], stds, density.weights)
            self.row["crps"][self.step], self.row["pit"][self.step] = scored

    def _keep_particles(self, step: int, points: np.ndarray, weights: np.ndarray) -> None:
        chosen, weights = thin(weights, kept_particles(self.count, len(self.truth)))
        self.row["particle_state"][step, : len(chosen)] = points.T[chosen]
        self.row["particle_weight"][step, : len(chosen)] = weights

    def _keep_subdomains(self, belief: spf.Belief) -> None:
        """They are shown as the belief is, so any rotations are in the chart about its mean."""
        chart, row, step = belief.chart, self.row, self.step
        cloud: Any = chart.density if chart else belief.density
        mixture: Any = subdomains_of(cloud)
        if chart:
            mixture = charts.recentred(chart.space, mixture, chart.centre)
        row["subdomain_count"][step] = mixture.count
        heaviest = np.argsort(-mixture.weights, kind="stable")[: row["subdomain_weight"].shape[1]]
        for place, k in enumerate(heaviest):
            row["subdomain_weight"][step, place] = mixture.weights[k]
            row["subdomain_mean"][step, place] = mixture.parts[k].mean
            row["subdomain_covariance"][step, place] = mixture.parts[k].cov


def thin(weights: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights of at most `limit` particles, chosen by stratified resampling."""
    if len(weights) <= limit:
        return np.arange(len(weights)), weights
    cumulative = np.cumsum(weights)
    places = np.random.default_rng(0).random(limit)  # even strides would resonate with Sobol points
    picks = np.searchsorted(cumulative, (np.arange(limit) + places) / limit * cumulative[-1])
    chosen, repeats = np.unique(picks, return_counts=True)
    return chosen, repeats / limit


def _thinned(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(weights) <= SCORED_PARTICLES:
        return points, weights
    chosen, weights = thin(weights, SCORED_PARTICLES)
    return points[:, chosen], weights
