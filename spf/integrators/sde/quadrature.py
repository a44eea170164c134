"""The law of a diffusion of one state, by quadrature over the kicks in place of random draws."""

from dataclasses import dataclass, replace

import numpy as np

from spf.base.arrays import Array, in_blocks
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import LOG_TURN, Gaussian
from spf.integrators.sde.splitting import Splitting
from spf.numerics.elementary import log, log_sum_exp
from spf.numerics.linalg import product

_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(7)
BIN = 0.5  # in standard deviations of a kick
MOST_BINS = 2000
ROUGH_SHARE = 0.01  # of the noise's variance, by which the points' spacing may exceed it


@dataclass(frozen=True)
class LocalKernels:
    """A Gaussian of its own width about each of many weighted centres, in one state."""

    centres: Cloud
    widths: Array

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian(
            self.centres.mean, self.centres.cov + product(self.widths**2, self.centres.weights)
        )

    def log_density(self, points: Array) -> Array:
        offsets = (self.centres.log_shares - log(self.widths) - LOG_TURN / 2)[:, None]

        def sum_kernels(some: Array) -> Array:
            return log_sum_exp(
                offsets - ((some - self.centres.points.T) / self.widths[:, None]) ** 2 / 2
            )

        return in_blocks(sum_kernels, points, max(8, 2**16 // self.centres.count))


def diffuse(
    cloud: Cloud, gaps: Array, doubts: Array, splitting: Splitting, depth: float
) -> tuple[LocalKernels, Array, bool]:
    """The density at the end, each centre's doubt, and whether the points were too far apart.

    The points start `gaps` apart. Kicks open and close each step, so that the last leaves a
    density. What falls `depth` below the peak is doubted, and then dropped.
    """
    flow, white, steps = splitting.flow, splitting.white, 2 * splitting.steps
    times = replace(splitting, steps=steps).edges
    halves = (np.diff(times) / 2).tolist()
    before, after = np.nextafter(times, -np.inf).tolist(), np.nextafter(times, np.inf).tolist()

    def kicks(k: int) -> list[tuple[float, float]]:
        """The times and durations. At a knot, the half step on each side has its own noise."""
        if k == 0:
            return [(after[0], halves[0])]
        if times[k] in splitting.knots:
            return [(before[k], halves[k - 1]), (after[k], halves[k])]
        return [(times[k], halves[k - 1] + halves[k])]

    def widths(points: Array, time: float, duration: float) -> Array:
        return np.sqrt(white.densities(points[None], time)[0, 0] * duration) + 0 * points

    points, masses = cloud.points[0], np.array([cloud.weights, cloud.weights * doubts])
    is_rough = _is_rough(masses[0], gaps, widths(points, after[0], (flow.end - flow.start) / 2))
    for k in range(steps):
        for time, duration in kicks(k):
            normals, masses = np.tile(_NODES, len(points)), np.kron(masses, _SHARES / _SHARES.sum())
            points = points.repeat(len(_NODES))[None]
            points = white.kick(points, time, duration, normals[None], odd=False)[0]
            points, masses = _compressed(points, masses, widths(points, time, 2 * halves[k]))
        points = flow.between(times[k], times[k + 1], splitting.rough)(points[None])[0]
        depths = log(masses[0].max() / masses[0])
        masses[1] = np.where(depths > depth, masses[0], masses[1])
        kept = np.isfinite(points) & (depths < min(depth + 10, 600))
        points, masses = points[kept], masses[:, kept]
    own, spacing = (
        widths(points, before[-1], halves[-1]),
        abs(np.gradient(points)) if len(points) > 1 else 0,
    )
    is_rough |= _is_rough(masses[0], spacing, own)
    least = 1e-9 * (abs(points).max() + own.max()) + 1e-150
    kernels = LocalKernels(Cloud(points[None], log(masses[0])), np.fmax(own, spacing) + least)
    return kernels, masses[1] / masses[0], is_rough


def _is_rough(masses: Array, spacing: Array | float, widths: Array) -> bool:
    return bool(
        product(masses, np.maximum(spacing**2 - widths**2, 0))
        > product(ROUGH_SHARE * masses, widths**2)
    )


def _compressed(points: Array, masses: Array, widths: Array) -> tuple[Array, Array]:
    """Two points for each narrow bin, which keep its first three moments: Gauss's rule."""
    order = np.argsort(points, kind="stable")
    order = order[masses[0, order] > 0]
    points, masses, widths = points[order], masses[:, order], widths[order]
    along = np.append(0, np.minimum(np.diff(points) / (widths[1:] + 1e-300), 2 * BIN).cumsum())
    bins = np.unique(along // max(BIN, along[-1] / MOST_BINS), return_inverse=True)[1]
    totals = np.array([np.bincount(bins, row) for row in masses])
    shares = masses[0] / totals[0, bins]
    means = np.bincount(bins, shares * points)
    second, third = (
        np.bincount(bins, shares * np.float_power(points - means[bins], k)) for k in (2, 3)
    )
    lean = np.nan_to_num(third / second, posinf=0, neginf=0) / 2
    half = np.sqrt(lean**2 + second)
    lower = np.clip(np.where(half > 0, (half + lean) / (2 * half), 1.0), 0, 1)
    pairs = np.column_stack([means + lean - half, means + lean + half])
    return pairs.ravel(), (totals[..., None] * np.column_stack([lower, 1 - lower])).reshape(2, -1)
