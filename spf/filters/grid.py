"""The point-mass filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spf.angles import wrap_rows
from spf.arrays import Array
from spf.belief import Belief
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian, standard_log_density
from spf.densities.lattice import Lattice, integrate
from spf.densities.mixtures import KernelSum
from spf.errors import InputError
from spf.filters.base import Filter, Generator
from spf.filters.needs import ADDITIVE_PROCESS_NOISE, FEW_STATES, Need
from spf.measurement import Measurement
from spf.model import Model
from spf.protocols import Noise
from spf.transition import Transition

MOST_NODES = 2_000_000
MOST_KERNEL_NODES = 100_000
MOST_DOUBT = 1e-4
BLUR = 0.5  # the least variance of a kernel, in squared node spacings


@dataclass(frozen=True)
class History:
    """All that happened since the last process noise, over the lattice's coordinates."""

    chart: Noise
    kernels: KernelSum | None = None  # the prior, if it is not the chart itself
    doubted: KernelSum | None = None  # the part of `kernels` whose past has touched a rim
    events: tuple[Transition | Measurement, ...] = ()

    def then(self, event: Transition | Measurement) -> "History":
        return replace(self, events=(*self.events, event))

    def states(self, nodes: Array) -> Array:
        return self._walk(nodes, lambda measurement, states: 0.0)[0]

    def log_density(self, nodes: Array) -> Array:
        if self.kernels is None:
            log_prior = standard_log_density(nodes)
        else:
            volume = self.chart.gaussian.log_volume
            log_prior = self.kernels.log_density(self.chart.from_normal(nodes)) + volume
        return log_prior + self._walk(nodes, Measurement.log_likelihood)[1]

    def _walk(
        self, nodes: Array, score: Callable[[Measurement, Array], Array | float]
    ) -> tuple[Array, Array]:
        states, total = self.chart.from_normal(nodes), np.zeros(nodes.shape[1])
        for event in self.events:
            if isinstance(event, Measurement):
                total += score(event, states)
            else:
                states = event.with_mean_noise(states)
        return states, total


@dataclass(frozen=True)
class Tabulation:
    """A history, integrated. `cloud` holds the present state of each node."""

    history: History
    lattice: Lattice
    cloud: Cloud

    @property
    def log_evidence(self) -> float:
        return self.cloud.log_evidence + float(np.log(self.cloud.count))

    @cached_property
    def doubts(self) -> Array:
        """For each node, the chance that its past lies on a rim, beyond which mass was cut off."""
        kernels, doubted = self.history.kernels, self.history.doubted
        if kernels is None or doubted is None:
            return np.zeros(self.cloud.count)
        points = self.history.chart.from_normal(self.lattice.nodes)
        share = doubted.centres.log_evidence
        return np.nan_to_num(
            np.exp(share + doubted.log_density(points) - kernels.log_density(points))
        )


@dataclass(frozen=True, kw_only=True)
class Grid(Filter):
    """Point-mass filter on a lattice that follows the posterior, with at least `nodes` nodes.

    It keeps the nodes whose log density is within `depth` of the peak. A step is flagged if the
    data have led out to that rim, or if process noise finer than the lattice had to be widened.
    """

    nodes: int = 200
    depth: int = 25

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth < 20:
            raise InputError("`depth` must be at least 20, or the tails are cut off")

    @property
    def needs(self) -> Sequence[Need]:
        return [FEW_STATES, ADDITIVE_PROCESS_NOISE]

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(
            model.start, model.prior.gaussian, memory=self._tabulate(History(model.prior))
        )

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        table = belief.memory
        if transition is not None:
            history, widened = _move(table, transition)
            table, belief = self._tabulate(history), belief.replace(fallback=widened)
        if measurement is not None:
            errors = measurement.errors_at(table.cloud.points)
            nis = measurement.nis(errors, table.cloud.weights)
            before, table = table.log_evidence, self._tabulate(table.history.then(measurement))
            belief = belief.replace(log_likelihood=table.log_evidence - before, nis=nis)
        flagged = belief.fallback or table.doubts @ table.cloud.weights > MOST_DOUBT
        return belief.replace(density=PointMasses(table.cloud), memory=table, fallback=flagged)

    def _tabulate(self, history: History) -> Tabulation:
        most = MOST_NODES if history.kernels is None else MOST_KERNEL_NODES
        lattice = integrate(history.log_density, history.chart.rank, self.nodes, most, self.depth)
        return Tabulation(
            history, lattice, Cloud(history.states(lattice.nodes), lattice.log_masses)
        )


@dataclass(frozen=True)
class PointMasses:
    """A cloud's moments, without the claim that its nodes are particles."""

    cloud: Cloud

    @property
    def mean(self) -> Array:
        return self.cloud.mean

    @property
    def cov(self) -> Array:
        return self.cloud.cov

    def wrapped(self, angles: tuple[int, ...]) -> "PointMasses":
        return PointMasses(self.cloud.wrapped(angles))


def _move(table: Tabulation, transition: Transition) -> tuple[History, bool]:
    """The history after a move, and whether its noise had to be widened."""
    noise = transition.noise
    if noise.rank == 0:
        return table.history.then(transition), False
    moved = transition.function(table.cloud.points)
    centres = table.cloud.moved(moved).wrapped(transition.angles)
    neighbours = [
        transition.function(table.history.states(table.lattice.nodes + shift[:, None]))
        for shift in np.diag(table.lattice.spacing)
    ]
    gaps = [np.nan_to_num(wrap_rows(n - moved, transition.angles)) for n in neighbours]
    blur = [gap * np.sqrt(BLUR * centres.weights) for gap in gaps]
    kernels = KernelSum(centres, noise)
    too_fine = not transition.has_density or (
        sum(np.square(noise.gaussian.whitener @ part).sum() for part in blur) > 1
    )
    if too_fine:
        kernels = _widened(kernels, blur)
    doubts = np.where(table.lattice.rim, 1.0, np.maximum(table.doubts, 1e-100))
    doubted = KernelSum(kernels.centres.reweighted(np.log(doubts)), kernels.kernel)
    return History(kernels.gaussian, kernels, doubted), too_fine


def _widened(kernels: KernelSum, blur: list[Array]) -> KernelSum:
    """Move a little of the centres' spread into the kernel."""
    centres, noise = kernels.centres, kernels.kernel.gaussian
    spread = centres.gaussian
    share = min(1.0, sum(np.square(spread.whitener @ part).sum() for part in blur))
    points = spread.mean[:, None] + np.sqrt(1 - share) * (centres.points - spread.mean[:, None])
    kernel = Gaussian.from_deviations(noise.mean, noise.factor, np.sqrt(share) * spread.factor)
    return KernelSum(centres.moved(points), kernel)
