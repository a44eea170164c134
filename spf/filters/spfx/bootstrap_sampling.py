"""The bootstrap proposal on Sobol points: draw from the dynamics until enough draws count."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.hilbert import hilbert_order
from spf.distributions.normal_draws import sobol_normals
from spf.distributions.protocols import Noise
from spf.distributions.resampling import systematic
from spf.filters.spfx import constants
from spf.models.diffusion_paths import DiffusionPaths
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log
from spf.numerics.linalg import product


class BootstrapSample(NamedTuple):
    prediction: Cloud
    log_likelihoods: Array
    psi: float  # the effective draws in per cent of the filter's particles, so it may pass 100

    @property
    def is_discrete(self) -> bool:
        return bool(self.prediction.is_integer_valued.any())


def noise_fills_gaps(transition: Transition, belief: Gaussian, count: float) -> bool:
    """Whether the process noise Q is wide enough to join `count` draws of a belief with cov P.

    About count × √(|Q| / |P + Q|) of the draws' transition densities overlap at a typical point.
    """
    if not transition.additive:
        return False
    noise = transition.noise.gaussian
    if noise.rank < noise.size:
        return False
    both = Gaussian.from_deviations(noise.mean, noise.factor, belief.factor)
    return both.log_volume - noise.log_volume < log(count / (2 * constants.MIN_OVERLAP))


def bootstrap_sample(
    source: Cloud | Noise,
    transition: Transition | None,
    measurement: Measurement | None,
    particles: int,
    rng: np.random.Generator,
) -> BootstrapSample:
    """Move draws of `source`, and double their number until Ψ is good or has no hope to be.

    As in sequential quasi-Monte Carlo (Gerber and Chopin, 2015), a cloud is resampled in order
    along a Hilbert curve.
    """
    if transition is None:
        assert isinstance(source, Cloud) and measurement is not None
        logs = measurement.log_likelihood(source.points)
        return BootstrapSample(source, logs, _psi(logs + source.normalised_log_weights, particles))
    batches, min_batches = _batch_counts(transition)
    if isinstance(source, Cloud):
        order = hilbert_order(source.points, particles)
    points, log_likelihoods, parents = [], [], []
    while True:
        count = batches * particles
        if isinstance(source, Cloud):
            parents.append(order[systematic(source.weights[order], count, rng)])
            moved = _move(source.points.take(parents[-1], axis=1), transition, count, rng)
        else:
            moved = _move(source, transition, count, rng)
        points.append(moved)
        logs = np.where(np.isfinite(moved).all(axis=0), 0.0, -np.inf)
        log_likelihoods.append(logs + measurement.log_likelihood(moved) if measurement else logs)
        logs = np.concatenate(log_likelihoods)
        batches = len(logs) // particles
        # A simulator may add next to no noise, so the children of one parent count as one draw.
        families = np.concatenate(parents) if parents and transition.is_simulated else None
        sample = BootstrapSample(Cloud(np.hstack(points)), logs, _psi(logs, particles, families))
        is_enough = sample.psi >= constants.GOOD_PSI and batches >= min_batches
        is_hopeless = sample.psi * constants.MAX_BATCHES < constants.MIN_BOOTSTRAP_PSI * batches
        if (
            is_enough
            or batches >= constants.MAX_BATCHES
            or (is_hopeless and not sample.is_discrete)
        ):
            return sample


def predictive_nis(
    before: Cloud, transition: Transition | None, measurement: Measurement, rng: np.random.Generator
) -> float:
    """The normalised innovation squared, from one move of each particle."""
    if not measurement.has_function:
        return np.nan
    if transition is not None:
        before = before.moved(transition.sample(before.points, rng))
    return measurement.weigh(before)[1]


def _batch_counts(transition: Transition) -> tuple[int, int]:
    """The batches to begin with, and the fewest to end with. A cheap move gets many at once."""
    if not transition.is_simulated and transition.is_recorded and not transition.function.is_costly:
        return constants.MAX_BATCHES // 2, constants.MAX_BATCHES // 2
    return 1 if transition.has_equations else constants.MIN_BATCHES, constants.MIN_BATCHES


def _move(
    start: Array | Noise, transition: Transition, count: int, rng: np.random.Generator
) -> Array:
    """Move the given points, or draws of a density. Sobol points drive as much as they can."""
    start_rank = 0 if isinstance(start, np.ndarray) else start.rank
    if isinstance(transition, DiffusionPaths):
        noise_rank = transition.splitting.white.rank
    else:
        noise_rank = 0 if transition.is_simulated else transition.noise.rank
    normals = sobol_normals(start_rank + noise_rank, count, rng)
    points = start if isinstance(start, np.ndarray) else start.from_normal(normals[:start_rank])
    if isinstance(transition, DiffusionPaths):
        return transition.bridge(points, normals[start_rank:], rng)
    if transition.is_simulated:
        return transition.sample(points, rng)
    return transition(points, transition.noise.from_normal(normals[start_rank:]))


def _psi(log_weights: Array, particles: int, families: Array | None = None) -> float:
    """The effective number (Σ w)² / Σ w² of draws or of their families, in % of `particles`."""
    peak = np.fmax.reduce(log_weights, axis=None)
    if not np.isfinite(peak):
        return 0.0
    weights = exp(np.fmax(log_weights - peak, -np.inf))
    if families is not None:
        weights = np.bincount(families, weights)
    return 100 * weights.sum() ** 2 / product(weights, weights) / particles
