"""Optimisation over a feasible region whose boundary is known only by trial."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.fitting.optimisation.newton import (
    MIN_CURVATURE,
    ResponseSurface,
    design,
    design_drop,
    is_noisy,
    random_rotation,
)
from spf.fitting.optimisation.objective import LogDensity, RestrictedObjective
from spf.fitting.optimisation.scales import last_feasible

MAX_REFITS = 8  # of the axes
RADIUS = 0.3  # in standard errors, of the design that they are fitted to
REPLICATES = 6  # of that design in each fit, where there is noise
MAX_RESTARTS = 4
MAX_TRUST_REGIONS = 8
MIN_GAUGE = 0.8  # the boundary is not looked for from deeper inside than this
UNBOUNDED = 1e3  # standard errors, beyond which a parameter is taken to have no limit

ScalarFunction = Callable[[Array], float]


class Extreme(NamedTuple):
    """The farthest that one parameter can go."""

    limit: float
    values: Array  # of all the free parameters, as far as the search went
    converged: bool


@dataclass
class FeasibleRegion:
    """The neighbourhood of a maximum, cut by the boundary of where the model works.

    A point u stands for the parameters θ = `centre` + `axes` u, and its unit is about a standard
    error. The boundary becomes a smooth constraint through its gauge (Minkowski functional),
    which bisection finds along the ray from the centre:

        γ(u) = inf {t > 0 : u / t is feasible},        and u is feasible where γ(u) ≤ 1.

    SciPy's sequential quadratic programming (SLSQP; Kraft, 1988) then does the optimising.
    `log_density` is the objective itself or, if that is noisy, the quadratic that fits it.
    """

    objective: RestrictedObjective
    log_density: LogDensity
    centre: Array
    axes: Array
    noise: float
    _cache: dict[bytes, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def around(
        cls,
        objective: RestrictedObjective,
        values: Array,
        axes: Array,
        noise: float,
        rng: np.random.Generator,
    ) -> "FeasibleRegion":
        """Refits the axes until they whiten |H| + ¼ g gᵀ, of the Hessian H and the gradient g.

        The gradient sets the scale across a boundary on which the maximum lies.
        """
        region, surface = cls(objective, objective, values, axes, noise), ResponseSurface(objective)
        radius = max(RADIUS, math.sqrt(2 * design_drop(noise)))
        size, noisy = len(values), is_noisy(noise)
        for refit in range(MAX_REFITS):
            centre, reach = _move_inside(objective.is_feasible, values, radius * axes)
            for replicate in range(REPLICATES if noisy else 1):
                rotation = random_rotation(size, rng) if replicate else np.eye(size)
                length = 0.7 if replicate % 2 else 1.0
                surface.evaluate(centre + length * design(size) @ (reach @ rotation).T)
            quadratic = surface.fit(centre, reach)
            if quadratic is None:
                axes = reach / radius / 2  # the model fails at too many of the points
                continue
            curvatures, vectors = np.linalg.eigh(quadratic.curvature)
            concave = quadratic._replace(curvature=vectors * np.fmax(curvatures, 0) @ vectors.T)
            gradient = quadratic.gradient
            metric = vectors * abs(curvatures) @ vectors.T + np.outer(gradient, gradient) / 4
            eigenvalues, vectors = np.linalg.eigh(metric / radius**2)
            axes = reach @ vectors / radius / np.sqrt(np.fmax(eigenvalues, MIN_CURVATURE))
            centre, _ = _move_inside(objective.is_feasible, values, 2 * axes)
            region = cls(objective, concave.evaluate if noisy else objective, centre, axes, noise)
            if noisy:  # the quadratic holds only nearby, so it follows the maximum
                step = region.maximise(values) - values
                length = float(np.linalg.norm(np.linalg.solve(axes, step)))
                values = values + step / max(1.0, length / radius)
            if ((eigenvalues > 1 / 2) & (eigenvalues < 2)).all() and (refit > 1 or not noisy):
                break
        return region

    def maximise(self, values: Array, *constraints: ScalarFunction) -> Array:
        """The best feasible values near these. No constraint, a function of u, may be negative."""
        first = best = self.log_density(values)
        for _ in range(MAX_RESTARTS):
            start = self._point(values)
            u = self._slsqp(lambda u: first - self._evaluate(u)[0], start, 4.0, 1e-6, constraints).x
            found = self.values(u / max(self._evaluate(u)[1], 1.0))
            gain = self.log_density(found) - best
            if gain > 0:
                values, best = found, best + gain
            if not gain > 1e-5:
                break
        return values

    def extreme(self, i: int, side: int, best_values: Array, drop: float) -> Extreme:
        """How far parameter i can go to one side (±1), with f at most `drop` below its maximum.

        The solver keeps to a trust region, which grows while it makes headway and else shrinks.
        """
        maximum, farthest = self.log_density(best_values), self._point(best_values)
        direction = side * self.axes[i] / np.linalg.norm(self.axes[i])

        def slack(u: Array) -> float:
            nonlocal farthest
            log_density, gauge = self._evaluate(u)
            # The root keeps it nearly linear in the distance, which suits the solver.
            left = math.sqrt(2) - math.sqrt(1 + max(maximum - log_density, 0) / drop)
            if min(left, 1 - gauge) > -2e-3 and direction @ (u - farthest) > 0:
                farthest = u.copy()
            return left

        start, radius = farthest + RADIUS * direction, 4.0
        for _ in range(MAX_TRUST_REGIONS):
            before = farthest
            solution = self._slsqp(lambda u: -direction @ u, start, radius, 1e-3, [slack])
            is_unbounded = abs(farthest).max() > UNBOUNDED
            is_solved = solution.success and abs(solution.x - start).max() < 0.9 * radius
            is_stalled = direction @ (farthest - before) < 0.01  # SLSQP cannot tell in a corner
            if is_unbounded or is_solved or (is_stalled and radius < 0.5):
                break
            start = farthest
            radius *= 4 if abs(farthest - before).max() > radius / 2 else 1 / 3
        if not is_unbounded and slack(farthest) > 0.01 and self._evaluate(farthest)[1] < 0.99:
            # No constraint is active: the solver stopped short of a steep descent.
            start = farthest
            last_feasible(lambda t: slack(start + t * direction) > 0, 1.0)  # which moves `farthest`
        values, bound = self.values(farthest), self.objective.bounds[i, int(side > 0)]
        is_at_bound = abs(bound - values[i]) < 0.01 * np.linalg.norm(self.axes[i])
        limit = bound if is_unbounded or (is_at_bound and slack(farthest) > 0.01) else values[i]
        return Extreme(float(limit), values, bool(is_unbounded or is_solved or is_stalled))

    def is_on_boundary(self, values: Array) -> Array:
        """For each parameter, whether a small change in it alone leaves the region."""
        steps = np.linalg.norm(self.axes, axis=1) * (0.05 if is_noisy(self.noise) else 1e-3)
        inside = self.objective.is_feasible
        return np.array([not (inside(values + s) and inside(values - s)) for s in np.diag(steps)])

    @property
    def roughness(self) -> float:
        """The noise in `log_density`, of which a fitted quadratic has none."""
        return 0.0 if is_noisy(self.noise) else self.noise

    def values(self, u: Array) -> Array:
        return self.centre + self.axes @ u

    def _point(self, values: Array) -> Array:
        return np.linalg.solve(self.axes, values - self.centre)

    def _evaluate(self, u: Array) -> tuple[float, float]:
        """The log density, extrapolated linearly beyond the boundary, and the gauge."""
        key = u.tobytes()
        if key not in self._cache:
            gauge = self._gauge(u)
            log_density = self.log_density(self.values(u / max(gauge, 1.0)))
            if gauge > 1:
                just_inside = self.log_density(self.values(0.99 * u / gauge))
                log_density += (gauge - 1) * (log_density - just_inside) / 0.01
            self._cache[key] = log_density if math.isfinite(log_density) else -1e12, gauge
        return self._cache[key]

    def _gauge(self, u: Array) -> float:
        def is_feasible(factor: float) -> bool:
            return self.objective.is_feasible(self.values(factor * u))

        if not is_feasible(1.0):
            return 1 / max(last_feasible(is_feasible, 1.0), 1e-9)
        if is_feasible(1 / MIN_GAUGE):
            return MIN_GAUGE
        return 1 / (1 + last_feasible(lambda more: is_feasible(1 + more), 1 / MIN_GAUGE - 1))

    def _slsqp(
        self,
        cost: ScalarFunction,
        start: Array,
        radius: float,
        tolerance: float,
        constraints: Sequence[ScalarFunction],
    ) -> "scipy.optimize.OptimizeResult":
        """Minimises over the feasible points near `start` at which no constraint is negative."""
        (low, high), units = self.objective.bounds.T, np.linalg.norm(self.axes, axis=1)

        def margins(u: Array) -> Array:
            # The gauge covers the bounds too, but has kinks in their corners.
            values = self.values(u)
            to_bounds = np.r_[(values - low) / units, (high - values) / units]
            given = [constraint(u) for constraint in constraints]
            return np.r_[given, 1 - self._evaluate(u)[1], to_bounds[np.isfinite(np.r_[low, high])]]

        step = max(1e-4, math.sqrt(self.roughness))
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return scipy.optimize.minimize(
                cost,
                start,
                method="SLSQP",
                bounds=np.c_[start - radius, start + radius],
                constraints={"type": "ineq", "fun": margins},
                options={"eps": step, "ftol": tolerance, "maxiter": 15},
            )


def _move_inside(
    is_feasible: Callable[[Array], bool], point: Array, axes: Array
) -> tuple[Array, Array]:
    """The point, moved inwards until it has room along each axis, and the axes cut to that room."""

    def room(axis: Array) -> float:
        if is_feasible(point + axis) and is_feasible(point + 2 * axis):
            return 2.0
        return last_feasible(lambda length: is_feasible(point + length * axis), 2.0, bisections=10)

    lengths = np.ones(len(point))
    for _ in range(3):
        for k, axis in enumerate(axes.T):
            ahead, behind = room(axis), room(-axis)
            lengths[k] = min((ahead + behind) / 2, 1.0)
            moved = point + np.clip(0.0, lengths[k] - behind, ahead - lengths[k]) * axis
            if is_feasible(moved):
                point = moved
    return point, axes * np.fmax(lengths, 0.01)
