"""The density of a diffusion of one state, by quadrature over the noise's increments."""

from dataclasses import replace

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.integrators.sde.splitting import Splitting
from spf.numerics.elementary import log
from spf.numerics.linalg import product

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
BIN_WIDTH = 0.5  # in standard deviations of an increment
MAX_BINS = 2000
COARSE_SHARE = 0.01  # of the noise's variance, by which the points' spacing may exceed it


def propagate_by_quadrature(
    cloud: Cloud, gaps: Array, unreliable: Array, splitting: Splitting, depth: float
) -> tuple[GaussianMixture, Array, bool]:
    """Carry a weighted set of points, `gaps` apart, through a diffusion without random draws.

    At each increment of the noise, a point becomes seven, at the nodes of the Gauss-Hermite rule,
    and close points are then merged. Half an increment opens and closes each step, so the last one
    leaves a smooth density.

    `unreliable` is the share of each point's weight that cannot be trusted. Weight whose logarithm
    falls `depth` below the peak becomes unreliable, and further down is dropped. The results are
    the density at the end, that share for each of its centres, and whether the points were too far
    apart for the noise to smooth them.
    """
    flow, white, steps = splitting.flow, splitting.white, 2 * splitting.steps
    times = replace(splitting, steps=steps).edges
    halves = (np.diff(times) / 2).tolist()
    before, after = np.nextafter(times, -np.inf).tolist(), np.nextafter(times, np.inf).tolist()

    def increments(k: int) -> list[tuple[float, float]]:
        """List the times and durations at edge k. At a knot, each side has its own noise."""
        if k == 0:
            return [(after[0], halves[0])]
        if times[k] in splitting.knots:
            return [(before[k], halves[k - 1]), (after[k], halves[k])]
        return [(times[k], halves[k - 1] + halves[k])]

    def widths(points: Array, time: float, duration: float) -> Array:
        return np.sqrt(white.densities(points[None], time)[0, 0] * duration) + 0 * points

    points, masses = cloud.points[0], np.array([cloud.weights, cloud.weights * unreliable])
    first_widths = widths(points, after[0], (flow.end - flow.start) / 2)
    is_coarse = _is_too_coarse(masses[0], gaps, first_widths)
    for k in range(steps):
        for time, duration in increments(k):
            normals = np.tile(_NODES, len(points))
            masses = np.kron(masses, _WEIGHTS / _WEIGHTS.sum())
            points = points.repeat(len(_NODES))[None]
            points = white.apply_increment(points, time, duration, normals[None], odd=False)[0]
            points, masses = _compress(points, masses, widths(points, time, 2 * halves[k]))
        points = flow.between(times[k], times[k + 1], splitting.rough)(points[None])[0]
        depths = log(masses[0].max() / masses[0])
        masses[1] = np.where(depths > depth, masses[0], masses[1])
        kept = np.isfinite(points) & (depths < min(depth + 10, 600))
        points, masses = points[kept], masses[:, kept]
    last_widths = widths(points, before[-1], halves[-1])
    spacing = abs(np.gradient(points)) if len(points) > 1 else 0
    is_coarse |= _is_too_coarse(masses[0], spacing, last_widths)
    least = 1e-9 * (abs(points).max() + last_widths.max()) + 1e-150
    centres = Cloud(points[None], log(masses[0]))
    density = GaussianMixture(centres, np.fmax(last_widths, spacing)[None, None] + least)
    return density, masses[1] / masses[0], is_coarse


def _is_too_coarse(masses: Array, spacing: Array | float, widths: Array) -> bool:
    excess = np.maximum(spacing**2 - widths**2, 0)
    return bool(product(masses, excess) > product(COARSE_SHARE * masses, widths**2))


def _compress(points: Array, masses: Array, widths: Array) -> tuple[Array, Array]:
    """Replace the points of each narrow bin by two that keep its mass and first three moments."""
    order = np.argsort(points, kind="stable")
    order = order[masses[0, order] > 0]
    points, masses, widths = points[order], masses[:, order], widths[order]
    gaps = np.minimum(np.diff(points) / (widths[1:] + 1e-300), 2 * BIN_WIDTH)
    along = np.append(0, gaps.cumsum())
    bins = np.unique(along // max(BIN_WIDTH, along[-1] / MAX_BINS), return_inverse=True)[1]
    totals = np.array([np.bincount(bins, row) for row in masses])
    shares = masses[0] / totals[0, bins]
    means = np.bincount(bins, shares * points)
    deviations = points - means[bins]
    second, third = (np.bincount(bins, shares * np.float_power(deviations, k)) for k in (2, 3))
    skew = np.nan_to_num(third / second, posinf=0, neginf=0) / 2
    half = np.sqrt(skew**2 + second)
    lower = np.clip(np.where(half > 0, (half + skew) / (2 * half), 1.0), 0, 1)
    pairs = np.column_stack([means + skew - half, means + skew + half])
    return pairs.ravel(), (totals[..., None] * np.column_stack([lower, 1 - lower])).reshape(2, -1)
