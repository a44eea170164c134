"""Sample paths of an Itô equation, by operator splitting, and the choice of its step."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.lazy import cached_property
from spf.integrators.flow import Flow
from spf.integrators.sde.increments import WhiteNoise, densities_over_time
from spf.numerics.linalg import product

# Doubling the step may move a path by this share of the noise's spread. The error of the spread
# itself goes as its square, and is then under 1 %.
TOLERANCE = 0.1
ROUGH_TOLERANCE = 10.0  # if that share is less in the fewest steps, kinks are stepped over
NOISELESS = 1e-4  # of a state's size, in place of its spread if the noise does not reach it
MIN_STEPS = 4
STEPS_FOR_JUMPS = 256
MAX_STEPS = 16_384
PANEL = 16  # steps over which two paths are compared, before chaos can part them
FIRST_PANELS = 4  # which may show that the rest need not be tried


@dataclass(frozen=True)
class Splitting:
    """Strang's splitting (1968) of the interval of `flow` into `steps`.

    A step of length h is half a step of the flow φ, an increment ψ of the noise, and half a step
    more:

        x⁺ = φ(h/2) ∘ ψ(h) ∘ φ(h/2) (x)

    The flows are exact and an increment is of weak order 2, so the error of any mean falls as h².
    The pieces between the `knots` have equally many steps, so that a short burst is resolved too.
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
        """Return the ends of the paths from `points`. `normals` gives (rank, N) for each step."""
        for k, drawn in enumerate(normals):
            flow, duration = self.flows[k], self.durations[k]
            points = self.white.apply_increment(flow(points), flow.end, duration, drawn, k % 2 == 1)
        return self.flows[-1](points)

    def linearize_steps(
        self, points: Array, normals: Iterable[Array]
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the points after each increment and at the end, with their Jacobians.

        Those are with respect to the points that were last yielded, and to the increment's normals.
        """
        size = len(points)
        for k, drawn in enumerate(normals):
            points, by_flow = self.flows[k].linearize(points)
            points, by_increment = self.white.linearize_increment(
                points, self.flows[k].end, self.durations[k], drawn, k % 2 == 1
            )
            yield points, product(by_increment[..., :size], by_flow), by_increment[..., size:]
        points, by_flow = self.flows[-1].linearize(points)
        yield points, by_flow, by_flow[..., :0]

    def part(self, first: int, count: int, steps: int) -> "Splitting":
        """Take `count` of the steps from `first` on, and cut them anew into `steps`."""
        knots = tuple(self.edges[first : first + count + 1])
        return replace(self, flow=self.flow.between(knots[0], knots[-1]), steps=steps, knots=knots)

    @cached_property
    def flows(self) -> list[Flow]:
        """The flows from each increment to the next, with the half steps at the two ends."""
        midpoints = [(start + end) / 2 for start, end in pairwise(self.edges)]
        pairs = zip([self.flow.start, *midpoints], [*midpoints, self.flow.end], strict=True)
        return [self.flow.between(start, end, self.rough) for start, end in pairs]


def choose_splitting(flow: Flow, white: WhiteNoise, test_particles: Array) -> Splitting:
    """Shorten the step until halving it hardly changes the paths of the test particles."""
    knots = flow.rate_at.knots
    pieces = max(len(knots) - 1, 1)

    def with_at_least(steps: int, rough: bool = False) -> Splitting:
        return Splitting(flow, white, pieces * math.ceil(steps / pieces), rough, knots)

    splitting = with_at_least(MIN_STEPS)
    if white.knots:  # two step lengths can agree by chance on a noise that changes in time
        jumps = any(
            map(_has_jump, densities_over_time(white, test_particles, flow.start, flow.end))
        )
        splitting = with_at_least(STEPS_FOR_JUMPS if jumps else PANEL)
    if not flow.rate_at.first.smooth:  # kinks are costly to resolve, and strong noise blurs them
        is_rough = _doubling_error(replace(splitting, rough=True), test_particles) < ROUGH_TOLERANCE
        # More steps from the start, since few test particles meet a kink.
        splitting = with_at_least(max(splitting.steps, PANEL), is_rough)
    while 2 * splitting.steps <= MAX_STEPS:
        steps, error = splitting.steps, _doubling_error(splitting, test_particles)
        if error <= TOLERANCE:
            return replace(splitting, steps=2 * steps)
        splitting = replace(splitting, steps=steps * (2 if error < 4 * TOLERANCE else 4))
    raise Breakdown(
        f"the diffusion needs over {MAX_STEPS:,} steps in one interval: it is nonlinear, and its "
        "noise drives a fast state, or it switches too often. Put unmeasured times between, or "
        "write a Simulator"
    )


def _has_jump(densities: Array) -> bool:
    variances = densities.diagonal(axis1=1, axis2=2)
    return bool((abs(np.diff(variances, axis=0)) > variances.max(axis=0) / 4).any())


def _doubling_error(coarse: Splitting, test_particles: Array) -> float:
    """Measure how far paths move when the step is halved, on the same Brownian motion.

    The unit is the spread between independent paths from one start, and the worst state counts.
    """
    rng = np.random.default_rng(0)
    errors, spreads = np.zeros((2, len(test_particles)))
    for panel, first in enumerate(range(0, coarse.steps, PANEL), start=1):
        starts, count = np.tile(test_particles, 2), min(PANEL, coarse.steps - first)
        normals = rng.standard_normal((2 * count, coarse.white.rank, starts.shape[1]))
        fine = coarse.part(first, count, 2 * count).run(starts, normals)
        summed = (normals[::2] + normals[1::2]) / 2**0.5
        rough = coarse.part(first, count, count).run(starts, summed)
        test_particles, twins = np.split(fine, 2, axis=1)
        spread = _mean_magnitude(test_particles - twins) / 2**0.5
        size = _mean_magnitude(fine) + 1e-150
        spread = np.where(spread > 1e-12 * size, spread, NOISELESS * size)
        lost = np.isfinite(fine).all(axis=0) != np.isfinite(rough).all(axis=0)
        errors += (_mean_magnitude(fine - rough) + lost.mean() * spread) ** 2
        spreads += spread**2
        if panel == FIRST_PANELS and (errors > TOLERANCE**2 * spreads).any():
            break
    return float(np.sqrt(errors / spreads).max())


def _mean_magnitude(gaps: Array) -> Array:
    """Return each row's mean absolute value, over its finite entries."""
    finite = np.isfinite(gaps)
    return np.where(finite, abs(gaps), 0).sum(axis=1) / np.maximum(finite.sum(axis=1), 1)
