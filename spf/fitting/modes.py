"""The search for a posterior's modes, which all its chains then share.

It works in the priors' normal scores, where the log posterior is the log-likelihood less ½ |z|².
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.distributions.gaussian import Gaussian
from spf.filters.base import Filter
from spf.fitting.likelihood import Evidence
from spf.fitting.multistart import Multistart, Point
from spf.fitting.objective import Objective
from spf.fitting.peak import Peak, peak
from spf.fitting.priors import Priors
from spf.fitting.search import Height, spread_along
from spf.fitting.surrogate import Proposal, Sketch

QUIET = 0.6  # the noise in the log-likelihood that a filter of our choosing should stay under
QUIET_ON_A_SLOPE = 3.0  # far from the mode any filter is noisier, and the way up is plainer
DISPERSION = 1.5  # of the starts, in the priors' normal scores
PRECISION = 0.2  # of a mode's curvature, which the warm-up improves
NOTABLE, NEGLIGIBLE = 1e-2, 1e-4  # shares of the mass: worth a search around, and not worth keeping
MOST_MODES = 24


class Modes(NamedTuple):
    """`proposal` has the heaviest first. The other fields are those of that mode."""

    proposal: Proposal
    is_complete: bool  # no notable mode was left out for their number
    filter: Filter
    noise: float
    notes: list[str]


def find_modes(
    evidence: Evidence,
    priors: Priors,
    start: Array,
    starts: int,
    may_choose_filter: bool,
    rng: np.random.Generator,
    watch: Callable[[], None],
) -> Modes:
    """It climbs from `start`, and from `starts` − 1 more points for each notable mode it finds.

    `watch` is called between runs of the filter.
    """

    def height(scores: Array) -> float:
        watch()
        return evidence(priors.values(scores)) - float(scores @ scores) / 2

    def choose_filter(scores: Array, quiet: float) -> None:
        if may_choose_filter:
            evidence.filter = evidence.cheapest(priors.values(scores), quiet)

    objective = Objective(
        height,
        lambda scores: evidence.noise(priors.values(scores)),
        lambda scores: evidence.builds(priors.values(scores)),
    )
    choose_filter(start, QUIET_ON_A_SLOPE)
    sketches, is_complete = _sketches(objective, start, starts, rng)
    choose_filter(top := sketches[0].shape.mean, QUIET)
    noise = objective.noise(top)
    notes = evidence.doubts(priors.values(top), noise)
    return Modes(Proposal(sketches), is_complete, evidence.filter, noise, notes)


def _sketches(
    objective: Objective, start: Array, starts: int, rng: np.random.Generator
) -> tuple[tuple[Sketch, ...], bool]:
    """One for each mode, by mass, and whether those are all that count."""
    bounds = np.tile([-np.inf, np.inf], (len(start), 1))
    search = Multistart(objective, bounds, lambda u: DISPERSION * scipy.special.ndtri(u), rng)
    pending, sketches = [Point(objective.height(start), start)], list[Sketch]()
    while pending and len(sketches) < MOST_MODES:
        pending.sort(key=lambda point: point.height)
        point = pending.pop()
        if any(np.linalg.norm(each.shape.whiten(point.values[:, None])) < 2 for each in sketches):
            continue
        found = peak(objective, point.values, bounds, rng, PRECISION)
        sketches.append(_sketch(objective.height, found, point))
        if Proposal(tuple(sketches)).masses[-1] > NOTABLE:
            pending += search.around(found, starts - 1)
    masses = Proposal(tuple(sketches)).masses
    kept = tuple(sketches[k] for k in np.argsort(-masses) if masses[k] > NEGLIGIBLE)
    return kept, all(point.height < kept[0].level + math.log(NOTABLE) for point in pending)


def _sketch(height: Height, found: Peak, start: Point) -> Sketch:
    """Its spreads are measured afresh, since noise or an edge can spoil a peak's curvature."""
    level, place = (found.height, found.values) if found.height > start.height else start
    drop = max(2.0, 8 * found.summit.noise)

    def spread(direction: Array, guess: float) -> float:
        def line(step: float) -> float:
            return height(place + step * direction)

        return min(spread_along(line, level, guess * math.sqrt(2 * drop), drop).step, 1.0)

    directions, lengths, _ = np.linalg.svd(found.factor)
    spreads = [*map(spread, directions.T, np.clip(lengths, 1e-12, 1))]
    return Sketch(Gaussian.from_factor(place, directions * spreads), level)
