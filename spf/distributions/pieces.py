"""Any noise as independent blocks, each a mixture of Gaussians."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.distributions.blocks import Blocks
from spf.distributions.finite_mixture import Mixture
from spf.distributions.gaussian import Gaussian
from spf.distributions.independent import Independent
from spf.distributions.multivariate_t import JointT
from spf.distributions.protocols import Noise
from spf.distributions.univariate import ScalarMixture, is_normal
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

SCORES = np.linspace(-7, 7, 701)  # of the quantiles at which a density is fitted
RUNGS = 2.0 ** np.arange(-4, 40)  # widths about one centre, in the density's own
CENTRES = np.linspace(-6, 6, 25)  # as scores, of narrow pieces side by side
ROUNDS = 60
CLOSE_ENOUGH = 1e-3  # in nats


class Pieces(NamedTuple):
    """One block: `weights` (C,), `means` (C, n) and `factors` (C, n, r), padded with zeros."""

    weights: Array
    means: Array
    factors: Array

    @classmethod
    def of(cls, gaussian: Gaussian) -> "Pieces":
        return cls(np.ones(1), gaussian.mean[None], gaussian.factor[None])

    @classmethod
    def mixing(cls, weights: Sequence[float] | Array, parts: Sequence["Pieces"]) -> "Pieces":
        rank = max(part.factors.shape[2] for part in parts)
        padded = [
            np.pad(p.factors, ((0, 0), (0, 0), (0, rank - p.factors.shape[2]))) for p in parts
        ]
        return cls(
            np.concatenate([w * part.weights for w, part in zip(weights, parts, strict=True)]),
            np.concatenate([part.means for part in parts]),
            np.concatenate(padded),
        )


_known: WeakKeyDictionary[object, list[Pieces]] = WeakKeyDictionary()


def pieces(noise: Noise) -> list[Pieces]:
    """Empty for counts, and for a mixture of vectors that are neither Gaussian nor Student-t."""
    if isinstance(noise, Gaussian):
        return [Pieces.of(noise)]
    if noise not in _known:
        with one_off(), np.errstate(all="ignore"):
            _known[noise] = _blocks(noise)
    return _known[noise]


def _blocks(noise: Noise) -> list[Pieces]:
    if isinstance(noise, Independent):
        fitted = {part: _scalar(part) for part in dict.fromkeys(noise.parts)}
        return [fitted[part] for part in noise.parts]
    if isinstance(noise, JointT):
        return [_student(noise)]
    if isinstance(noise, Blocks):
        found = [pieces(block) for block in noise.blocks]
        return [block for blocks in found for block in blocks] if all(found) else []
    if isinstance(noise, Mixture):
        parts = [blocks[0] for blocks in map(pieces, noise.parts) if len(blocks) == 1]
        return [Pieces.mixing(noise.weights, parts)] if len(parts) == len(noise.parts) else []
    return []


def _student(noise: JointT) -> Pieces:
    """Its scale is √(ν/χ²), and the trapezoid rule in the logarithm of that converges quickly."""
    freedom, frame = noise.freedom, noise.frame
    logs = np.arange(-20, 60) * min(0.5, 0.7 / np.sqrt(freedom))
    log_weights = -freedom * (logs + (exp(-2 * logs) - 1) / 2)
    kept = log_weights > -28
    weights = exp(log_weights[kept])
    means = np.tile(frame.mean, (kept.sum(), 1))
    return Pieces(weights / weights.sum(), means, exp(logs[kept])[:, None, None] * frame.factor)


def _scalar(part: object) -> Pieces:
    """Widths about one centre where they fit, as they leave kernels wide; else narrow pieces."""
    if isinstance(part, ScalarMixture):
        return Pieces.mixing(part.weights, list(map(_scalar, part.parts)))
    noise = Independent([part])
    if is_normal(part):
        return Pieces.of(noise.gaussian)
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
    return Pieces(weights[kept] / weights[kept].sum(), means[kept, None], widths[kept, None, None])
