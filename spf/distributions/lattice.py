"""Quadrature on a regular lattice that is refined only where the density is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, NotApplicable
from spf.numerics.elementary import exp, log
from spf.numerics.linalg import product

BOUNDARY_WIDTH = 5.0  # nodes whose log density is this near the cut-off are on the boundary
FIRST_CELLS = {1: 64, 2: 32, 3: 20, 4: 12}  # along each axis, by dimension
SIGNIFICANT = 12.0  # a log density this near the peak's must not be cut off or left unresolved
SMOOTH = 0.4  # the second difference over half a cell at which the midpoint rule errs by 1e-5
MAX_ROUGHNESS = 100.0  # caps one cell's second difference, as a singularity never becomes smooth
MAX_LEVELS = 60

# Nodes (n, N) ↦ (T, N): the log density, and then that of any narrow terms that hide in its sum.
LogDensity = Callable[[Array], Array]


class Lattice(NamedTuple):
    nodes: Array
    spacing: Array
    log_masses: Array  # the log of the density times a cell's volume
    boundary: Array  # whether each node is next to what was cut off


def integrate(
    log_density: LogDensity, size: int, least: int, most: int, depth: float, extent: float = 0.0
) -> Lattice:
    """Find between `least` and `most` nodes on which the midpoint rule resolves a density.

    The density has about unit scale and an unknown place. The nodes cover wherever its log is
    within `depth` of the peak. The search begins with a cube of at least ±`extent`, which is
    enlarged for as long as significant mass lies on the boundary.
    """
    if size == 0:
        return Lattice(
            np.zeros((0, 1)), np.zeros(0), log_density(np.zeros((0, 1)))[0], np.zeros(1, bool)
        )
    for reach in max(2 * np.sqrt(depth), extent) * 4.0 ** np.arange(8):
        lattice = _refine(log_density, size, reach, least, most, depth)
        on_boundary = lattice.log_masses[lattice.boundary]
        if not (on_boundary > lattice.log_masses.max() - SIGNIFICANT).any():
            break
    return lattice


def _refine(
    log_density: LogDensity, size: int, reach: float, least: int, most: int, depth: float
) -> Lattice:
    """Drop the cells that cannot hold mass, and halve the others, until the density is smooth."""
    spacing = np.full(size, 2 * reach / FIRST_CELLS[size])
    nodes = (np.indices([FIRST_CELLS[size]] * size).reshape(size, -1) + 0.5) * spacing[0] - reach
    for _ in range(MAX_LEVELS):
        logs, bounds, roughness = _examine(log_density, nodes, spacing)
        kept = bounds >= logs.max() - depth
        if (empty := np.isneginf(bounds)).any():
            # A density with edges can hide between nodes: trust a zero only on a fine lattice,
            # and only if the neighbours agree.
            neighbours = _stencil_values(log_density, nodes[:, empty], spacing)[0].max(axis=0)
            kept[empty] = (len(logs) < 8 * least) | (neighbours >= logs.max() - depth)
        nodes, logs = nodes[:, kept], logs[kept]
        rough = roughness > SMOOTH
        if not rough.any():
            if np.count_nonzero(np.isfinite(logs)) >= least:
                is_low = logs < logs.max() - depth + BOUNDARY_WIDTH
                boundary = is_low | (abs(nodes).max(axis=0) > 0.9 * reach)
                return Lattice(nodes, spacing, logs + log(spacing).sum(), boundary)
            rough[(np.ptp(nodes, axis=1) / spacing).argmin()] = True
        for axis in np.flatnonzero(rough):
            spacing[axis] /= 2
            shift = np.eye(size)[:, [axis]] * spacing[axis] / 2
            nodes = np.hstack([nodes - shift, nodes + shift])
        if nodes.shape[1] > most:
            break
    if not np.isfinite(logs).any():
        raise Breakdown("no node of the grid can explain the measurement")
    raise NotApplicable(f"the posterior is too sharp for a grid of {most:,} nodes")


def _examine(log_density: LogDensity, nodes: Array, spacing: Array) -> tuple[Array, Array, Array]:
    """The log density at each node, a bound on it in each cell, and each axis's roughness."""
    total, *terms = _stencil_values(log_density, nodes, spacing / 2)
    bounds, roughness = _bounds_and_roughness(total, len(nodes))
    for term in terms:
        own_bounds, own_roughness = _bounds_and_roughness(term, len(nodes))
        if own_bounds.max() > total.max() - SIGNIFICANT:
            bounds, roughness = np.fmax(bounds, own_bounds), np.fmax(roughness, own_roughness)
    return total[0], bounds, roughness


def _bounds_and_roughness(logs: Array, size: int) -> tuple[Array, Array]:
    """An extrapolated bound for each cell, and the mean second difference along each axis."""
    ahead, behind = np.split(np.nan_to_num(logs[1:] - logs[0], posinf=0, neginf=0), 2)
    bounds = logs.max(axis=0) + 1.5 * np.maximum(abs(ahead), abs(behind)).sum(axis=0)
    if not np.isfinite(logs).any():
        return bounds, np.full(size, np.inf)
    weights = exp(np.minimum(bounds - logs.max(), 0))
    second_differences = np.minimum(abs(ahead + behind), MAX_ROUGHNESS)
    return bounds, product(second_differences, weights) / weights.sum()


def _stencil_values(log_density: LogDensity, nodes: Array, steps: Array) -> Array:
    """Each term at the nodes, then one step ahead along each axis, and then one step behind."""
    shifts = np.hstack([np.zeros((len(nodes), 1)), np.diag(steps), -np.diag(steps)])
    points = (nodes[:, None, :] + shifts[:, :, None]).reshape(len(nodes), -1)
    return np.fmax(log_density(points), -np.inf).reshape(-1, shifts.shape[1], nodes.shape[1])
