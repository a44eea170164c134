"""Integrates a stiff equation from many states at once, by SciPy's LSODA (Petzold, 1983).

The states are stacked into one system, whose Jacobian is block diagonal and so banded.
"""

import warnings
from collections.abc import Callable

import numpy as np
import scipy

from spf.base.arrays import Array

TOLERANCE = 1e-9
MAX_STEPS = 50_000

Rate = Callable[[float, Array], Array]


def integrate_stiff(rate: Rate, state: Array, start: float, end: float, longest: float) -> Array:
    """Return the final state, with NaN for each point that fails. Points are on the last axis."""
    final = np.full(state.shape, np.nan)
    valid = np.flatnonzero(np.isfinite(rate(start, state)).reshape(-1, state.shape[-1]).all(axis=0))
    groups = [valid] if valid.size else []
    while groups:
        group = groups.pop()
        moved = _solve_together(rate, state[..., group], start, end, longest)
        if moved is not None:
            final[..., group] = moved
        elif len(group) > 1:  # one point that fails stops them all, so look for it by bisection
            groups += np.array_split(group, 2)
    return final


def _solve_together(
    rate: Rate, state: Array, start: float, end: float, longest: float
) -> Array | None:
    shape, band = state.T.shape, state[..., 0].size - 1
    magnitude = abs(state).max(axis=-1, keepdims=True)
    scale = np.broadcast_to(magnitude + 1e-6 * magnitude.max(axis=0) + 1e-200, state.shape)
    solver = scipy.integrate.LSODA(
        lambda elapsed, flat: rate(start + elapsed, flat.reshape(shape).T).T.ravel(),
        t0=0.0,
        y0=state.T.ravel(),
        t_bound=end - start,
        max_step=longest,
        rtol=TOLERANCE,
        atol=TOLERANCE / 100 * scale.T.ravel(),
        lband=band,
        uband=band,
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # `status` tells
        for _ in range(MAX_STEPS):
            solver.step()
            if solver.status != "running" or not np.isfinite(solver.y.sum()):
                break
    arrived = solver.status == "finished" and np.isfinite(solver.y.sum())
    return solver.y.reshape(shape).T if arrived else None
