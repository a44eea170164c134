"""For moves that are best drawn from: simulate until enough draws explain the measurement."""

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
from spf.models.diffusion_paths import Paths
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log
from spf.numerics.linalg import product


class Draws(NamedTuple):
    prediction: Cloud
    log_likelihoods: Array
    psi: float  # the effective draws, in per cent of one batch

    @property
    def is_discrete(self) -> bool:
        return bool(self.prediction.is_whole.any())


def renews(transition: Transition, belief: Gaussian, particles: float) -> bool:
    """Whether the process noise fills the gaps between as many draws of the belief."""
    if not transition.additive or (noise := transition.noise.gaussian).rank < noise.size:
        return False
    both = Gaussian.from_deviations(noise.mean, noise.factor, belief.factor)
    return both.log_volume - noise.log_volume < log(particles / (2 * constants.COVER))


def simulate(
    source: Cloud | Noise,
    transition: Transition | None,
    measurement: Measurement | None,
    particles: int,
    rng: np.random.Generator,
) -> Draws:
    """Double the draws until their weights are fair, or until that is hopeless."""
    if transition is None:
        assert isinstance(source, Cloud) and measurement is not None
        joined = measurement.log_likelihood(source.points)
        return Draws(source, joined, _psi(joined + source.log_shares, particles))
    (fewest, most), points, logs, families = constants.BATCH_LIMITS, [], [], []
    batches = 1 if transition.has_equations else fewest
    if not transition.is_simulated and transition.is_recorded and not transition.function.is_costly:
        batches = fewest = most // 2
    order = hilbert_order(source.points, particles) if isinstance(source, Cloud) else None
    while True:
        parents: Array | Noise = source  # type: ignore[assignment]
        if isinstance(source, Cloud) and order is not None:
            families.append(order[systematic(source.weights[order], batches * particles, rng)])
            parents = source.points.take(families[-1], axis=1)
        points.append(_move(parents, transition, batches * particles, rng))
        is_alive = np.where(np.isfinite(points[-1]).all(axis=0), 0.0, -np.inf)
        logs.append(is_alive + (measurement.log_likelihood(points[-1]) if measurement else 0.0))
        joined = np.concatenate(logs)
        batches = len(joined) // particles
        # A parent's children count as one draw, unless the noise is known to part them.
        is_kin = families and transition.is_simulated
        psi = _psi(joined, particles, np.concatenate(families) if is_kin else None)
        draws = Draws(Cloud(np.hstack(points)), joined, psi)
        is_hopeless = draws.psi * most < constants.FEWEST_PSI * batches
        is_enough = draws.psi >= constants.GOOD_PSI and batches >= fewest
        if is_enough or batches >= most:
            return draws
        if is_hopeless and not draws.is_discrete:
            return draws


def _move(
    parents: Array | Noise, transition: Transition, count: int, rng: np.random.Generator
) -> Array:
    """From Sobol points, as far as the start and the noise can be given."""
    own = 0 if isinstance(parents, np.ndarray) else parents.rank
    if isinstance(transition, Paths):
        pushes = transition.splitting.white.rank
    else:
        pushes = 0 if transition.is_simulated else transition.noise.rank
    normals = sobol_normals(own + pushes, count, rng)
    starts = parents if isinstance(parents, np.ndarray) else parents.from_normal(normals[:own])
    if isinstance(transition, Paths):
        return transition.bridge(starts, normals[own:], rng)
    if transition.is_simulated:
        return transition.sample(starts, rng)
    return transition(starts, transition.noise.from_normal(normals[own:]))


def _psi(logs: Array, particles: int, families: Array | None = None) -> float:
    peak = np.fmax.reduce(logs, axis=None)
    if not np.isfinite(peak):
        return 0.0
    weights = exp(np.fmax(logs - peak, -np.inf))
    if families is not None:
        weights = np.bincount(families, weights)
    return 100 * weights.sum() ** 2 / (product(weights, weights)) / particles
