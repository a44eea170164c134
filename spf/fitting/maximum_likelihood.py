"""Maximum-likelihood estimation of a model's parameters."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import FilterWarning, InputError
from spf.base.reprs import format_estimate, format_list
from spf.filters.base import Filter
from spf.fitting.journal import Journal
from spf.fitting.likelihood import DEFAULT_FILTER, MAX_NOISE, FilterLikelihood, check_count
from spf.fitting.optimisation.local import LocalMaximum, maximise
from spf.fitting.optimisation.multistart import (
    DEFAULT_STARTS,
    MAX_STARTS,
    Multistart,
    truncated_cauchy,
)
from spf.fitting.optimisation.objective import Evaluation, LogDensity, Objective
from spf.fitting.profile import Uncertainty, profile_likelihood, profile_region, uncertainties
from spf.models.model import Model

MAX_RESTARTS = 3  # from higher values that the multistart, or the profiling, comes upon
NEAR_OVERFLOW = 1e150  # the square of a much larger number is infinite
HIGH_CORRELATION = 0.995  # which is worth a note
NOTED_DEPTH, MAX_NOTED = 4.0, 3  # so many other maxima, within so much of the highest, get a note

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Fit:
    """The result of `fit`. `parameters`, `std` and `intervals` are dicts by name.

    `std` is the standard error, and infinite for what the data cannot tell. `intervals` holds
    the 95 % limits, which suit a variance better than ±2 `std` does. `model` has the fitted values.
    `notes` says in sentences whatever should be known before the numbers are used.
    """

    parameters: dict[str, float]
    std: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    model: Model = field(repr=False)
    converged: bool
    notes: list[str]

    def __repr__(self) -> str:
        width, lines = max(map(len, self.parameters)), []
        for name, value in self.parameters.items():
            estimate = format_estimate(value, self.std[name], *self.intervals[name])
            lines.append(f"{name:<{width}} = {estimate}")
        return "\n".join([*lines, f"Log-likelihood: {self.log_likelihood:.4f}", *self.notes])


def fit(
    build: Callable[..., Model],
    observations: Any,
    times: ArrayLike | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    filter: Filter | None = None,
    rng: int | np.random.Generator | None = None,
    *,
    inputs: Any = None,
    starts: int = DEFAULT_STARTS,
) -> Fit:
    """Finds the parameters θ of `build(**θ)` that make the observations most likely.

    The filter gives the log-likelihood by the prediction-error decomposition (Schweppe, 1965):

        ℓ(θ) = Σₖ log p(yₖ | y₁, …, yₖ₋₁, θ)        θ̂ = argmax ℓ(θ)

    Nelder-Mead comes near the maximum. Newton's method then refines it on quadratics that are
    fitted by least squares (Box and Wilson, 1951), so a particle filter's noisy ℓ serves too.
    The standard errors come from the observed information −∇²ℓ(θ̂). Each 95 % interval holds the
    values at which the profile likelihood is within 1.92 of ℓ(θ̂) (Wilks, 1938).

    The `observations`, the `times` and the `inputs` are as in `Filter.run`. `start` names the
    parameters, with a first guess for each. `bounds` gives (low, high) for any of them, with None
    for no limit. `filter` is SPF-X by default. Local searches run from `start` and from
    `starts` − 1 other points. Each of the result's notes is also a warning.
    """
    first, limits = _checked_start(start, bounds or {})
    check_count("starts", starts, 1, MAX_STARTS)
    rng, names = np.random.default_rng(rng), tuple(start or ())
    journal = Journal(len(first), int(rng.integers(2**63)))
    filter = DEFAULT_FILTER if filter is None else filter
    likelihood = FilterLikelihood(build, names, (observations, times, inputs), filter, journal)
    first = likelihood.first_feasible(_trial_starts(first, limits))
    objective = Objective(likelihood, likelihood.noise, likelihood.can_build)

    found = maximise(objective, first, limits, rng)
    maxima: list[Evaluation] = []
    if _is_singular(likelihood, found):  # there is no maximum to search around
        results = uncertainties(found, profile_likelihood(found, None), limits)
        is_singular, is_profiled = True, False
    else:
        found, maxima = _global_maximum(objective, found, first, limits, starts, rng)
        found, results, is_profiled = _profile(objective, found, limits, rng)
        is_singular = _is_singular(likelihood, found)

    noise, notes = found.newton.noise, []
    converged = found.newton.converged and is_profiled and noise <= 2 * MAX_NOISE
    converged = converged and not is_singular
    if not converged:
        notes.append(f"The fit has not converged in {journal.runs:,} runs of the filter.")
    if is_singular:
        notes.append("The likelihood rises without limit, as it does on data with no scatter.")
    notes += _notes_on_other_maxima(names, found.log_density, maxima, results)
    notes += _notes_on_parameters(names, found, results)
    notes += likelihood.notes_on_filter(found.values, noise)
    for note in notes:
        warnings.warn(note, FilterWarning, stacklevel=2)
    return Fit(
        likelihood.named(found.values),
        likelihood.named(each.std for each in results),
        {name: each.interval for name, each in zip(names, results, strict=True)},
        found.log_density,
        likelihood.model(found.values),
        converged,
        notes,
    )


def _global_maximum(
    objective: Objective,
    found: LocalMaximum,
    first: Array,
    bounds: Array,
    starts: int,
    rng: np.random.Generator,
) -> tuple[LocalMaximum, list[Evaluation]]:
    """The highest maximum that a multistart finds, and all those that it met.

    A tie goes to the nearest to `first`. A singularity is passed over: a mixture has one at every
    measurement, where a variance goes to zero.
    """
    widths = np.diff(bounds)[:, 0]
    sizes = np.fmax(abs(first), abs(found.values)) + np.linalg.norm(found.factor, axis=1)
    centre = np.where(np.isfinite(widths), first, np.clip(0, *bounds.T))
    quantiles = truncated_cauchy(centre, np.where(np.isfinite(widths), widths, sizes), bounds)
    search = Multistart(objective, bounds, quantiles, rng)
    search.search_around(found, starts - 1)
    for _ in range(MAX_RESTARTS):
        tied = max(each.log_density for each in search.maxima) - search.margin
        if found.log_density >= tied:
            break
        distances = [
            np.linalg.norm((values - first) / sizes) if log_density >= tied else math.inf
            for log_density, values in search.maxima
        ]
        nearest = search.maxima.pop(distances.index(min(distances)))
        other = maximise(objective, nearest.values, bounds, rng)
        if other.log_density > found.log_density and not _is_singular(objective.log_density, other):
            found = other
            search.search_around(found, starts - 1)
    return found, search.maxima


def _profile(
    objective: Objective, found: LocalMaximum, bounds: Array, rng: np.random.Generator
) -> tuple[LocalMaximum, list[Uncertainty], bool]:
    """Profiles the maximum, and moves it if that meets higher values.

    Returns the maximum, its uncertainties, and whether the profiling converged.
    """
    for restarts_left in reversed(range(MAX_RESTARTS)):
        region = profile_region(objective, found, rng)
        profiles = profile_likelihood(found, region)
        best = region.objective.best if region else Evaluation(-math.inf, found.values)
        met_higher = best.log_density >= found.log_density + 0.01 + 5 * found.newton.noise
        if not (met_higher and restarts_left):
            break
        found = maximise(objective, best.values, bounds, rng)
    converged = not met_higher and all(each.converged or each.is_flat for each in profiles)
    return found, uncertainties(found, profiles, bounds), converged


def _is_singular(function: LogDensity, found: LocalMaximum) -> bool:
    """Whether only floating point ended the ascent.

    Either the numbers have grown until they overflow, or a parameter's last digits matter on both
    sides of its value.
    """
    values, lowest = found.values, found.log_density - 1 - 10 * found.newton.noise
    if max(*abs(values), found.log_density) > NEAR_OVERFLOW:
        return True
    for nudge in np.diag(16 * np.spacing(values)):
        sides = [function(np.clip(values + side * nudge, *found.bounds.T)) for side in (1, -1)]
        if -math.inf < max(sides) < lowest:
            return True
    return False


def _notes_on_other_maxima(
    names: Sequence[str], highest: float, maxima: list[Evaluation], results: list[Uncertainty]
) -> list[str]:
    """A sentence for each other maximum that is nearly as high, and outside the intervals."""
    low, high = np.transpose([each.interval for each in results])
    is_identified, notes = np.isfinite([each.std for each in results]), []
    for log_density, values in sorted(maxima, key=lambda each: -each.log_density):
        is_outside = (values < low) | (values > high)
        if log_density > highest - NOTED_DEPTH and is_outside[is_identified].any():
            place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(names, values, strict=True))
            notes.append(
                f"There is another peak, with a log-likelihood of {log_density:.2f} against "
                f"{highest:.2f}, near {place}. The intervals leave it out."
            )
    return notes[:MAX_NOTED]


def _notes_on_parameters(
    names: Sequence[str], found: LocalMaximum, results: list[Uncertainty]
) -> Iterator[str]:
    for name, result in zip(names, results, strict=True):
        if result.remark:
            yield f"{name} {result.remark}."
    is_correlated = np.triu(found.newton.correlations) > HIGH_CORRELATION
    for pair in np.flatnonzero(found.free)[np.argwhere(is_correlated)]:
        if all(math.isfinite(results[i].std) and not found.is_on_boundary[i] for i in pair):
            yield f"{format_list([names[i] for i in pair])} are hard to tell apart in these data."


def _trial_starts(first: Array, bounds: Array) -> Iterator[Array]:
    """The start, and then ever more distant values in case the model fails there."""
    yield first
    rng, (low, high) = np.random.default_rng(0), bounds.T
    for decades in np.geomspace(0.1, 4, 30):
        moved = np.where(first, first, 1.0) * 10 ** (decades * rng.standard_normal(len(first)))
        with np.errstate(invalid="ignore"):
            within = low + (high - low) * rng.random(len(first))
        moved *= rng.choice([1, -1], len(first), p=[0.8, 0.2])
        yield np.clip(np.where(np.isfinite(within), within, moved), low, high)


def _checked_start(start: Mapping[str, float] | None, bounds: Bounds) -> tuple[Array, Array]:
    """The start (n,) and the bounds (n, 2) as arrays."""
    if not (isinstance(start, Mapping) and start):
        raise InputError('`start` must name the parameters, as in start={"q": 1.0, "r": 1.0}')
    if not isinstance(bounds, Mapping):
        raise InputError('`bounds` must be a dict, as in bounds={"q": (0, None)}')
    for name in bounds.keys() - start.keys():
        raise InputError(f"`bounds` has {name!r}, which is not in `start`: {list(start)}")
    limits: list[tuple[float, float]] = []
    for name, value in start.items():
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"the start of {name} must be one finite number, not {value!r}")
        try:
            low, high = bounds.get(name, (None, None))
            low = -math.inf if low is None else float(low)
            high = math.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise InputError(f"the bounds of {name} must be (low, high), not {bounds[name]!r}")
        if not low <= float(value) <= high:
            raise InputError(f"{name} starts at {value}, outside its bounds {bounds[name]}")
        limits.append((low, high))
    return np.array(list(start.values()), float), np.array(limits)
