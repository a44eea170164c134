"""One local maximum of a function of bounded parameters, whatever their sizes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from spf.base.arrays import Array
from spf.fitting.optimisation.constrained import FeasibleRegion
from spf.fitting.optimisation.newton import NewtonResult, is_noisy, newton
from spf.fitting.optimisation.objective import LogDensity, Objective, RestrictedObjective
from spf.fitting.optimisation.scales import AxisScan, scan_axes
from spf.fitting.optimisation.transforms import Reparameterisation, SinhTransform

MAX_RESTARTS = 4
MAX_GAIN = 2.0  # if the refinement gains more, the scales were measured too far from the maximum
LINEAR_UNIT = 1e4  # scales, as the unit of a transform that should not bend near the maximum
AVERAGED_RUNS = 8  # for the value of a noisy maximum
SIMPLEX_RUNS, SIMPLEX_SIZE = 60, 0.4  # Nelder-Mead's budget for each parameter, and its first step


@dataclass(frozen=True)
class LocalMaximum:
    """A maximum and its curvature, which `newton` holds in the transformed `coordinates`.

    A parameter that is not `free` has no effect. `bounds` and `scales` are an `AxisScan`'s.
    There is a `region` if a constraint on several parameters is near.
    """

    coordinates: Reparameterisation
    newton: NewtonResult
    bounds: Array
    scales: Array
    region: FeasibleRegion | None = None
    log_density: float = math.nan

    @property
    def free(self) -> Array:
        return self.coordinates.free

    @cached_property
    def values(self) -> Array:
        return np.clip(self.coordinates.values(self.newton.point), *self.bounds.T)

    @property
    def factor(self) -> Array:
        """A square root of the covariance of Laplace's approximation, in the parameters.

        It is 1 for a parameter that is not free. Each transform is linearised by the longer of
        its two secants, as its derivative vanishes at a bound.
        """
        free, point, axes = self.free, self.newton.point, self.newton.axes
        stds = np.linalg.norm(axes, axis=1)
        above = (self.coordinates.values(point + stds) - self.values)[free]
        below = (self.values - self.coordinates.values(point - stds))[free]
        secants = np.where(abs(above) >= abs(below), above, below) / stds
        factor = np.eye(len(free))
        factor[np.ix_(free, free)] = secants[:, None] * axes
        return np.nan_to_num(factor, posinf=1, neginf=-1)

    @cached_property
    def is_on_boundary(self) -> Array:
        """For each parameter, whether a small change in it alone leaves the `region`."""
        leaves = np.zeros(len(self.free), bool)
        if self.region:
            leaves[self.free] = self.region.is_on_boundary(self.values[self.free])
        return leaves


def maximise(
    objective: Objective,
    start: Array,
    bounds: Array,
    rng: np.random.Generator,
    precision: float = 0.03,
) -> LocalMaximum:
    """The local maximum above `start`, with a relative error of `precision` in its Hessian.

    Nelder-Mead comes near it, and a scan along each parameter measures the scales there. Newton's
    method then refines it, or constrained optimisation if a joint constraint is near. All three
    are repeated if the refinement does not converge, or gains so much that the scales were wrong.
    """
    function = objective.log_density
    values, best_values, best, noise = start, start, -math.inf, 0.0
    for _ in range(MAX_RESTARTS):
        values = nelder_mead(function, values, bounds, max(0.05, 2 * noise))
        if not math.isinf(measured := objective.noise(values)):
            noise = measured
        before = _evaluate_with_retries(function, values)
        if before > best:
            best_values, best = values, before
        scan = scan_axes(function, values, before, bounds, max(0.5, 8 * noise))
        values = np.where(np.isfinite(scan.scales), values, start)
        if scan.has_joint_constraint:
            found = _refine_constrained(objective, values, scan, noise, precision, rng)
        else:
            found = _refine(function, values, scan, precision, rng)
        values = found.values
        after, margin = _evaluate_with_retries(function, values), MAX_GAIN + 3 * noise
        if not after > best - 2 * margin:
            found, values = _unconverged(best_values, bounds), best_values
        elif found.newton.converged and after < before + margin:
            break
    logs = [function(values) for _ in range(AVERAGED_RUNS if found.newton.noise > 1e-4 else 1)]
    return replace(found, log_density=float(scipy.special.logsumexp(logs) - math.log(len(logs))))


def nelder_mead(function: LogDensity, values: Array, bounds: Array, tolerance: float) -> Array:
    """Values near a maximum, by the simplex of Nelder and Mead (1965), which bears noise and −∞.

    It stops when the function agrees within `tolerance` at the vertices. No scale is known yet,
    so a parameter moves in proportion to its distance from its nearer bound, or else from zero.
    """
    size, transforms = len(values), []
    for value, (low, high) in zip(values, bounds, strict=True):
        distance = min(value - low, high - value)
        if math.isinf(distance):
            transforms.append(SinhTransform(0.0, (abs(value) or 1.0) / 4))
        else:
            unit = (distance or min(high - low, 1.0)) / 4
            transforms.append(SinhTransform.near(value, low, high, unit))
    coordinates = Reparameterisation(transforms, np.ones(size, bool), values)
    start = coordinates.point(values)
    options = {
        "initial_simplex": start + SIMPLEX_SIZE * np.eye(size + 1, size, -1),
        "xatol": math.inf,
        "fatol": tolerance,
        "maxfev": SIMPLEX_RUNS * size,
        "adaptive": size > 2,
    }
    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(
            lambda z: -function(coordinates.values(z)), start, method="Nelder-Mead", options=options
        )
    return np.clip(coordinates.values(result.x), *bounds.T)


def _refine(
    function: LogDensity, values: Array, scan: AxisScan, precision: float, rng: np.random.Generator
) -> LocalMaximum:
    """Runs Newton's method, in coordinates that suit the scan's scales and bounds."""
    scales, bounds, free = scan.scales, scan.bounds, np.isfinite(scan.scales)
    transforms, steps = [], []
    for value, (low, high), scale in zip(values[free], bounds[free], scales[free], strict=True):
        is_unbounded = math.isinf(min(value - low, high - value))
        unit = scale * LINEAR_UNIT if is_unbounded else scale
        transform = SinhTransform.near(value, low, high, unit)
        inwards = value + math.copysign(min(scale, (high - low) / 2), transform.width)
        transforms.append(transform)
        steps.append(abs(transform.coordinate(inwards) - transform.coordinate(value)) or 1.0)
    coordinates = Reparameterisation(transforms, free, values)
    start = coordinates.point(values)
    if not free.any():
        result = NewtonResult(start, np.eye(0), free[:0], 0.0, True)
        return LocalMaximum(coordinates, result, bounds, scales)
    result = newton(
        lambda z: function(coordinates.values(z)), start, np.array(steps), precision, rng
    )
    # The maximum may lie beyond a fold of a transform, where the axes are mirrored.
    point = coordinates.point(coordinates.values(result.point))
    signs = np.copysign(1.0, coordinates.derivatives(result.point) * coordinates.derivatives(point))
    result = result._replace(point=point, axes=signs[:, None] * result.axes)
    return LocalMaximum(coordinates, result, bounds, scales)


def _refine_constrained(
    objective: Objective,
    values: Array,
    scan: AxisScan,
    noise: float,
    precision: float,
    rng: np.random.Generator,
) -> LocalMaximum:
    """Maximises near a joint constraint. A maximum on the boundary takes its region's axes."""
    free = np.isfinite(scan.scales)
    restricted = RestrictedObjective(objective, values, free, scan.bounds[free])
    best, axes = values[free], np.diag(scan.scales[free])
    for _ in range(2):  # the second time, the axes are those of the maximum
        region = FeasibleRegion.around(restricted, best, axes, noise, rng)
        best, axes = region.maximise(best), region.axes
    values = restricted.all_values(best)
    if not (is_noisy(noise) or region.is_on_boundary(best).any()):
        return replace(_refine(objective.log_density, values, scan, precision, rng), region=region)
    units = LINEAR_UNIT * np.linalg.norm(axes, axis=1)
    coordinates = Reparameterisation(list(map(SinhTransform, best, units)), free, values)
    result = NewtonResult(0 * best, axes / units[:, None], np.zeros(len(best), bool), noise, True)
    return LocalMaximum(coordinates, result, scan.bounds, scan.scales, region)


def _unconverged(values: Array, bounds: Array) -> LocalMaximum:
    """Stands in for a maximum, with the best values so far, if the refinement lost ground."""
    transforms = [
        SinhTransform.near(value, low, high, abs(value) or 1.0)
        for value, (low, high) in zip(values, bounds, strict=True)
    ]
    free = np.ones(len(values), bool)
    coordinates = Reparameterisation(transforms, free, values)
    result = NewtonResult(coordinates.point(values), np.eye(len(values)), ~free, 0.0, False)
    return LocalMaximum(coordinates, result, bounds, np.array([t.unit for t in transforms]))


def _evaluate_with_retries(function: LogDensity, values: Array) -> float:
    """A particle filter may fail by chance, so it has five tries."""
    for _ in range(5):
        if (found := function(values)) > -math.inf:
            return found
    return -math.inf
