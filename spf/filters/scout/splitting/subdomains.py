"""Splits Gaussian subdomains until their maps are accurate, and merges them where fewer will do."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.mixture_reduction import cluster, merge
from spf.filters.scout.splitting.truncation import Truncation
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

ROOM = 4  # within a step there may be this many subdomains for each that it hands on
NEGLIGIBLE = 1e-6  # the weight under which a subdomain is dropped
MAX_NARROWING = 4  # of a standard deviation by one split, after which the direction is chosen anew
REACH = 5.0  # of the pieces' means, in their parent's standard deviations
MERGE_DRAWS = 512


class Limits(NamedTuple):
    """The `tolerance` ε on the truncation error, and the most `subdomains` that a step hands on."""

    tolerance: float
    subdomains: int

    @property
    def loss(self) -> float:
        """The information that is lost where an error of ε counts as noise."""
        return float(_information_loss(np.array(self.tolerance)))


class Image(NamedTuple):
    """What the dynamics or a measurement make of one subdomain.

    Its error is the largest of the `truncations`, and it is split along the first of them that is
    over the tolerance. A linear map has none.
    """

    gaussian: Gaussian
    truncations: tuple[Truncation, ...]
    log_likelihood: float = 0.0
    flags: Flag = Flag(0)


class _Subdomain(NamedTuple):
    log_weight: float  # before the likelihood
    gaussian: Gaussian
    image: Image
    error: float


def refine(
    mixture: GaussianMixture, expand: Callable[[Gaussian, float], Image], limits: Limits
) -> tuple[GaussianMixture, Flag]:
    """The mixture of the subdomains' images, after as much splitting as their maps need.

    `expand` gives the image of a Gaussian that has some weight. Splitting goes on until the
    truncation errors eₖ are within the tolerance ε, pooled by the images' weights wₖ:

        Σ wₖ log(1 + eₖ²) ≤ log(1 + ε²)

    Of those over the tolerance, the one with the largest term is split first. If the room runs out
    while the pooled error is still over one standard deviation, the step is flagged.
    """
    found: list[_Subdomain] = []
    pieces = list(zip(log(mixture.weights), mixture.parts, strict=True))
    room = ROOM * limits.subdomains
    for splits_left in range(room, -1, -1):
        for log_weight, gaussian in pieces:
            with suppress(Breakdown):  # it lies outside the model's domain
                image = expand(gaussian, float(exp(log_weight)))
                error = max((each.error for each in image.truncations), default=0.0)
                found.append(_Subdomain(log_weight, gaussian, image, error))
        weights, found = _without_negligible(found)
        errors = np.array([each.error for each in found])
        losses = weights * _information_loss(errors)
        worst = np.where(errors > limits.tolerance, losses, 0.0).argmax()
        narrowing = _narrowing(errors[worst], limits.tolerance, room + 1 - len(found))
        if losses.sum() <= limits.loss or narrowing == 1 or not splits_left:
            break
        pieces = _split(found.pop(worst), narrowing, limits.tolerance)
    flags = Flag.BUDGET.when(losses.sum() > max(limits.loss, _information_loss(np.array(1.0))))
    for each in found:
        flags |= each.image.flags
    return GaussianMixture.from_parts(weights, [each.image.gaussian for each in found]), flags


def coarsen(mixture: GaussianMixture, limits: Limits, rng: np.random.Generator) -> GaussianMixture:
    """Merge to the fewest of 1, 2, 4, … subdomains that keep the mixture's shape, or to the limit.

    Merging keeps the moments. A merged mixture q will do for p if importance weights p / q would
    have a standard deviation within the tolerance:

        χ²(p ‖ q) = ∫ (p − q)² / q ≤ ε²

    That protects a light subdomain that lies apart, so the draws for the integral favour those.
    """
    if mixture.count == 1:
        return mixture
    priorities, count = np.sqrt(mixture.weights), 1
    flatter = GaussianMixture.from_parts(priorities / priorities.sum(), mixture.parts)
    points = flatter.sample(MERGE_DRAWS, rng)
    own = mixture.log_density(points)
    weights = Cloud(points, own - flatter.log_density(points)).weights
    while count < mixture.count:
        merged = merge(mixture, cluster(mixture, priorities, count))
        ratios = exp(own - merged.log_density(points))
        will_do = product(weights, ratios - 2 + 1 / ratios) <= limits.tolerance**2
        if will_do or count == limits.subdomains:
            return merged
        count = min(2 * count, limits.subdomains)
    return mixture


def _information_loss(errors: Array) -> Array:
    """In nats, if errors of so many standard deviations count as noise."""
    return log(1 + errors**2) / 2


def _without_negligible(found: list[_Subdomain]) -> tuple[Array, list[_Subdomain]]:
    logs = np.array([each.log_weight + each.image.log_likelihood for each in found])
    if not np.isfinite(logs).any():
        raise Breakdown("the model is not finite in any subdomain")
    weights = exp(logs - log_sum_exp(logs))
    kept = np.flatnonzero(weights > NEGLIGIBLE)
    return weights[kept] / weights[kept].sum(), [found[k] for k in kept]


def _narrowing(error: float, tolerance: float, room: int) -> int:
    """By how much to divide a width, whose square the error follows, in up to `room` pieces."""
    narrowing = 1
    while narrowing < MAX_NARROWING and error > narrowing**2 * tolerance:
        if len(_trapezoidal_rule(narrowing + 1)) > room:
            break
        narrowing += 1
    return narrowing


def _split(subdomain: _Subdomain, narrowing: int, tolerance: float) -> list[tuple[float, Gaussian]]:
    """The log weight and the Gaussian of each piece."""
    parent = subdomain.gaussian
    truncation = next(each for each in subdomain.image.truncations if each.error > tolerance)
    direction = product(parent.whitener, truncation.axis())
    direction /= np.sqrt(product(direction, direction))
    axis = product(parent.factor, direction)
    factor = parent.factor - (1 - 1 / narrowing) * np.outer(axis, direction)
    return [
        (subdomain.log_weight + log_share, Gaussian.from_factor(parent.mean + node * axis, factor))
        for node, log_share in _trapezoidal_rule(narrowing)
    ]


@lru_cache
def _trapezoidal_rule(narrowing: int) -> list[tuple[float, float]]:
    """The means and log shares of pieces of the width σ = 1 / `narrowing`, which sum to N(0, 1).

    It is the trapezoidal rule for N(x; 0, 1) = ∫ N(x; z, σ²) N(z; 0, 1 − σ²) dz. Its nodes lie 2σ
    apart, which leaves a ripple of up to 5 % in the sum.
    """
    half = math.floor(REACH * narrowing / 2)
    nodes = np.arange(-half, half + 1) * 2 / narrowing
    logs = -(nodes**2) / (2 - 2 / narrowing**2)
    return list(zip(nodes, logs - log_sum_exp(logs), strict=True))
