"""Sorts eight sequences at once inside a kernel, one in each lane."""

from typing import Any

from spf.jit.buffers import Buffer
from spf.jit.elementary import maximum, minimum
from spf.jit.loops import span
from spf.jit.values import as_value


def sort_lanes(keys: Buffer, levels: Any) -> None:
    """Sort 2^`levels` wide keys by Batcher's (1968) bitonic network, which has no branches.

    Two sorted runs are merged by comparing them back to front, and then at half the gap each time.
    """
    for level in span(levels):
        run = as_value(1) << level
        for middle in span(run, keys.shape[0], 2 * run):
            for k in span(run):
                keys[middle - 1 - k], keys[middle + k] = _ordered(
                    keys[middle - 1 - k], keys[middle + k]
                )
            both, odd = keys.after(middle - run).before(2 * run), level - level // 3 * 3
            for done in span(odd):
                _halve(both, run >> (done + 1), times=1)
            for done in span(odd, level, 3):
                _halve(both, run >> (done + 3), times=3)


def _halve(keys: Buffer, last_gap: Any, times: int) -> None:
    """Compare at so many gaps, down to the last, while the keys stay in registers."""
    ways = 1 << times
    for first in span(0, keys.shape[0], ways * last_gap):
        for k in span(first, first + last_gap):
            held = [keys[k + i * last_gap] for i in range(ways)]
            for gap in (1 << power for power in reversed(range(times))):
                for i in (i for i in range(ways) if not i & gap):
                    held[i], held[i + gap] = _ordered(held[i], held[i + gap])
            for i in range(ways):
                keys[k + i * last_gap] = held[i]


def _ordered(a: Any, b: Any) -> tuple[Any, Any]:
    return minimum(a, b), maximum(a, b)
