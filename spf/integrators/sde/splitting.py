"""Paths of the equation itself, by Strang's splitting: half a flow, a kick, half a flow.

The flows are exact and a kick is of weak order 2, so the error of any mean falls as the square of
the step.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.lazy import cached_property
from spf.integrators.flow import Flow
from spf.integrators.sde.increments import WhiteNoise, survey
from spf.numerics.linalg import product

# Doubling the step may move a path by this share of the noise's spread. The error of the spread
# itself goes as its square, and is then under 1 %.
TOLERANCE = 0.1
BLURRED = 10.0  # the same share, in the fewest steps, up to which kinks are stepped over
NOISELESS = 1e-4  # of a state's size, in place of its spread if the noise does not reach it
FEWEST_STEPS = 4
STEPS_FOR_JUMPS = 256
MOST_STEPS = 16_384
PANEL = 16  # steps over which two paths are compared, before chaos can part them
FIRST_PANELS = 4  # which may show that the rest need not be tried


@dataclass(frozen=True)
class Splitting:
    """The interval of `flow` in `steps`, with a kick in the middle of each.

    The pieces between the `knots` have equally many, so that a short burst is resolved too.
    """

    flow: Flow
    white: WhiteNoise
    steps: int
    rough: bool = False  # whether the flows may step over kinks
    knots: tuple[float, ...] = ()  # by default, the ends of the interval

    @cached_property
    def edges(self) -> list[float]:
        """The times between the steps, with the first and the last."""
        knots = self.knots or (self.flow.start, self.flow.end)
        places = np.arange(self.steps + 1) * (len(knots) - 1) / self.steps
        return np.interp(places, np.arange(len(knots)), knots).tolist()

    @cached_property
    def durations(self) -> list[float]:
        return np.diff(self.edges).tolist()

    def run(self, points: Array, normals: Iterable[Array]) -> Array:
        """`normals` gives (rank, N) for each step."""
        for k, drawn in enumerate(normals):
            flow = self.flows[k]
            points = self.white.kick(flow(points), flow.end, self.durations[k], drawn, k % 2 == 1)
        return self.flows[-1](points)

    def slopes(
        self, points: Array, normals: Iterable[Array]
    ) -> Iterator[tuple[Array, Array, Array]]:
        """After each step, and at the end: the points, and their Jacobians over that step alone."""
        size = len(points)
        for k, drawn in enumerate(normals):
            points, by_flow = self.flows[k].linearize(points)
            points, by_kick = self.white.kick_slopes(
                points, self.flows[k].end, self.durations[k], drawn, k % 2 == 1
            )
            yield points, product(by_kick[..., :size], by_flow), by_kick[..., size:]
        points, by_flow = self.flows[-1].linearize(points)
        yield points, by_flow, by_flow[..., :0]

    def part(self, first: int, count: int, steps: int) -> "Splitting":
        """`count` of the steps from `first` on, cut anew into `steps`."""
        knots = tuple(self.edges[first : first + count + 1])
        return replace(self, flow=self.flow.between(knots[0], knots[-1]), steps=steps, knots=knots)

    @cached_property
    def flows(self) -> list[Flow]:
        kicks = [(start + end) / 2 for start, end in pairwise(self.edges)]
        pairs = zip([self.flow.start, *kicks], [*kicks, self.flow.end], strict=True)
        return [self.flow.between(start, end, self.rough) for start, end in pairs]


def fine_enough(flow: Flow, white: WhiteNoise, pilots: Array) -> Splitting:
    """Halve the step until paths from the `pilots` hardly notice."""
    knots = flow.rate_at.knots
    pieces = max(len(knots) - 1, 1)

    def with_at_least(steps: int, rough: bool = False) -> Splitting:
        return Splitting(flow, white, pieces * math.ceil(steps / pieces), rough, knots)

    splitting = with_at_least(FEWEST_STEPS)
    if white.knots:  # kicks can agree by chance on what changes in time
        jumps = any(map(_jumps, survey(white, pilots, flow.start, flow.end)))
        splitting = with_at_least(STEPS_FOR_JUMPS if jumps else PANEL)
    if not flow.rate_at.first.smooth:  # kinks are costly to resolve, and strong noise blurs them
        is_blurred = _doubling_error(replace(splitting, rough=True), pilots) < BLURRED
        splitting = with_at_least(max(splitting.steps, PANEL), is_blurred)  # few pilots meet kinks
    while 2 * (steps := splitting.steps) <= MOST_STEPS:
        if (error := _doubling_error(splitting, pilots)) <= TOLERANCE:
            return replace(splitting, steps=2 * steps)
        splitting = replace(splitting, steps=steps * (2 if error < 4 * TOLERANCE else 4))
    raise Breakdown(
        f"the diffusion needs over {MOST_STEPS:,} steps in one interval: it is nonlinear, and its "
        "noise drives a fast state, or it switches too often. Put unmeasured times between, or "
        "write a Simulator"
    )


def _jumps(densities: Array) -> bool:
    variances = densities.diagonal(axis1=1, axis2=2)
    return bool((abs(np.diff(variances, axis=0)) > variances.max(axis=0) / 4).any())


def _doubling_error(coarse: Splitting, pilots: Array) -> float:
    """How far paths move when the step is halved, in the spread between paths from one start."""
    rng = np.random.default_rng(0)
    errors, spreads = np.zeros((2, len(pilots)))
    for panel, first in enumerate(range(0, coarse.steps, PANEL), start=1):
        starts, count = np.tile(pilots, 2), min(PANEL, coarse.steps - first)
        normals = rng.standard_normal((2 * count, coarse.white.rank, starts.shape[1]))
        fine = coarse.part(first, count, 2 * count).run(starts, normals)
        rough = coarse.part(first, count, count).run(
            starts, (normals[::2] + normals[1::2]) / 2**0.5
        )
        pilots, twins = np.split(fine, 2, axis=1)
        spread, size = _typical(pilots - twins) / 2**0.5, _typical(fine) + 1e-150
        spread = np.where(spread > 1e-12 * size, spread, NOISELESS * size)
        lost = np.isfinite(fine).all(axis=0) != np.isfinite(rough).all(axis=0)
        errors += (_typical(fine - rough) + lost.mean() * spread) ** 2
        spreads += spread**2
        if panel == FIRST_PANELS and (errors > TOLERANCE**2 * spreads).any():
            break
    return float(np.sqrt(errors / spreads).max())


def _typical(gaps: Array) -> Array:
    """Each row's mean size, where that is finite."""
    finite = np.isfinite(gaps)
    return np.where(finite, abs(gaps), 0).sum(axis=1) / np.maximum(finite.sum(axis=1), 1)
