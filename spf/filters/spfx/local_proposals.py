"""Patches: the Student-t that each scout leaves, bent along the measurement's level set."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.distributions.gaussian import Gaussian
from spf.estimation.gauss_newton import times
from spf.filters.spfx import constants, student
from spf.filters.spfx.scouts import Scouts
from spf.filters.spfx.window import Window
from spf.numerics.elementary import exp, log
from spf.numerics.factorizations import cholesky, eigh, inverse, svd
from spf.numerics.linalg import product


@dataclass(frozen=True)
class Patches:
    """The first axis of every array is the patch."""

    window: Window
    means: Array
    factors: Array
    whiteners: Array
    log_volumes: Array
    # What the bend needs: the scout, its linear model, and the split into steep and flat.
    origins: Array
    residuals: Array
    jacobians: Array
    correctors: Array  # B, the pseudo-inverse of the Jacobian over its steep directions
    flat_whiteners: Array  # measure a point's distance from the mean along the flat ones

    @classmethod
    def around(cls, scouts: Scouts, window: Window) -> "Patches":
        """Laplace's Gaussian at each scout, shrunk by the curvature that bending leaves."""
        size, jacobians = window.size, scouts.jacobians
        outputs, slopes, inputs = svd(jacobians, whole=True)
        widths = 1 / np.sqrt(1 + slopes**2)
        laplace = inputs.mT * widths[:, None]
        steep = slopes > window.bends_above
        steep[steep.all(axis=1)] = False  # a point has no level set to follow
        correctors = product(inputs.mT * (steep / np.maximum(slopes, 1))[:, None], outputs.mT)

        if window.is_additive:
            few = max(1, 20 * constants.PATCH_BUDGET // window.patch_cost)
            blocks = [slice(first, first + few) for first in range(0, len(laplace), few)]
            stiffness = np.concatenate(
                [
                    _stiffness(scouts.points[:, b], jacobians[b], window, laplace[b], correctors[b])
                    for b in blocks
                ]
            )
        else:
            stiffness = (
                np.eye(size) * (widths / _secant_widths(scouts, window, inputs))[:, None] ** 2
            )
        root = cholesky(stiffness)
        shrink = inverse(root).mT
        factors = product(laplace, shrink)
        gradients = times(factors.mT, scouts.points - scouts.centres)
        gradients += times(product(jacobians, factors).mT, scouts.residuals)

        both_flat = ~steep[:, :, None] & ~steep[:, None, :]
        flat = cholesky(np.where(both_flat, product(shrink, shrink.mT), np.eye(size)))
        unscale = inputs / widths[..., None]
        return cls(
            window,
            means=(scouts.points - times(factors, gradients)).T,
            factors=factors,
            whiteners=product(root.mT, unscale),
            log_volumes=log(widths / root.diagonal(axis1=1, axis2=2)).sum(axis=1),
            origins=scouts.points.T,
            residuals=scouts.residuals.T,
            jacobians=jacobians,
            correctors=correctors,
            flat_whiteners=product(inverse(flat), unscale * ~steep[..., None]),
        )

    @classmethod
    def straight(cls, gaussians: Sequence[Gaussian], window: Window) -> "Patches":
        """Patches with these means and shapes, and no bend."""
        means, factors, whiteners, log_volumes = (
            np.array([getattr(gaussian, name) for gaussian in gaussians])
            for name in ("mean", "factor", "whitener", "log_volume")
        )
        flat = np.zeros(
            (len(means), window.rows + window.size * (not window.is_additive), window.size)
        )
        return cls(
            window,
            means,
            factors,
            whiteners,
            log_volumes,
            means,
            flat[..., 0],
            flat,
            flat.mT,
            whiteners,
        )

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, chosen: Array | list[int]) -> "Patches":
        return Patches(self.window, *(array[chosen] for array in self._arrays()))

    def __add__(self, other: "Patches") -> "Patches":
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return Patches(self.window, *map(np.concatenate, pairs))

    def centres(self) -> Array:
        return self.place(np.arange(len(self)), np.zeros_like(self.means.T))

    def place(self, owners: Array, draws: Array) -> Array:
        """Carry standard Student-t `draws` into the patch that owns each."""
        points = self.means[owners].T + times(self.factors[owners], draws)
        if self.correctors.any():
            owned, columns = self[owners], points.T[..., None]
            points += (owned._bend(columns) * owned._bends_at(columns)[:, None])[..., 0].T
        return points

    def squared_distances(self, points: Array) -> Array:
        """(patches, N): each point's Mahalanobis distance in each patch, with the bend undone."""
        distances = _lengths(product(self.whiteners, points - self.means[..., None]))
        if self.correctors.any() and (near := self._bends_at(points)).any():
            # Only near points need the costly bend. Line them up first in each patch's row.
            columns = np.argsort(~near, axis=1, kind="stable")[:, : near.sum(axis=1).max()]
            own, rows = points.take(columns, axis=1).swapaxes(0, 1), np.arange(len(self))[:, None]
            unbent = _lengths(
                product(self.whiteners, own - self._bend(own) - self.means[..., None])
            )
            distances[rows, columns] = np.where(
                near[rows, columns], unbent, distances[rows, columns]
            )
        return distances

    def log_densities(self, squared_distances: Array) -> Array:
        return student.log_density(squared_distances, self.window.size) - self.log_volumes[:, None]

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)[1:]]

    def _bends_at(self, points: Array) -> Array:
        reach = constants.BEND_REACH + np.sqrt(self.window.size)
        return _lengths(product(self.flat_whiteners, points - self.means[..., None])) < reach**2

    def _bend(self, points: Array) -> Array:
        """For (patches, size, N): the steep shift that makes the residual what the patch expects.

        It depends on a point's flat coordinates alone. So it is a shear, which keeps volume and
        is undone by subtracting it, whether or not the iteration has converged.
        """
        count, size, width = points.shape
        flat = points - self.origins[..., None]
        flat -= product(self.correctors, product(self.jacobians, flat))
        expected = self.residuals[..., None] + product(self.jacobians, flat)
        start, shift = self.origins[..., None] + flat, np.zeros(points.shape)
        for _ in range(int(np.clip(log(abs(self.jacobians).max()), *constants.BEND_STEP_LIMITS))):
            found = self.window.residuals((start + shift).swapaxes(0, 1).reshape(size, -1))
            shift -= product(
                self.correctors, found.reshape(-1, count, width).swapaxes(0, 1) - expected
            )
        return np.where((_lengths(shift) <= _lengths(flat))[:, None], shift, 0.0)


def _stiffness(
    points: Array, jacobians: Array, window: Window, laplace: Array, correctors: Array
) -> Array:
    """The precision, in Laplace widths, that keeps a patch where its model holds."""
    count, size, _ = laplace.shape
    probes = points[..., None] + constants.PROBE * laplace.transpose(1, 0, 2)
    ahead = window.linearize(probes.reshape(size, -1))[1].reshape(count, size, -1, size)
    changes = np.nan_to_num(ahead - jacobians[:, None], posinf=0, neginf=0) / constants.PROBE
    turns = product(correctors[:, None], changes)
    unbent = product(changes - product(jacobians[:, None], turns), laplace[:, None])
    values, vectors = eigh(_gram(unbent))
    curvature = product(vectors * np.sqrt(abs(values))[:, None], vectors.mT)
    return (
        np.eye(size)
        + constants.CURVATURE_WEIGHT * curvature
        + _gram(turns) / constants.MOST_TURN**2
    )


def _secant_widths(scouts: Scouts, window: Window, axes: Array) -> Array:
    """Along each of a scout's `axes`, how far the likelihood and a unit prior take to bend by 1.

    A Hessian would mislead at a kink, on a flat and beside an edge.
    """
    count, size, _ = axes.shape

    def log_likelihoods(points: Array) -> Array:
        return window.log_likelihood(points.reshape(size, -1)).reshape(count, -1)

    here, logs, stride = log_likelihoods(scouts.points), np.full((count, size), -12.0), 6.0
    for _ in range(constants.BISECTIONS):
        steps = axes.transpose(2, 0, 1) * exp(logs)
        ahead, behind = (log_likelihoods(scouts.points[..., None] + s * steps) for s in (1, -1))
        falls = here - np.fmax(ahead, behind)
        # Beside an edge only the inner side can tell.
        bends = np.where(np.isfinite(ahead + behind), 2 * here - ahead - behind, 2 * abs(falls))
        logs += np.where(bends + exp(2 * logs) < 1, stride, -stride)
        stride /= 2
    return exp(logs)


def _lengths(vectors: Array) -> Array:
    """Squared, along the middle axis."""
    return squared_norms(vectors.swapaxes(0, 1))


def _gram(blocks: Array) -> Array:
    rows = blocks.reshape(*blocks.shape[:2], -1)
    return product(rows, rows.mT)
