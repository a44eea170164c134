"""Importance sampling, and the distributions that it draws from."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.convolution import Convolution
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import independent_normals
from spf.distributions.protocols import Noise
from spf.distributions.resampling import systematic
from spf.jit import Buffer, blocks, empty, kernel
from spf.numerics import factorizations
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

BOX_SIGMAS = 3.0
EM_ITERATIONS = 10

Prior = Noise | Convolution | GaussianMixture


class Box(NamedTuple):
    """The uniform distribution over ±3σ of a Gaussian, along the axes of the state."""

    frame: Gaussian  # its mean is the centre, and its factor's columns are the half-edges

    @classmethod
    def around(cls, gaussian: Gaussian) -> "Box":
        """A singular Gaussian is boxed in as many states as are free, and the others follow."""
        if gaussian.rank == gaussian.size:
            edges = np.diag(gaussian.std)
        else:
            units = np.where(gaussian.std > 0, gaussian.std, 1.0)[:, None]
            pivots = scipy.linalg.qr((gaussian.factor / units).T, mode="r", pivoting=True)[1]
            free = pivots[: gaussian.rank]
            from_free = product(gaussian.factor, factorizations.inverse(gaussian.factor[free]))
            edges = from_free * gaussian.std[free]
        return cls(Gaussian.from_factor(gaussian.mean, BOX_SIGMAS * edges))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.frame.from_normal(2 * rng.random((self.frame.rank, count)) - 1)

    def log_density(self, points: Array) -> Array:
        inside = (abs(self.frame.whiten(points)) <= 1 + 1e-4).all(axis=0)  # allows for rounding
        return np.where(inside, self.log_height, -np.inf)

    @property
    def log_height(self) -> float:
        return -self.frame.log_volume - self.frame.rank * math.log(2)


def _draw(
    proposal: GaussianMixture, count: int, rng: np.random.Generator, boxed: bool
) -> tuple[Array, Array]:
    """Draws from the proposal, and its log density at them."""
    if len(proposal.parts) == 1 and not boxed:
        (part,) = proposal.parts
        normals = independent_normals(part.rank, count, rng)
        return part.from_normal(normals), standard_log_density(normals, part.log_volume)
    if len(proposal.parts) == 1:
        box = Box.around(proposal.parts[0])
        return box.sample(count, rng), np.full(count, box.log_height)
    parts = [Box.around(part) if boxed else part for part in proposal.parts]
    counts = np.bincount(systematic(proposal.weights, count, rng), minlength=len(parts))
    points = np.hstack([part.sample(n, rng) for part, n in zip(parts, counts, strict=True)])
    logs = np.array([part.log_density(points) for part in parts])
    return points, log_sum_exp(logs + log(proposal.weights)[:, None])


def importance_sample(
    proposal: GaussianMixture,
    prior: Prior,
    log_likelihood: Callable[[Array], Array],
    count: int,
    rng: np.random.Generator,
    boxed: bool = False,
) -> Cloud:
    """Draw from the proposal q, and weigh each draw by w = p(y | x) p(x) / q(x).

    If `boxed`, a `Box` takes the place of each of the proposal's components.
    """
    check_span(proposal, prior)
    points, log_proposal = _draw(proposal, count, rng, boxed)
    log_weights = _log_weights(log_likelihood(points), prior.log_density(points), log_proposal)
    return Cloud(points, log_weights)


def emit_log_weights(log_likelihood: Buffer, log_prior: Buffer, log_proposal: Buffer) -> Any:
    log_weights = empty(log_prior.shape[0])
    for block in blocks(log_prior.shape[0]):
        log_weights[block] = log_likelihood[block] + log_prior[block] - log_proposal[block]
    return log_weights


_log_weights = kernel("N", "N", "N")(emit_log_weights)


def check_span(proposal: GaussianMixture, prior: Prior) -> None:
    """Break down unless all the components of both have one rank, so that the densities compare."""
    parts = [*proposal.parts, prior.gaussian]
    if type(prior) is not Gaussian and not isinstance(prior, Convolution | GaussianMixture):
        parts += [part.gaussian for _, part in prior.alternatives]
    if len({part.rank for part in parts}) > 1:
        raise Breakdown("the proposal does not span the prior")


def misses_support(cloud: Cloud, prior: Prior) -> bool:
    """Whether most particles lie outside the prior's support, so that the rest miss its tail."""
    if type(prior) is Gaussian or np.count_nonzero(cloud.weights) >= cloud.count / 2:
        return False
    return bool(np.mean(prior.log_density(cloud.points) > -np.inf) < 0.5)


def bootstrap_sample(
    prior: Prior, log_likelihood: Callable[[Array], Array], count: int, rng: np.random.Generator
) -> Cloud:
    """The bootstrap proposal: draw from the prior, and weigh by the likelihood."""
    points = prior.sample(count, rng)
    return Cloud(points, log_likelihood(points))


def fit_by_em(points: Array, components: int) -> GaussianMixture:
    """A Gaussian mixture fitted by expectation maximisation (Dempster, Laird and Rubin, 1977).

    It starts from equal slices of the points (n, N) along their widest direction, and has fewer
    `components` if there are not 2n + 2 points for each.
    """
    whole, count = Cloud(points).gaussian, points.shape[1]
    components = min(components, count // (2 * whole.rank + 2))
    if components <= 1 or not whole.rank:
        return GaussianMixture.of(whole)
    widest = factorizations.svd(whole.factor)[0][:, 0]
    ranks = np.argsort(np.argsort(product(widest, points), kind="stable"))
    slices = ranks * components // count
    logs = np.where(slices == np.arange(components)[:, None], 0.0, -np.inf)
    floor = whole.factor / np.sqrt(count)  # keeps a component from collapsing onto few points
    for _ in range(EM_ITERATIONS):  # `logs` holds the log responsibilities
        clouds = [Cloud(points, row) for row in logs]
        parts = [Gaussian.from_deviations(c.mean, c.gaussian.factor, floor) for c in clouds]
        log_weights = np.array([cloud.log_evidence for cloud in clouds])
        logs = np.array([part.log_density(points) for part in parts]) + log_weights[:, None]
        logs -= log_sum_exp(logs)
    return GaussianMixture.from_parts(exp(log_weights), parts)
