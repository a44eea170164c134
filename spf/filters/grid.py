"""The point-mass filter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.base.flags import Flag
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.convolution import Convolution
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.lattice import Lattice, integrate
from spf.distributions.protocols import Noise
from spf.estimation.belief import Belief
from spf.estimation.spot_check import Witness
from spf.filters.base import Filter, Generator
from spf.filters.needs import ADDITIVE_PROCESS_NOISE, EQUATIONS, FEW_STATES, PRIOR_DENSITY, Need
from spf.filters.presentation import GREY, Presentation
from spf.integrators.sde.quadrature import LocalKernels, diffuse
from spf.models.diffusion import Diffusion
from spf.models.diffusion_paths import Paths
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.angles import wrap_rows
from spf.numerics.elementary import exp, log
from spf.numerics.linalg import product

MOST_NODES = 2_000_000
MOST_KERNEL_NODES = 100_000
MOST_DOUBT = 1e-4
BLUR = 0.5  # the least variance of a kernel, in squared node spacings

Kernels = Convolution | LocalKernels


@dataclass(frozen=True)
class History:
    """All that happened since the last process noise, over the lattice's coordinates."""

    chart: Noise
    kernels: Kernels | Noise | None = None  # the prior, if it is not the chart itself
    doubted: Kernels | None = None  # the part of `kernels` whose past has touched a rim
    events: tuple[Transition | Measurement, ...] = ()

    @classmethod
    def of(cls, prior: Noise) -> "History":
        return cls(prior) if len(prior.alternatives) == 1 else cls(prior.gaussian, prior)

    def then(self, event: Transition | Measurement) -> "History":
        return replace(self, events=(*self.events, event.frozen()))

    def extent(self, depth: float) -> float:
        """How far out the prior's parts lie. A rare one can be far beyond their joint spread."""
        if self.kernels is None or not self.chart.rank:
            return 0.0
        chart, centres, noise = self.chart.gaussian, np.zeros((self.chart.size, 1)), self.kernels
        if isinstance(noise, LocalKernels):
            return 1.2 * float(abs(chart.whiten(noise.centres.points)).max())
        if isinstance(noise, Convolution):
            centres, noise = noise.centres.points[:, noise.centres.weights > 0], noise.noise
        reaches = [
            abs(chart.whiten(centres + part.mean[:, None])).max()
            + np.sqrt(2 * depth)
            * np.linalg.norm(product(chart.whitener, part.gaussian.factor), axis=1).max()
            for _, part in noise.alternatives
        ]
        return float(max(reaches))

    def states(self, nodes: Array) -> Array:
        states = self.chart.from_normal(nodes)
        for event in self.events:
            if isinstance(event, Transition):
                states = event.with_mean_noise(states)
        return states

    def log_density(self, nodes: Array) -> Array:
        """The whole, and then a row for each part of a mixture, which may hide in the whole."""
        states, total, parts = self.chart.from_normal(nodes), np.zeros(nodes.shape[1]), []
        if self.kernels is None:
            log_prior = standard_log_density(nodes)
        else:
            log_prior = (whole := self.kernels.log_density(states)) + self.chart.gaussian.log_volume
            if not isinstance(self.kernels, Kernels):
                parts += [
                    log(w) + p.log_density(states) - whole for w, p in self.kernels.alternatives
                ]
        for event in self.events:
            if isinstance(event, Transition):
                states = event.with_mean_noise(states)
                continue
            total += (whole := event.log_likelihood(states))
            if len(event.alternatives) > 1:
                parts += [log(w) + p.log_likelihood(states) - whole for w, p in event.alternatives]
        return log_prior + total + np.array([np.zeros_like(total), *parts])


@dataclass(frozen=True)
class Tabulation:
    """A history, integrated. `cloud` holds the present state of each node."""

    history: History
    lattice: Lattice
    cloud: Cloud
    witness: Witness | None = None  # if the history calls the user's code

    @property
    def log_evidence(self) -> float:
        return self.cloud.log_evidence + float(log(self.cloud.count))

    @property
    def neighbours(self) -> list[Array]:
        """The present states of the nodes one step along each axis."""
        shifts = np.diag(self.lattice.spacing)
        return [self.history.states(self.lattice.nodes + shift[:, None]) for shift in shifts]

    @cached_property
    def doubts(self) -> Array:
        """For each node, the chance that its past lies on a rim, beyond which mass was cut off."""
        kernels, doubted = self.history.kernels, self.history.doubted
        if kernels is None or doubted is None:
            return np.zeros(self.cloud.count)
        points = self.history.chart.from_normal(self.lattice.nodes)
        share = doubted.centres.log_evidence
        return np.nan_to_num(exp(share + doubted.log_density(points) - kernels.log_density(points)))


@dataclass(frozen=True, kw_only=True)
class Grid(Filter):
    """Point-mass filter on a lattice that follows the posterior, with at least `nodes` nodes.

    It keeps the nodes whose log density is within `depth` of the peak. A step is flagged if the
    data have led out to that rim, or if process noise finer than the lattice had to be widened.
    """

    _presentation = Presentation(
        "Grid",
        GREY,
        "X",
        "--",
        source="R. S. Bucy and K. D. Senne, Digital synthesis of non-linear filters, Automatica "
        "7(3), 1971.",
    )

    nodes: int = 200
    depth: int = 25

    _most_pairs: ClassVar[int] = MOST_NODES**2  # of a node and a kernel

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth < 20:
            raise InputError("`depth` must be at least 20, or the tails are cut off")

    @property
    def needs(self) -> Sequence[Need]:
        return [EQUATIONS, FEW_STATES, ADDITIVE_PROCESS_NOISE, PRIOR_DENSITY]

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return self._showing(Belief(model.start, model.prior), History.of(model.prior))

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        belief = self._recalled(belief)
        table, move = belief.memory, transition.over(belief.memory.cloud)
        if not isinstance(move, Paths):
            history, is_rough = _move(table, move)
        elif len(table.cloud.points) == 1:
            history, is_rough = _diffuse(table, move, self.depth)
        else:
            assert isinstance(transition, Diffusion)
            history, is_rough = _move(table, transition.linearized())[0], True
        return self._showing(belief.flagged(Flag.LATTICE, is_rough), history)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        belief = self._recalled(belief)
        table = belief.memory
        nis = measurement.weigh(table.cloud)[1]
        belief = self._showing(belief, table.history.then(measurement))
        return belief.replace(
            log_likelihood=belief.memory.log_evidence - table.log_evidence, nis=nis
        )

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        belief = super().predict_and_update(belief, transition, measurement, rng)
        is_doubted = product(belief.memory.doubts, belief.memory.cloud.weights) > MOST_DOUBT
        return belief.flagged(Flag.LATTICE, is_doubted)

    def _recalled(self, belief: Belief) -> Belief:
        """Begun anew from a Gaussian, if the density or the user's past code has changed."""
        table = belief.memory
        is_stale = table.witness is not None and not table.witness.agrees(table.history.log_density)
        if isinstance(belief.density, PointMasses) and not is_stale:
            return belief
        gaussian = Gaussian(belief.estimate, belief.covariance)
        return self._showing(belief.flagged(Flag.SHAPE, is_stale), History(gaussian))

    def _showing(self, belief: Belief, history: History) -> Belief:
        most = MOST_NODES
        if history.doubted:
            most = min(MOST_KERNEL_NODES, self._most_pairs // history.doubted.centres.count)
        lattice = integrate(
            history.log_density,
            history.chart.rank,
            self.nodes,
            most,
            self.depth,
            history.extent(self.depth),
        )
        cloud, witness = Cloud(history.states(lattice.nodes), lattice.log_masses), None
        if not all(event.is_recorded for event in history.events):
            witness = Witness.of(history.log_density, cloud.moved(lattice.nodes))
        table = Tabulation(history, lattice, cloud, witness)
        return belief.replace(density=PointMasses(cloud), memory=table)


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
    neighbours = map(transition.function, table.neighbours)
    gaps = [np.nan_to_num(wrap_rows(n - moved, transition.angles)) for n in neighbours]
    blur = [gap * np.sqrt(BLUR * centres.weights) for gap in gaps]
    kernels = Convolution(centres, noise)
    too_fine = not transition.has_density or any(
        sum(np.square(product(kernel.gaussian.whitener, part)).sum() for part in blur) > 1
        for _, kernel in noise.alternatives
    )
    if too_fine:
        kernels = _widened(kernels, blur)
    return _afresh(kernels, np.where(table.lattice.boundary, 1.0, table.doubts)), too_fine


def _diffuse(table: Tabulation, paths: Paths, depth: float) -> tuple[History, bool]:
    gaps = sum((abs(n - table.cloud.points)[0] for n in table.neighbours), np.zeros(1))
    doubts = np.where(table.lattice.boundary, 1.0, table.doubts)
    kernels, doubts, is_rough = diffuse(table.cloud, gaps, doubts, paths.splitting, depth)
    return _afresh(
        replace(kernels, centres=kernels.centres.wrapped(paths.angles)), doubts
    ), is_rough


def _afresh(kernels: Kernels, doubts: Array) -> History:
    doubted = kernels.centres.reweighted(log(np.maximum(doubts, 1e-100)))
    return History(kernels.gaussian, kernels, replace(kernels, centres=doubted))


def _widened(kernels: Convolution, blur: list[Array]) -> Convolution:
    """Move a little of the centres' spread into the kernel."""
    centres, noise = kernels.centres, kernels.noise.gaussian
    spread = centres.gaussian
    share = min(1.0, sum(np.square(product(spread.whitener, part)).sum() for part in blur))
    points = spread.mean[:, None] + np.sqrt(1 - share) * (centres.points - spread.mean[:, None])
    kernel = Gaussian.from_deviations(noise.mean, noise.factor, np.sqrt(share) * spread.factor)
    return Convolution(centres.moved(points), kernel)
