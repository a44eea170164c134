"""For moves that are best drawn from: simulate until enough draws explain the measurement."""

from typing import NamedTuple

import numpy as np

from spf.arrays import Array, exp_from_peak
from spf.densities.cloud import Cloud
from spf.densities.draws import sobol_normals
from spf.diffusion.paths import Paths
from spf.filters.spfx import constants
from spf.measurement import Measurement
from spf.protocols import Noise
from spf.transition import Transition


class Draws(NamedTuple):
    prediction: Cloud
    log_likelihoods: Array
    psi: float  # the effective draws, in per cent of one batch

    @property
    def is_discrete(self) -> bool:
        return bool(self.prediction.is_whole.any())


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
    parents = source.sample(particles, rng) if isinstance(source, Cloud) else source
    points, logs, batches = [], [], 1 if transition.has_equations else constants.FEWEST_BATCHES
    while True:
        points.append(_move(parents, transition, batches * particles, rng))
        is_alive = np.where(np.isfinite(points[-1]).all(axis=0), 0.0, -np.inf)
        logs.append(is_alive + (measurement.log_likelihood(points[-1]) if measurement else 0.0))
        joined = np.concatenate(logs)
        batches = len(joined) // particles
        # A parent's children count as one draw, as the move's noise may hardly part them.
        families = joined.reshape(batches if isinstance(source, Cloud) else 1, -1)
        draws = Draws(Cloud(np.hstack(points)), joined, _psi(families, particles))
        is_hopeless = draws.psi * constants.MOST_BATCHES < constants.FEWEST_PSI * batches
        is_enough = draws.psi >= constants.FAIR_PSI and batches >= constants.FEWEST_BATCHES
        if is_enough or batches >= constants.MOST_BATCHES:
            return draws
        if is_hopeless and not draws.is_discrete:
            return draws


def _move(
    parents: Array | Noise, transition: Transition, count: int, rng: np.random.Generator
) -> Array:
    """From Sobol points, as far as the start and the noise can be given."""
    own = 0 if isinstance(parents, np.ndarray) else parents.rank
    totals = transition.splitting.white.rank if isinstance(transition, Paths) else 0
    normals = sobol_normals(own + totals, count, rng)
    if isinstance(parents, np.ndarray):
        starts = np.tile(parents, count // parents.shape[1])
        normals = normals.reshape(totals, parents.shape[1], count // parents.shape[1])
        normals = normals.transpose(0, 2, 1).reshape(totals, count)  # a run of them for each parent
    else:
        starts = parents.from_normal(normals[:own])
    if isinstance(transition, Paths):
        return transition.bridge(starts, normals[own:], rng)
    return transition.sample(starts, rng)


def _psi(logs: Array, particles: int) -> float:
    """From log-weights, of which those in one column go together."""
    peak = np.fmax.reduce(logs, axis=None)
    if not np.isfinite(peak):
        return 0.0
    weights = exp_from_peak(np.atleast_2d(logs), peak).sum(axis=0)
    return 100 * weights.sum() ** 2 / (weights @ weights) / particles
