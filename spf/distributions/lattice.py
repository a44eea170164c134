"""Quadrature on a regular lattice that is refined only where the density is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, NotApplicable
from spf.numerics.elementary import exp, log
from spf.numerics.linalg import product

RIM = 5.0  # in log density above the cut-off
FIRST_CELLS = {1: 64, 2: 32, 3: 20, 4: 12}  # along each axis, by dimension
AT_THE_EDGE = 12.0  # a log density this near the peak's means that the lattice must reach further
SMOOTH = 0.4  # the second difference over half a cell; the midpoint rule then errs by 1e-5
ROUGHEST = 100.0  # caps one cell's say, as a singular point never becomes smooth
MOST_LEVELS = 60

# Nodes (n, N) ↦ (T, N): the log density, and then that of any narrow terms that hide in its sum.
LogDensity = Callable[[Array], Array]


class Lattice(NamedTuple):
    nodes: Array
    spacing: Array
    log_masses: Array
    boundary: Array  # the nodes next to what was cut off


def integrate(
    log_density: LogDensity, size: int, least: int, most: int, depth: float, extent: float = 0.0
) -> Lattice:
    """From `least` to `most` nodes that resolve a density of about unit scale and unknown place.

    They cover where the log density is within `depth` of its peak, from beyond `extent`.
    """
    if size == 0:
        return Lattice(
            np.zeros((0, 1)), np.zeros(0), log_density(np.zeros((0, 1)))[0], np.zeros(1, bool)
        )
    for reach in max(2 * np.sqrt(depth), extent) * 4.0 ** np.arange(8):
        lattice = _refine(log_density, size, reach, least, most, depth)
        if not (
            lattice.log_masses[lattice.boundary] > lattice.log_masses.max() - AT_THE_EDGE
        ).any():
            break
    return lattice


def _refine(
    log_density: LogDensity, size: int, reach: float, least: int, most: int, depth: float
) -> Lattice:
    """Drop the cells that cannot hold mass, and halve the others, until the density is smooth."""
    spacing = np.full(size, 2 * reach / FIRST_CELLS[size])
    nodes = (np.indices([FIRST_CELLS[size]] * size).reshape(size, -1) + 0.5) * spacing[0] - reach
    for _ in range(MOST_LEVELS):
        logs, ceilings, roughness = _survey(log_density, nodes, spacing)
        kept = ceilings >= logs.max() - depth
        if (empty := np.isneginf(ceilings)).any():
            # A density with edges can hide between nodes: trust a zero only on a fine lattice,
            # and only if the neighbours agree.
            neighbours = _around(log_density, nodes[:, empty], spacing)[0].max(axis=0)
            kept[empty] = (len(logs) < 8 * least) | (neighbours >= logs.max() - depth)
        nodes, logs = nodes[:, kept], logs[kept]
        rough = roughness > SMOOTH
        if not rough.any():
            if np.count_nonzero(np.isfinite(logs)) >= least:
                boundary = (logs < logs.max() - depth + RIM) | (
                    abs(nodes).max(axis=0) > 0.9 * reach
                )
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


def _survey(log_density: LogDensity, nodes: Array, spacing: Array) -> tuple[Array, Array, Array]:
    """The log density at each node, a ceiling over its cell, and the roughness along each axis."""
    whole, *terms = _around(log_density, nodes, spacing / 2)
    ceilings, roughness = _shape(whole, len(nodes))
    for term in terms:
        own_ceilings, own_roughness = _shape(term, len(nodes))
        if own_ceilings.max() > whole.max() - AT_THE_EDGE:
            ceilings, roughness = np.fmax(ceilings, own_ceilings), np.fmax(roughness, own_roughness)
    return whole[0], ceilings, roughness


def _shape(logs: Array, size: int) -> tuple[Array, Array]:
    ahead, behind = np.split(np.nan_to_num(logs[1:] - logs[0], posinf=0, neginf=0), 2)
    ceilings = logs.max(axis=0) + 1.5 * np.maximum(abs(ahead), abs(behind)).sum(axis=0)
    if not np.isfinite(logs).any():
        return ceilings, np.full(size, np.inf)
    importance = exp(np.minimum(ceilings - logs.max(), 0))
    return ceilings, product(
        np.minimum(abs(ahead + behind), ROUGHEST), importance
    ) / importance.sum()


def _around(log_density: LogDensity, nodes: Array, steps: Array) -> Array:
    """Each term at each node, then a step ahead along each axis, then a step behind."""
    shifts = np.hstack([np.zeros((len(nodes), 1)), np.diag(steps), -np.diag(steps)])
    points = (nodes[:, None, :] + shifts[:, :, None]).reshape(len(nodes), -1)
    return np.fmax(log_density(points), -np.inf).reshape(-1, shifts.shape[1], nodes.shape[1])
