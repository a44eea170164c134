"""What a peak of the likelihood says of each parameter."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spf.arrays import Array
from spf.fitting.peak import Peak
from spf.fitting.profile import QUANTILE, Profile
from spf.reprs import listed

TANGLED = 0.995  # a correlation that is worth a note
WIDENED = 1.3  # by where another parameter's profile has led
AS_HIGH = 0.25  # a fall in the log-likelihood that is next to none
_UNTOLD = "cannot be told from the data"


class Finding(NamedTuple):
    std: float
    interval: tuple[float, float]
    remark: str = ""  # the rest of a sentence that starts with the name


def findings(profile: Profile, given: Array) -> list[Finding]:
    """`given` (n, 2) are the user's bounds."""
    found, summit = profile.found, profile.summit
    free = np.flatnonzero(found.atlas.free)
    own = np.reshape([profile.interval(k) for k in range(len(free))], (-1, 2))
    met = np.array([each.values[free] for each in profile.sightings])
    intervals = np.c_[np.fmin(own[:, 0], met.min(axis=0)), np.fmax(own[:, 1], met.max(axis=0))]
    is_widened = np.diff(intervals)[:, 0] > WIDENED * np.diff(own)[:, 0]
    is_offset = summit.is_level & (summit.correlations > np.where(summit.is_level, 0.5, 0.9)).any(1)
    for sighting, is_outside in zip(
        profile.sightings, (met < own[:, 0]) | (met > own[:, 1]), strict=True
    ):
        if is_outside.any() and sighting.height > profile.top - AS_HIGH:
            is_offset[is_outside] = is_offset[sighting.sought] = True
    results = [
        Finding(math.inf, (*b,), f"{_UNTOLD}, which ignore it") for b in found.bounds.tolist()
    ]
    for k, i in enumerate(free.tolist()):
        if is_offset[k]:
            results[i] = results[i]._replace(remark=f"{_UNTOLD}, as others can offset it")
        else:
            is_curved = not (summit.is_level[k] or summit.is_noisy or is_widened[k])
            slope = found.atlas.charts[k].slope(summit.point[k])
            std = abs(slope) * float(np.linalg.norm(summit.axes[k, ~summit.level]))
            results[i] = _finding(found, i, intervals[k].tolist(), std * is_curved, given[i])
    return results


def _finding(found: Peak, i: int, interval: list[float], std: float, given: Array) -> Finding:
    """Without a `std` from the curvature, it comes from the interval."""
    (low, high), value = interval, found.values[i]
    reach = max(value - low, high - value) / QUANTILE
    if interval == found.bounds[i].tolist():
        return Finding(math.inf, (low, high), f"{_UNTOLD}: all its values fit")
    if math.isinf(reach):
        side = "upper" if math.isinf(high) else "lower"
        return Finding(math.inf, (low, high), f"{_UNTOLD}, which set it no {side} limit")
    for bound in found.bounds[i]:
        if abs(value - bound) < reach * (0.05 if found.summit.is_noisy else 1e-3):
            where = f"its bound, {bound:g}" if bound in given else "the edge of the model's domain"
            return Finding(reach, (low, high), f"is at {where}: go by its interval")
    return Finding(std or (high - low) / (2 * QUANTILE), (low, high))


def notes(names: Sequence[str], found: Peak, results: list[Finding]) -> Iterator[str]:
    yield from (
        f"{n} {each.remark}." for n, each in zip(names, results, strict=True) if each.remark
    )
    free = np.flatnonzero(found.atlas.free)
    for pair in np.argwhere(np.triu(found.summit.correlations) > TANGLED):
        if all(math.isfinite(results[i].std) for i in free[pair]):
            yield f"{listed([names[i] for i in free[pair]])} are hard to tell apart in these data."
