"""The Student-t that each scout leaves, sheared to follow the level set of the residuals.

At a scout uₖ where r has the Jacobian J, the scale matrix is Laplace's, (I + JᵀJ)⁻¹, shrunk where
the model is curved. In steep directions the posterior hugs a level set of r, which a straight
proposal would soon leave. Let B be the pseudo-inverse of J over those directions. A draw v has the
flat part t = (I − BJ)(v − uₖ). It is moved to z = v + s, where s comes from a few iterations of

    s ← s − B [r(uₖ + t + s) − r(uₖ) − J t],        from s = 0.

The shift s depends on t alone, and leaves t as it is, since (I − BJ) B = 0. So the map is a shear:
it keeps volume, and v = z − s(z). The density of z is therefore exactly the Student-t's at
z − s(z), whether or not the iteration has converged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.distributions.gaussian import Gaussian
from spf.estimation.gauss_newton import matvec_columns
from spf.estimation.kalman import MAX_SHRINKAGE
from spf.filters.spfx import constants
from spf.filters.spfx.importance import student
from spf.filters.spfx.scouts import Scouts
from spf.filters.spfx.window import Window
from spf.numerics.elementary import exp, log
from spf.numerics.factorizations import cholesky, eigh, inverse, svd
from spf.numerics.linalg import product

DIFFERENCE_STEP = 0.1  # to measure the curvature, in a proposal's own widths
BISECTIONS = 8  # to find the logarithm of a proposal's width on a likelihood


@dataclass(frozen=True)
class LocalProposals:
    """Many local proposals over one window's u. The first axis of every array is the proposal."""

    window: Window
    means: Array
    factors: Array  # of the scale matrices
    whiteners: Array  # their inverses
    log_volumes: Array  # their log determinants
    scouts: Array  # uₖ
    residuals: Array  # r(uₖ)
    jacobians: Array  # J
    pseudo_inverses: Array  # B, which is zero for a proposal without shear
    flat_whiteners: Array  # whiten the flat part of a point's distance from the mean

    @classmethod
    def at_scouts(cls, scouts: Scouts, window: Window) -> "LocalProposals":
        """A proposal for each scout, centred one Gauss-Newton step from it."""
        identity, jacobians = np.eye(window.size), scouts.jacobians
        left, slopes, axes = svd(jacobians, full_matrices=True)
        widths = 1 / np.sqrt(1 + slopes**2)
        laplace = axes.mT * widths[:, None]  # a factor of (I + JᵀJ)⁻¹
        steep = slopes > _steep_slope(window)
        steep[steep.all(axis=1)] = False  # that level set is a single point
        inverse_slopes = np.where(steep, 1 / np.maximum(slopes, 1), 0.0)
        pseudo_inverses = product(axes.mT * inverse_slopes[:, None], left.mT)

        if window.is_additive:
            precisions = _curvature_precisions(scouts, window, laplace, pseudo_inverses)
        else:
            precisions = identity * (widths / _secant_widths(scouts, window, axes))[:, None] ** 2
        root = cholesky(precisions)
        shrinkage = inverse(root).mT
        factors = product(laplace, shrinkage)
        gradients = matvec_columns(factors.mT, scouts.points - scouts.prior_means)
        gradients += matvec_columns(product(jacobians, factors).mT, scouts.residuals)

        both_flat = ~steep[:, :, None] & ~steep[:, None, :]
        flat_factors = cholesky(np.where(both_flat, product(shrinkage, shrinkage.mT), identity))
        laplace_whiteners = axes / widths[..., None]
        return cls(
            window,
            means=(scouts.points - matvec_columns(factors, gradients)).T,
            factors=factors,
            whiteners=product(root.mT, laplace_whiteners),
            log_volumes=log(widths / root.diagonal(axis1=1, axis2=2)).sum(axis=1),
            scouts=scouts.points.T,
            residuals=scouts.residuals.T,
            jacobians=jacobians,
            pseudo_inverses=pseudo_inverses,
            flat_whiteners=product(inverse(flat_factors), laplace_whiteners * ~steep[..., None]),
        )

    @classmethod
    def from_gaussians(cls, gaussians: Sequence[Gaussian], window: Window) -> "LocalProposals":
        """Proposals with these means and scale matrices, and no shear."""
        means = np.array([each.mean for each in gaussians])
        whiteners = np.array([each.whitener for each in gaussians])
        rows = window.residual_count + (0 if window.is_additive else window.size)
        zeros = np.zeros((len(means), rows, window.size))
        return cls(
            window,
            means=means,
            factors=np.array([each.factor for each in gaussians]),
            whiteners=whiteners,
            log_volumes=np.array([each.log_volume for each in gaussians]),
            scouts=means,
            residuals=zeros[..., 0],
            jacobians=zeros,
            pseudo_inverses=zeros.mT,
            flat_whiteners=whiteners,
        )

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, chosen: Array | list[int]) -> "LocalProposals":
        return LocalProposals(self.window, *(array[chosen] for array in self._arrays()))

    def __add__(self, other: "LocalProposals") -> "LocalProposals":
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return LocalProposals(self.window, *map(np.concatenate, pairs))

    def well_spaced(self) -> "LocalProposals":
        return self[well_spaced(self.squared_distances(self.centres()))]

    def centres(self) -> Array:
        """The means after the shear, as columns."""
        return self.from_standard(np.arange(len(self)), np.zeros_like(self.means.T))

    def from_standard(self, owners: Array, draws: Array) -> Array:
        """Map each column of standard Student-t `draws` into the proposal that `owners` names."""
        points = self.means[owners].T + matvec_columns(self.factors[owners], draws)
        if self.pseudo_inverses.any():
            owned, columns = self[owners], points.T[..., None]
            points += (owned._shift(columns) * owned._is_sheared(columns)[:, None])[..., 0].T
        return points

    def squared_distances(self, points: Array) -> Array:
        """Each point's squared Mahalanobis distance in each proposal, with the shear undone."""
        distances = _lengths(product(self.whiteners, points - self.means[..., None]))
        if self.pseudo_inverses.any() and (near := self._is_sheared(points)).any():
            # Only near points need the costly shift. Put them first in each proposal's row.
            columns = np.argsort(~near, axis=1, kind="stable")[:, : near.sum(axis=1).max()]
            sheared = points.take(columns, axis=1).swapaxes(0, 1)
            offsets = sheared - self._shift(sheared) - self.means[..., None]
            at = np.arange(len(self))[:, None], columns
            unsheared = _lengths(product(self.whiteners, offsets))
            distances[at] = np.where(near[at], unsheared, distances[at])
        return distances

    def log_densities(self, squared_distances: Array) -> Array:
        return student.log_density(squared_distances, self.window.size) - self.log_volumes[:, None]

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)[1:]]

    def _is_sheared(self, points: Array) -> Array:
        radius = np.sqrt(2 * constants.NEGLIGIBLE_NATS) + np.sqrt(self.window.size)
        return _lengths(product(self.flat_whiteners, points - self.means[..., None])) < radius**2

    def _shift(self, points: Array) -> Array:
        """The shift s of points (proposals, size, N). It is 0 where it would be longer than t."""
        count, size, width = points.shape
        flat = points - self.scouts[..., None]
        flat -= product(self.pseudo_inverses, product(self.jacobians, flat))
        expected = self.residuals[..., None] + product(self.jacobians, flat)
        start, shift = self.scouts[..., None] + flat, np.zeros(points.shape)
        steps = log(abs(self.jacobians).max())  # a sharper sensor needs more digits
        for _ in range(int(np.clip(steps, 1, log(MAX_SHRINKAGE)))):
            found = self.window.residuals((start + shift).swapaxes(0, 1).reshape(size, -1))
            found = found.reshape(-1, count, width).swapaxes(0, 1)
            shift -= product(self.pseudo_inverses, found - expected)
        return np.where((_lengths(shift) <= _lengths(flat))[:, None], shift, 0.0)


def well_spaced(squared_distances: Array) -> list[int]:
    """Keep each proposal in turn, unless its centre is within one width of an earlier kept one."""
    kept, crowded = [], np.zeros(len(squared_distances), dtype=bool)
    for k, neighbours in enumerate(squared_distances < 1):
        if not crowded[k]:
            kept.append(k)
            crowded |= neighbours
    return kept


def _steep_slope(window: Window) -> float:
    """The slope of r above which shearing a proposal is worth its calls of the model."""
    if not window.is_additive or (window.transition and window.transition.is_simulated):
        return np.inf
    return constants.STEEP * (1 if window.is_recorded else constants.COSTLY_CALL)


def _curvature_precisions(
    scouts: Scouts, window: Window, laplace: Array, pseudo_inverses: Array
) -> Array:
    """The precisions, in Laplace widths, that keep each proposal where its linearisation holds.

    The change of J along each axis has two parts: the turn of the level set, which the shear
    follows if it is small, and the curvature that is left.
    """
    size, precisions = window.size, []
    batch = max(1, 20 * constants.MAX_DERIVATIVES // window.derivative_count)  # bounds the memory
    for first in range(0, len(laplace), batch):
        own = slice(first, first + batch)
        factors, jacobians = laplace[own], scouts.jacobians[own, None]
        probes = scouts.points[:, own, None] + DIFFERENCE_STEP * factors.swapaxes(0, 1)
        ahead = window.linearize(probes.reshape(size, -1))[1].reshape(len(factors), size, -1, size)
        changes = np.nan_to_num(ahead - jacobians, posinf=0, neginf=0) / DIFFERENCE_STEP
        turns = product(pseudo_inverses[own, None], changes)
        remainders = product(changes - product(jacobians, turns), factors[:, None])
        values, vectors = eigh(_gram(remainders))
        curvature = product(vectors * np.sqrt(abs(values))[:, None], vectors.mT)
        turning = _gram(turns) / constants.MAX_TURN**2
        precisions.append(np.eye(size) + constants.CURVATURE_WEIGHT * curvature + turning)
    return np.concatenate(precisions)


def _secant_widths(scouts: Scouts, window: Window, axes: Array) -> Array:
    """Along each of a scout's `axes`, the step over which log π has a second difference of 1.

    It is found by bisection, as a Hessian would mislead at a kink, on a plateau or by an edge.
    """
    count, size, _ = axes.shape

    def log_likelihoods(points: Array) -> Array:
        return window.log_likelihood(points.reshape(size, -1)).reshape(count, -1)

    here, log_widths, stride = log_likelihoods(scouts.points), np.full((count, size), -12.0), 6.0
    for _ in range(BISECTIONS):
        steps = axes.transpose(2, 0, 1) * exp(log_widths)
        ahead = log_likelihoods(scouts.points[..., None] + steps)
        behind = log_likelihoods(scouts.points[..., None] - steps)
        one_sided = 2 * abs(here - np.fmax(ahead, behind))  # by an edge, only one side is finite
        second = np.where(np.isfinite(ahead + behind), 2 * here - ahead - behind, one_sided)
        log_widths += np.where(second + exp(2 * log_widths) < 1, stride, -stride)
        stride /= 2
    return exp(log_widths)


def _lengths(vectors: Array) -> Array:
    """The squared lengths along the middle axis."""
    return squared_norms(vectors.swapaxes(0, 1))


def _gram(blocks: Array) -> Array:
    rows = blocks.reshape(*blocks.shape[:2], -1)
    return product(rows, rows.mT)
