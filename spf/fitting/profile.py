"""Standard errors and profile-likelihood intervals at a maximum of the likelihood."""

import math
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.fitting.optimisation.constrained import Extreme, FeasibleRegion
from spf.fitting.optimisation.local import LocalMaximum
from spf.fitting.optimisation.objective import Objective, RestrictedObjective

Z_95 = 1.959964  # the normal distribution's 97.5 % quantile
DROP_95 = Z_95**2 / 2
NEGLIGIBLE_DROP = 1e-3
MAX_DISAGREEMENT = 4.0  # the factor by which a Hessian's standard error may miss the interval's

_UNIDENTIFIED = "cannot be told from the data"
_UNCONVERGED = "may have a wider interval, as the search for its limits did not end"
_BOUNDARY = "the edge of the model's domain"


class Profile(NamedTuple):
    """What the profile likelihood says of one parameter."""

    interval: tuple[float, float]
    is_flat: bool  # other parameters can offset it
    converged: bool = True  # the search reached both limits


class Uncertainty(NamedTuple):
    std: float
    interval: tuple[float, float]
    remark: str = ""  # the rest of a sentence that starts with the parameter's name


def profile_region(
    objective: Objective, found: LocalMaximum, rng: np.random.Generator
) -> FeasibleRegion | None:
    """The region to search for the limits, or None if the fitted quadratic has to give them."""
    free, newton = found.free, found.newton
    if found.region or not free.any():
        return found.region
    contour = newton.point + Z_95 * np.r_[newton.axes.T, -newton.axes.T]
    if newton.is_noisy and all(objective.can_build(found.coordinates.values(z)) for z in contour):
        return None
    restricted = RestrictedObjective(objective, found.values, free, found.bounds[free])
    axes = np.diag(found.scales[free])
    return FeasibleRegion.around(restricted, found.values[free], axes, newton.noise, rng)


def profile_likelihood(found: LocalMaximum, region: FeasibleRegion | None) -> list[Profile]:
    """The 95 % interval of each free parameter, by inverting the likelihood-ratio test.

    With ℓ the log-likelihood and θ̂ its maximiser, the profile of θᵢ and its interval are

        ℓᵢ(v) = max {ℓ(θ) : θᵢ = v}        {v : 2 (ℓ(θ̂) − ℓᵢ(v)) ≤ 3.84}

    where 3.84 is the 95 % quantile of χ² with one degree of freedom (Wilks, 1938). Unlike
    θ̂ᵢ ± 1.96 σᵢ, this holds where ℓ is far from a parabola. Each limit is one constrained
    optimum: the extreme θᵢ among the feasible θ with ℓ(θ) ≥ ℓ(θ̂) − 1.92 (Neale and Miller, 1997).
    """
    best = found.values[found.free]
    if region is None:
        return [_quadratic_profile(found, k) for k in range(len(best))]
    extremes = [
        (region.extreme(k, -1, best, DROP_95), region.extreme(k, 1, best, DROP_95))
        for k in range(len(best))
    ]
    is_flat = _is_on_ridge(region, best, extremes, found.scales[found.free])
    return [
        Profile((low.limit, high.limit), bool(flat), low.converged and high.converged)
        for (low, high), flat in zip(extremes, is_flat, strict=True)
    ]


def uncertainties(found: LocalMaximum, profiles: list[Profile], bounds: Array) -> list[Uncertainty]:
    """Each parameter's standard error and interval. `bounds` (n, 2) are those that the user gave.

    The standard error is √((−∇²ℓ)⁻¹)ᵢᵢ, from the observed information. Where the likelihood is
    noisy, or the maximum lies on a boundary, it comes from the interval instead. So it does where
    the two disagree grossly, as at the kink or the flat top that Laplace noise gives.
    """
    newton = found.newton
    is_smooth = newton.converged and not (newton.is_noisy or found.is_on_boundary.any())
    derivatives = found.coordinates.derivatives(newton.point)
    results = [
        Uncertainty(math.inf, (low, high), f"{_UNIDENTIFIED}, which ignore it")
        for low, high in found.bounds.tolist()
    ]
    for k, i in enumerate(np.flatnonzero(found.free).tolist()):
        profile = profiles[k]
        if profile.is_flat:
            results[i] = results[i]._replace(remark=f"{_UNIDENTIFIED}, as others can offset it")
            continue
        std = 0.0
        if is_smooth and not newton.is_flat[k]:
            std = float(abs(derivatives[k]) * np.linalg.norm(newton.axes[k, ~newton.is_flat_axis]))
        results[i] = _uncertainty(found, i, profile.interval, std, bounds[i])
        if not profile.converged:
            results[i] = results[i]._replace(remark=_UNCONVERGED)
    return results


def _uncertainty(
    found: LocalMaximum, i: int, interval: tuple[float, float], std: float, given_bounds: Array
) -> Uncertainty:
    """`std` is the standard error from the Hessian, or 0 if there is none."""
    (low, high), value = interval, found.values[i]
    one_sided = float(max(value - low, high - value) / Z_95)
    if [low, high] == found.bounds[i].tolist():
        return Uncertainty(math.inf, interval, f"{_UNIDENTIFIED}: all its values fit")
    if math.isinf(one_sided):
        side = "upper" if math.isinf(high) else "lower"
        return Uncertainty(math.inf, interval, f"{_UNIDENTIFIED}, which set it no {side} limit")
    for bound in found.bounds[i]:
        if abs(value - bound) < one_sided * (0.05 if found.newton.is_noisy else 1e-3):
            where = f"its bound, {bound:g}" if bound in given_bounds else _BOUNDARY
            return Uncertainty(one_sided, interval, f"is at {where}: go by its interval")
    if found.is_on_boundary[i]:
        return Uncertainty(one_sided, interval, f"is at {_BOUNDARY}: go by its interval")
    shorter_side = min(value - low, high - value) / Z_95
    is_quadratic = shorter_side / MAX_DISAGREEMENT < std < one_sided * MAX_DISAGREEMENT
    return Uncertainty(std if is_quadratic else (high - low) / (2 * Z_95), interval)


def _quadratic_profile(found: LocalMaximum, k: int) -> Profile:
    """The Wald interval in the transformed coordinate, which allows for the skew near a bound."""
    newton, transform = found.newton, found.coordinates.transforms[k]
    axes = newton.axes if newton.is_flat[k] else newton.axes[:, ~newton.is_flat_axis]
    ends = newton.point[k] + Z_95 * np.linalg.norm(axes[k]) * np.array([-1, 1])
    values = sorted(transform.value(z) for z in np.clip(ends, *transform.monotonic_range))
    low, high = np.clip(values, *found.bounds[found.free][k]).tolist()
    is_correlated = newton.correlations[k] > np.where(newton.is_flat, 0.5, 0.9)
    return Profile((low, high), bool(newton.is_flat[k] and is_correlated.any()))


def _is_on_ridge(
    region: FeasibleRegion, best: Array, extremes: list[tuple[Extreme, Extreme]], scales: Array
) -> Array:
    """For each parameter, whether it can move together with others at no loss of likelihood."""
    reached = np.array([(low.values[k], high.values[k]) for k, (low, high) in enumerate(extremes)])
    distances = abs(reached.T - best)
    least_move = np.fmax(distances.min(axis=0) / 15, scales / 10)
    is_on_ridge = np.zeros(len(best), bool)
    for side, k in np.argwhere(distances > scales / 2):
        has_moved = (
            abs(_follow_ridge(region, k, best, extremes[k][side].values) - best) > least_move
        )
        if has_moved.sum() > 1:
            is_on_ridge |= has_moved
    return is_on_ridge


def _follow_ridge(region: FeasibleRegion, i: int, best: Array, extreme: Array) -> Array:
    """Values as likely as `best`, with i at least a fifth of the way to `extreme`; else `best`."""
    nearest = best + (extreme - best) / 5
    side = math.copysign(1 / np.linalg.norm(region.axes[i]), extreme[i] - best[i])
    found = region.maximise(extreme, lambda u: side * (region.values(u) - nearest)[i])
    at_found, at_best = region.log_density(found), region.log_density(best)
    return found if at_found > at_best - NEGLIGIBLE_DROP - 5 * region.roughness else best
