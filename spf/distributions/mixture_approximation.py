"""Approximates a noise of any kind by independent blocks, each a Gaussian mixture."""

from collections.abc import Sequence
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.distributions.blocks import Blocks
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.independent import Independent
from spf.distributions.mixture_reduction import cluster, merge
from spf.distributions.multivariate_t import MultivariateT
from spf.distributions.protocols import Noise
from spf.distributions.univariate import Univariate, UnivariateMixture, is_normal
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

SCORES = np.linspace(-7, 7, 701)  # the normal scores of the quantiles at which a density is fitted
SCALES = np.float_power(1.7, np.arange(-5, 52))  # a scale mixture's widths, over the density's
CENTRES = np.linspace(-6, 6, 25)  # the normal scores at which a location mixture's terms begin
SCALE_ROUNDS, LOCATION_ROUNDS = 240, 60
TOLERANCE = 1e-3  # the divergence in nats under which a scale mixture is accepted

_fitted: WeakKeyDictionary[object, list[GaussianMixture]] = WeakKeyDictionary()


def gaussian_mixtures(noise: Noise) -> list[GaussianMixture]:
    """One Gaussian mixture for each independent block of the noise, fitted once and kept.

    The list is empty if there is no such form: for a count, or for a mixture of vectors that are
    neither Gaussian nor Student-t.
    """
    if isinstance(noise, Gaussian):
        return [GaussianMixture.of(noise)]
    if noise not in _fitted:
        with one_off(), np.errstate(all="ignore"):
            _fitted[noise] = _blocks(noise)
    return _fitted[noise]


def as_gaussian_mixture(noise: Noise, limit: int) -> GaussianMixture:
    """One mixture for the whole noise, with about `limit` terms for each of its alternatives.

    An alternative that has no such form is replaced by its Gaussian.
    """

    def joint(first: GaussianMixture, second: GaussianMixture) -> GaussianMixture:
        i, j = np.divmod(np.arange(first.count * second.count), second.count)
        pairs = first.components.take(i).augmented(second.components.take(j))
        both = GaussianMixture.from_weights(first.weights[i] * second.weights[j], pairs)
        return merge(both, cluster(both, both.weights, limit)) if both.count > limit else both

    weights, parts = zip(*noise.alternatives, strict=True)
    forms = [gaussian_mixtures(part) or [GaussianMixture.of(part.gaussian)] for part in parts]
    mixtures = [reduce(joint, blocks) for blocks in forms]
    return mixtures[0] if len(mixtures) == 1 else _mixed(np.array(weights), mixtures)


def _blocks(noise: Noise) -> list[GaussianMixture]:
    if isinstance(noise, Independent):
        fitted = {part: _scalar(part) for part in dict.fromkeys(noise.parts)}
        return [fitted[part] for part in noise.parts]
    if isinstance(noise, MultivariateT):
        return [_student(noise)]
    if isinstance(noise, Blocks):
        found = [gaussian_mixtures(block) for block in noise.blocks]
        return [block for blocks in found for block in blocks] if all(found) else []
    if isinstance(noise, Mixture):
        parts = [blocks[0] for blocks in map(gaussian_mixtures, noise.parts) if len(blocks) == 1]
        return [_mixed(noise.weights, parts)] if len(parts) == len(noise.parts) else []
    return []


def _mixed(weights: Array, mixtures: Sequence[GaussianMixture]) -> GaussianMixture:
    """A mixture of Gaussian mixtures, as one."""
    products = [weight * each.weights for weight, each in zip(weights, mixtures, strict=True)]
    components = Gaussians.concatenate([each.components for each in mixtures])
    return GaussianMixture.from_weights(np.concatenate(products), components)


def _student(noise: MultivariateT) -> GaussianMixture:
    """A Student-t is a Gaussian whose scale s = √(ν / χ²) is random.

    The trapezoid rule in log s converges quickly. Its weights are exp(−ν (log s + 1 / 2s²)).
    """
    freedom, base = noise.freedom, noise.base
    logs = np.arange(-20, 60) * min(0.5, 0.7 / np.sqrt(freedom))
    log_weights = -freedom * (logs + (exp(-2 * logs) - 1) / 2)
    kept = log_weights > -28
    weights = exp(log_weights[kept])
    means = base.mean[:, None].repeat(len(weights), axis=1)
    components = Gaussians(means, base.factor[..., None] * exp(logs[kept]))
    return GaussianMixture.from_weights(weights / weights.sum(), components)


def _scalar(part: Univariate) -> GaussianMixture:
    """Fit a density of one variable by expectation maximisation, on a quadrature of it.

    Gaussians of many widths about the median are tried first, as they keep a filter's components
    wide. If they fit badly, as for a skewed or bounded density, narrow ones side by side are used.
    """
    if isinstance(part, UnivariateMixture):
        return _mixed(part.weights, list(map(_scalar, part.parts)))
    noise = Independent([part])
    if is_normal(part):
        return GaussianMixture.of(noise.gaussian)
    nodes, masses = noise.from_normal(SCORES[None])[0], exp(-(SCORES**2) / 2)
    log_densities = noise.log_density(nodes[None])
    usable = np.isfinite(nodes + log_densities)
    nodes, log_densities = nodes[usable], log_densities[usable]
    masses = masses[usable] / masses[usable].sum()

    def expectation(weights: Array, means: Array, widths: Array) -> tuple[Array, float]:
        """Each term's share of each node's mass, and the mixture's divergence from the density."""
        logs = log(weights / widths / np.sqrt(2 * np.pi))[:, None]
        logs = logs - ((nodes - means[:, None]) / widths[:, None]) ** 2 / 2
        total = log_sum_exp(logs)
        return masses * exp(logs - total), product(masses, log_densities - total)

    low, median, high = noise.from_normal(np.array([[-1.0, 0.0, 1.0]]))[0]
    widths = SCALES * (high - low) / 2
    widths = widths[widths < max(abs(nodes - median).max(), high - low)]
    weights, means = np.full(len(widths), 1 / len(widths)), np.full(len(widths), median)
    for _ in range(SCALE_ROUNDS):
        shares, divergence = expectation(weights, means, widths)
        weights = shares.sum(axis=1) + 1e-300
    if not divergence < TOLERANCE:
        shares = exp(-(((SCORES[usable] - CENTRES[:, None]) / 0.4) ** 2) / 2)
        shares *= masses / shares.sum(axis=0)
        for _ in range(LOCATION_ROUNDS):
            weights = shares.sum(axis=1) + 1e-300
            means = product(shares, nodes) / weights
            variances = (shares * (nodes - means[:, None]) ** 2).sum(axis=1) / weights
            widths = np.sqrt(variances + (1e-4 * (high - low)) ** 2)
            shares, _ = expectation(weights, means, widths)
    kept = weights > 1e-14
    components = Gaussians(means[None, kept], widths[None, None, kept])
    return GaussianMixture.from_weights(weights[kept] / weights[kept].sum(), components)
