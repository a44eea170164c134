"""What a peak of the likelihood says of each parameter."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.reprs import listed
from spf.fitting.multistart import Point
from spf.fitting.peak import Peak
from spf.fitting.profile import Profile
from spf.fitting.region import QUANTILE

TANGLED = 0.995  # a correlation that is worth a note
RIVAL = 4.0  # the most that another peak may lie below the highest, to be named
MOST_RIVALS = 3
_UNTOLD = "cannot be told from the data"
_UNREACHED = "may have a wider interval, as the search for its limits did not end"
_EDGE = "the edge of the model's domain"


class Finding(NamedTuple):
    std: float
    interval: tuple[float, float]
    remark: str = ""  # the rest of a sentence that starts with the name


def findings(found: Peak, profiles: list[Profile], given: Array) -> list[Finding]:
    """`given` (n, 2) are the user's bounds."""
    summit, free = found.summit, np.flatnonzero(found.atlas.free).tolist()
    is_smooth = summit.is_reached and not (summit.is_noisy or found.is_at_edge.any())
    results = [
        Finding(math.inf, (*b,), f"{_UNTOLD}, which ignore it") for b in found.bounds.tolist()
    ]
    for k, (i, profile) in enumerate(zip(free, profiles, strict=True)):
        if profile.is_level:
            results[i] = results[i]._replace(remark=f"{_UNTOLD}, as others can offset it")
        else:
            slope = found.atlas.charts[k].slope(summit.point[k])
            std = abs(slope) * float(np.linalg.norm(summit.axes[k, ~summit.level]))
            is_curved = is_smooth and not summit.is_level[k]
            results[i] = _finding(found, i, [*profile.interval], std * is_curved, given[i])
            if not profile.is_reached:
                results[i] = results[i]._replace(remark=_UNREACHED)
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
            where = f"its bound, {bound:g}" if bound in given else _EDGE
            return Finding(reach, (low, high), f"is at {where}: go by its interval")
    if found.is_at_edge[i]:
        return Finding(reach, (low, high), f"is at {_EDGE}: go by its interval")
    return Finding(std or (high - low) / (2 * QUANTILE), (low, high))


def rivals(
    names: Sequence[str], top: float, tops: list[Point], results: list[Finding]
) -> Iterator[str]:
    """A sentence for each of the other peaks that are nearly as high, and outside the intervals."""
    low, high = np.transpose([each.interval for each in results])
    is_told = np.isfinite([each.std for each in results])
    outside = [each for each in tops if ((each.values < low) | (each.values > high))[is_told].any()]
    for height, values in sorted(outside, key=lambda each: -each.height)[:MOST_RIVALS]:
        if height > top - RIVAL:
            place = ", ".join(f"{n} = {v:.4g}" for n, v in zip(names, values, strict=True))
            yield (
                f"There is another peak, with a log-likelihood of {height:.2f} against {top:.2f}, "
                f"near {place}. The intervals leave it out."
            )


def notes(names: Sequence[str], found: Peak, results: list[Finding]) -> Iterator[str]:
    yield from (
        f"{n} {each.remark}." for n, each in zip(names, results, strict=True) if each.remark
    )
    free = np.flatnonzero(found.atlas.free)
    for pair in np.argwhere(np.triu(found.summit.correlations) > TANGLED):
        if all(math.isfinite(results[i].std) and not found.is_at_edge[i] for i in free[pair]):
            yield f"{listed([names[i] for i in free[pair]])} are hard to tell apart in these data."
