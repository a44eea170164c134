"""Maximum likelihood."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import FilterWarning, InputError
from spf.base.reprs import to_spread
from spf.filters.base import Filter
from spf.filters.spfx.filter import SPFX
from spf.fitting import findings
from spf.fitting.journal import Journal
from spf.fitting.likelihood import LOUD, Evidence, check_count
from spf.fitting.multistart import MOST_STARTS, STARTS, Multistart, Point, cauchy
from spf.fitting.objective import Objective
from spf.fitting.peak import Peak, peak
from spf.fitting.profile import profiles, region_of
from spf.fitting.search import Height
from spf.models.model import Model

ASCENTS = 3  # the search around a peak, or for its intervals, may come upon higher ground


@dataclass(frozen=True)
class Fit:
    """What `fit` returns. The first three are dicts by name.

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
            std, (low, high) = self.std[name], self.intervals[name]
            middle, lower, upper = (to_spread(number, std, value) for number in (value, low, high))
            lines.append(
                f"{name:<{width}} = {middle} ± {to_spread(std, std, value)}, "
                f"95 % from {lower} to {upper}"
            )
        return "\n".join([*lines, f"Log-likelihood: {self.log_likelihood:.4f}", *self.notes])


def fit(
    build: Callable[..., Model],
    observations: ArrayLike,
    times: ArrayLike | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    filter: Filter | None = None,
    rng: int | np.random.Generator | None = None,
    *,
    starts: int = STARTS,
) -> Fit:
    """The parameters of `build(**parameters)` that make the observations most likely.

    `observations` (steps, m) and `times` (steps,) are as in `Filter.run`.
    `start` names them, with a first guess each. `bounds` gives (low, high) for any, with None for
    no limit. `filter` gives the likelihood, and is SPF-X by default. The search climbs from
    `start` and from `starts` − 1 other points. Each note is also a warning.
    """
    first, limits = _checked(start, bounds or {})
    check_count("starts", starts, 1, MOST_STARTS)
    rng, filter = np.random.default_rng(rng), SPFX(particles=32) if filter is None else filter
    journal = Journal(len(first), int(rng.integers(2**63)))
    evidence = Evidence(build, tuple(start or ()), observations, times, filter, journal)
    _, first = evidence.first_working(_around(first, limits))
    objective = Objective(evidence, evidence.noise, evidence.builds)
    found, others = peak(objective, first, limits, rng), list[Point]()
    if is_spike := _is_a_spike(evidence, found):  # then there is no top to search around
        results, is_settled = findings.findings(found, profiles(found, None), limits), False
    else:
        found, others = _highest(objective, found, first, limits, starts, rng)
        found, results, is_settled = _profiled(objective, found, limits, rng)
    values, top, noise = found.values, found.height, found.summit.noise
    notes = [
        *findings.rivals(evidence.names, top, others, results),
        *findings.notes(evidence.names, found, results),
        *evidence.doubts(values, noise),
    ]
    converged = found.summit.is_reached and is_settled and noise <= 2 * LOUD
    if is_spike or _is_a_spike(evidence, found):
        converged = False
        notes.insert(0, "The likelihood rises without limit, as it does on data with no scatter.")
    if not converged:
        notes.insert(0, f"The fit has not converged in {journal.runs:,} runs of the filter.")
    for note in notes:
        warnings.warn(note, FilterWarning, stacklevel=2)
    return Fit(
        evidence.named(values),
        evidence.named(each.std for each in results),
        {name: each.interval for name, each in zip(evidence.names, results, strict=True)},
        top,
        evidence.model(values),
        converged,
        notes,
    )


def _highest(
    objective: Objective,
    found: Peak,
    first: Array,
    limits: Array,
    starts: int,
    rng: np.random.Generator,
) -> tuple[Peak, list[Point]]:
    """The highest peak, and the tops of all the hills. A tie goes to the nearest to `first`.

    A spike is passed over: a mixture has one at every reading, where a variance goes to zero.
    """
    widths = np.diff(limits)[:, 0]
    sizes = np.fmax(abs(first), abs(found.values)) + np.linalg.norm(found.factor, axis=1)
    centre = np.where(np.isfinite(widths), first, np.clip(0, *limits.T))
    wide = cauchy(centre, np.where(np.isfinite(widths), widths, sizes), limits)
    search = Multistart(objective, limits, wide, rng)
    search.around(found, starts - 1)
    for _ in range(ASCENTS):
        if found.height >= (level := max(top.height for top in search.tops) - search.margin):
            break
        distances = [
            np.linalg.norm((top.values - first) / sizes) if top.height >= level else math.inf
            for top in search.tops
        ]
        higher = peak(
            objective, search.tops.pop(distances.index(min(distances))).values, limits, rng
        )
        if higher.height > found.height and not _is_a_spike(objective.height, higher):
            search.around(found := higher, starts - 1)
    return found, search.tops


def _profiled(
    objective: Objective, found: Peak, limits: Array, rng: np.random.Generator
) -> tuple[Peak, list[findings.Finding], bool]:
    """The peak, what its profiles say, and whether they ended and met no higher ground."""
    for left in reversed(range(ASCENTS)):
        each = profiles(found, region := region_of(objective, found, rng))
        level = found.height + 0.01 + 5 * found.summit.noise
        is_highest = region is None or region.function.highest < level
        if region is None or is_highest or not left:
            break
        found = peak(objective, region.function.best, limits, rng)
    is_ended = all(profile.is_reached or profile.is_level for profile in each)
    return found, findings.findings(found, each, limits), is_highest and is_ended


def _is_a_spike(function: Height, found: Peak) -> bool:
    """Whether only rounding ended the climb: a parameter's last digits matter, on both sides."""
    values, lowest = found.values, found.height - 1 - 10 * found.summit.noise
    for nudge in np.diag(16 * np.spacing(values)):
        sides = [function(np.clip(values + side * nudge, *found.bounds.T)) for side in (1, -1)]
        if -math.inf < max(sides) < lowest:
            return True
    return False


def _around(first: Array, limits: Array) -> Iterator[Array]:
    """The start, and then other values in case the model fails there."""
    yield first
    rng, (low, high) = np.random.default_rng(0), limits.T
    for decades in np.geomspace(0.1, 4, 30):
        moved = np.where(first, first, 1.0) * 10 ** (decades * rng.standard_normal(len(first)))
        with np.errstate(invalid="ignore"):
            within = low + (high - low) * rng.random(len(first))
        moved *= rng.choice([1, -1], len(first), p=[0.8, 0.2])
        yield np.clip(np.where(np.isfinite(within), within, moved), low, high)


def _checked(start: Any, bounds: Any) -> tuple[Array, Array]:
    if not (isinstance(start, Mapping) and start):
        raise InputError('`start` must name the parameters, as in start={"q": 1.0, "r": 1.0}')
    if not isinstance(bounds, Mapping):
        raise InputError('`bounds` must be a dict, as in bounds={"q": (0, None)}')
    for name in bounds.keys() - start.keys():
        raise InputError(f"`bounds` has {name!r}, which is not in `start`: {list(start)}")
    limits = []
    for name, value in start.items():
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"the start of {name} must be one finite number, not {value!r}")
        try:
            low, high = bounds.get(name, (None, None))
            low, high = (
                -math.inf if low is None else float(low),
                math.inf if high is None else float(high),
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise InputError(f"the bounds of {name} must be (low, high), not {bounds[name]!r}")
        if not low <= float(value) <= high:
            raise InputError(f"{name} starts at {value}, outside its bounds {bounds[name]}")
        limits.append((low, high))
    return np.array(list(start.values()), float), np.array(limits)
