"""The search for a posterior's modes, which all its chains then share.

It works in the priors' normal scores z, where the log posterior is the log-likelihood less ½ |z|².
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.fitting.likelihood import FilterLikelihood
from spf.fitting.mcmc.priors import Priors
from spf.fitting.mcmc.surrogate import ModeSurrogate, SurrogateProposal
from spf.fitting.optimisation.local import LocalMaximum, maximise
from spf.fitting.optimisation.multistart import Multistart
from spf.fitting.optimisation.objective import Evaluation, LogDensity, Objective
from spf.fitting.optimisation.scales import line_scale

NOISE_AT_MODE = 0.6  # the most in the log-likelihood of a filter that is chosen automatically
NOISE_AT_START = 3.0  # far from the mode any filter is noisier, and the gradient is steeper
DISPERSION = 1.5  # of the starts, in the priors' normal scores
PRECISION = 0.2  # of a mode's Hessian, which the warm-up improves
NOTABLE, NEGLIGIBLE = 1e-2, 1e-4  # shares of the mass: worth a search around, and not worth keeping
MAX_MODES = 24


class PosteriorModes(NamedTuple):
    """The `proposal` has the heaviest mode first. `noise` and `notes` are the filter's there."""

    proposal: SurrogateProposal
    is_complete: bool  # no notable mode was left out for their number
    noise: float
    notes: list[str]


def find_modes(
    likelihood: FilterLikelihood,
    priors: Priors,
    start: Array,
    starts: int,
    may_choose_filter: bool,
    rng: np.random.Generator,
    checkpoint: Callable[[], None],
) -> PosteriorModes:
    """Searches from `start`, and from `starts` − 1 more points for each notable mode it finds.

    If it `may_choose_filter`, it sets the likelihood's. `checkpoint` is called between runs.
    """

    def log_posterior(scores: Array) -> float:
        checkpoint()
        return likelihood(priors.values(scores)) + priors.log_density(scores)

    objective = Objective(
        log_posterior,
        lambda scores: likelihood.noise(priors.values(scores)),
        lambda scores: likelihood.can_build(priors.values(scores)),
    )
    if may_choose_filter:
        likelihood.filter = likelihood.cheapest_filter(priors.values(start), NOISE_AT_START)
    modes, is_complete = _search(objective, start, starts, rng)
    heaviest = priors.values(modes[0].gaussian.mean)
    if may_choose_filter:
        likelihood.filter = likelihood.cheapest_filter(heaviest, NOISE_AT_MODE)
    noise = likelihood.noise(heaviest)
    notes = likelihood.notes_on_filter(heaviest, noise)
    return PosteriorModes(SurrogateProposal(modes), is_complete, noise, notes)


def _search(
    objective: Objective, start: Array, starts: int, rng: np.random.Generator
) -> tuple[tuple[ModeSurrogate, ...], bool]:
    """The modes in order of mass, and whether they are all that count."""
    bounds = np.tile([-np.inf, np.inf], (len(start), 1))
    search = Multistart(objective, bounds, lambda p: DISPERSION * scipy.special.ndtri(p), rng)
    pending = [Evaluation(objective.log_density(start), start)]
    modes: list[ModeSurrogate] = []
    while pending and len(modes) < MAX_MODES:
        pending.sort(key=lambda point: point.log_density)
        point = pending.pop()
        if any(np.linalg.norm(mode.gaussian.whiten(point.values[:, None])) < 2 for mode in modes):
            continue
        found = maximise(objective, point.values, bounds, rng, PRECISION)
        modes.append(_laplace_approximation(objective.log_density, found, point))
        if SurrogateProposal(tuple(modes)).masses[-1] > NOTABLE:
            pending += search.search_around(found, starts - 1)
    masses = SurrogateProposal(tuple(modes)).masses
    kept = tuple(modes[k] for k in np.argsort(-masses) if masses[k] > NEGLIGIBLE)
    return kept, all(point.log_density < kept[0].offset + math.log(NOTABLE) for point in pending)


def _laplace_approximation(
    function: LogDensity, found: LocalMaximum, start: Evaluation
) -> ModeSurrogate:
    """Measures the scale along each principal axis afresh, as noise or a boundary spoils a Hessian.

    No scale exceeds 1, which is the prior's.
    """
    is_higher = found.log_density > start.log_density
    maximum, centre = (found.log_density, found.values) if is_higher else start
    drop = max(2.0, 8 * found.newton.noise)

    def scale_along(direction: Array, guess: float) -> float:
        step = guess * math.sqrt(2 * drop)
        scale, _ = line_scale(lambda t: function(centre + t * direction), maximum, step, drop)
        return min(scale, 1.0)

    directions, lengths, _ = np.linalg.svd(found.factor)
    scales = list(map(scale_along, directions.T, np.clip(lengths, 1e-12, 1)))
    return ModeSurrogate(Gaussian.from_factor(centre, directions * scales), maximum)
