"""Any noise as independent blocks, each a mixture of Gaussians."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.distributions.blocks import Blocks
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.independent import Independent
from spf.distributions.multivariate_t import MultivariateT
from spf.distributions.protocols import Noise
from spf.distributions.univariate import UnivariateMixture, is_normal
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

SCORES = np.linspace(-7, 7, 701)  # of the quantiles at which a density is fitted
RUNGS = 2.0 ** np.arange(-4, 40)  # widths about one centre, in the density's own
CENTRES = np.linspace(-6, 6, 25)  # as scores, of narrow pieces side by side
ROUNDS = 60
CLOSE_ENOUGH = 1e-3  # in nats


_known: WeakKeyDictionary[object, list[GaussianMixture]] = WeakKeyDictionary()


def gaussian_mixtures(noise: Noise) -> list[GaussianMixture]:
    """Empty for counts, and for a mixture of vectors that are neither Gaussian nor Student-t."""
    if isinstance(noise, Gaussian):
        return [GaussianMixture.of(noise)]
    if noise not in _known:
        with one_off(), np.errstate(all="ignore"):
            _known[noise] = _blocks(noise)
    return _known[noise]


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
    """Its scale is √(ν/χ²), and the trapezoid rule in the logarithm of that converges quickly."""
    freedom, frame = noise.freedom, noise.frame
    logs = np.arange(-20, 60) * min(0.5, 0.7 / np.sqrt(freedom))
    log_weights = -freedom * (logs + (exp(-2 * logs) - 1) / 2)
    kept = log_weights > -28
    weights = exp(log_weights[kept])
    means = frame.mean[:, None].repeat(len(weights), axis=1)
    components = Gaussians(means, frame.factor[..., None] * exp(logs[kept]))
    return GaussianMixture.from_weights(weights / weights.sum(), components)


def _scalar(part: object) -> GaussianMixture:
    """Widths about one centre where they fit, as they leave kernels wide; else narrow pieces."""
    if isinstance(part, UnivariateMixture):
        return _mixed(part.weights, list(map(_scalar, part.parts)))
    noise = Independent([part])
    if is_normal(part):
        return GaussianMixture.of(noise.gaussian)
    nodes, masses = noise.from_normal(SCORES[None])[0], exp(-(SCORES**2) / 2)
    log_densities = noise.log_density(nodes[None])
    usable = np.isfinite(nodes + log_densities)
    nodes = nodes[usable]
    masses = masses[usable] / masses[usable].sum()
    log_densities = log_densities[usable]

    def shares(weights: Array, means: Array, widths: Array) -> tuple[Array, float]:
        """Each piece's share of each node's mass, and what the mixture loses."""
        logs = log(weights / widths / np.sqrt(2 * np.pi))[:, None]
        logs = logs - ((nodes - means[:, None]) / widths[:, None]) ** 2 / 2
        total = log_sum_exp(logs)
        return masses * exp(logs - total), product(masses, log_densities - total)

    low, median, high = noise.from_normal(np.array([[-1.0, 0.0, 1.0]]))[0]
    widths = RUNGS * (high - low) / 2
    widths = widths[widths < max(abs(nodes - median).max(), high - low)]
    weights, means = np.full(len(widths), 1 / len(widths)), np.full(len(widths), median)
    for _ in range(4 * ROUNDS):
        held, loss = shares(weights, means, widths)
        weights = held.sum(axis=1) + 1e-300
    if not loss < CLOSE_ENOUGH:
        held = exp(-(((SCORES[usable] - CENTRES[:, None]) / 0.4) ** 2) / 2)
        held *= masses / held.sum(axis=0)
        for _ in range(ROUNDS):
            weights = held.sum(axis=1) + 1e-300
            means = product(held, nodes) / weights
            variances = (held * (nodes - means[:, None]) ** 2).sum(axis=1) / weights
            widths = np.sqrt(variances + (1e-4 * (high - low)) ** 2)
            held, _ = shares(weights, means, widths)
    kept = weights > 1e-14
    components = Gaussians(means[None, kept], widths[None, None, kept])
    return GaussianMixture.from_weights(weights[kept] / weights[kept].sum(), components)
