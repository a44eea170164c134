"""The point-mass filter, which integrates Bayes' rule on an adaptive lattice."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.convolution import Convolution
from spf.distributions.gaussian import Gaussian
from spf.distributions.lattice import integrate
from spf.estimation.belief import Belief
from spf.estimation.spot_check import SpotCheck
from spf.filters.base import Filter, Generator
from spf.filters.needs import ADDITIVE_PROCESS_NOISE, EQUATIONS, FEW_STATES, PRIOR_DENSITY
from spf.filters.presentation import GREY, Presentation
from spf.filters.tabulation import PointMasses, Tabulation, UnnormalizedPosterior
from spf.integrators.sde.quadrature import propagate_by_quadrature
from spf.models.diffusion import Diffusion
from spf.models.diffusion_paths import DiffusionPaths
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.linalg import product

MAX_NODES = 2_000_000
MAX_CONVOLVED_NODES = 100_000  # after process noise, when each node sums over all the last ones
MAX_BOUNDARY_MASS = 1e-4  # the posterior mass that may have come through a lattice's boundary
MIN_NOISE_VARIANCE = 0.5  # in squared node spacings, for the predicted density to be smooth


@dataclass(frozen=True, kw_only=True)
class Grid(Filter):
    """Point-mass filter (Bucy and Senne, 1971), on a lattice that follows the posterior.

    It does the integrals of the Bayesian recursion by quadrature, over nodes xⱼ with masses wⱼ:

        predict    p(x) = Σ wⱼ p(x | xⱼ)
        update     wᵢ ∝ p(y | xᵢ) p(xᵢ)

    Each stage lays a new lattice, which is refined until the log density is smooth from cell to
    cell. It serves as a reference for up to 2 states, or 4 without process noise. A step is flagged
    if the data have led out to the lattice's boundary, or if process noise that was finer than the
    lattice had to be widened.

    - `nodes`: the least number of nodes.
    - `depth`: it keeps the nodes whose log density is within this of the peak. The least is 20.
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

    _most_pairs: ClassVar[int] = MAX_NODES**2  # of a new node and an old one, in a prediction

    needs = (EQUATIONS, FEW_STATES, ADDITIVE_PROCESS_NOISE, PRIOR_DENSITY)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.depth < 20:
            raise InputError("`depth` must be at least 20, or the tails are cut off")

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return self._tabulate(
            Belief(model.start, model.prior), UnnormalizedPosterior.of(model.prior)
        )

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        belief = self._with_valid_table(belief)
        table, move = belief.memory, transition.over(belief.memory.cloud)
        if not isinstance(move, DiffusionPaths):
            posterior, is_coarse = _convolve(table, move)
        elif len(table.cloud.points) == 1:
            posterior, is_coarse = _diffuse(table, move, self.depth)
        else:  # a nonlinear diffusion in several states can only be linearised
            assert isinstance(transition, Diffusion)
            posterior, is_coarse = _convolve(table, transition.linearized())[0], True
        return self._tabulate(belief.flagged(Flag.LATTICE, is_coarse), posterior)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        belief = self._with_valid_table(belief)
        before = belief.memory
        _, nis = measurement.weigh(before.cloud)
        belief = self._tabulate(belief, before.posterior.then(measurement))
        log_likelihood = belief.memory.log_evidence - before.log_evidence
        return belief.replace(log_likelihood=log_likelihood, nis=nis)

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        belief = super().predict_and_update(belief, transition, measurement, rng)
        boundary_mass = product(belief.memory.past_boundary_shares, belief.memory.cloud.weights)
        return belief.flagged(Flag.LATTICE, boundary_mass > MAX_BOUNDARY_MASS)

    def _with_valid_table(self, belief: Belief) -> Belief:
        """Begin anew from the belief's Gaussian, if its density or past functions have changed."""
        table = belief.memory
        check = table.spot_check
        is_stale = check is not None and not check.agrees(table.posterior.log_density)
        if isinstance(belief.density, PointMasses) and not is_stale:
            return belief
        gaussian = Gaussian(belief.estimate, belief.covariance)
        return self._tabulate(belief.flagged(Flag.SHAPE, is_stale), UnnormalizedPosterior(gaussian))

    def _tabulate(self, belief: Belief, posterior: UnnormalizedPosterior) -> Belief:
        """The belief with this posterior on a new lattice, and its `Tabulation` as the memory."""
        most = MAX_NODES
        if posterior.via_boundary:
            most = min(
                MAX_CONVOLVED_NODES, self._most_pairs // posterior.via_boundary.centres.count
            )
        size, extent = posterior.coordinates.rank, posterior.extent(self.depth)
        lattice = integrate(posterior.log_density, size, self.nodes, most, self.depth, extent)
        cloud, check = Cloud(posterior.states(lattice.nodes), lattice.log_masses), None
        if not all(event.is_recorded for event in posterior.events):
            check = SpotCheck.of(posterior.log_density, cloud.moved(lattice.nodes))
        table = Tabulation(posterior, lattice, cloud, check)
        return belief.replace(density=PointMasses(cloud), memory=table)


def _convolve(table: Tabulation, transition: Transition) -> tuple[UnnormalizedPosterior, bool]:
    """The density after a move with additive noise, and whether that noise had to be widened."""
    noise = transition.noise
    if noise.rank == 0:
        return table.posterior.then(transition), False
    moved = transition.function(table.cloud.points)
    centres = transition.space.centred(table.cloud.moved(moved))
    # These deviations give the least covariance of a noise that bridges the moved nodes' gaps.
    least = []
    for neighbours in table.neighbours:
        gaps = np.nan_to_num(transition.space.minus(transition.function(neighbours), moved))
        least.append(gaps * np.sqrt(MIN_NOISE_VARIANCE * centres.weights))
    is_too_fine = not transition.has_density or any(
        _relative_variance(least, part.gaussian) > 1 for _, part in noise.alternatives
    )
    density = (
        _widened(centres, noise.gaussian, least) if is_too_fine else Convolution(centres, noise)
    )
    return UnnormalizedPosterior.predicted(density, table.boundary_shares), is_too_fine


def _widened(centres: Cloud, noise: Gaussian, least: list[Array]) -> Convolution:
    """Move just enough of the centres' spread into the noise, which keeps the total covariance."""
    spread, mean = centres.gaussian, centres.gaussian.mean[:, None]
    share = min(1.0, _relative_variance(least, spread))
    points = mean + np.sqrt(1 - share) * (centres.points - mean)
    wider = Gaussian.from_deviations(noise.mean, noise.factor, np.sqrt(share) * spread.factor)
    return Convolution(centres.moved(points), wider)


def _relative_variance(deviations: list[Array], unit: Gaussian) -> float:
    """The trace of P⁻¹ Σ D Dᵀ over the `deviations` D, for the covariance P of `unit`."""
    return sum(np.square(product(unit.whitener, each)).sum() for each in deviations)


def _diffuse(
    table: Tabulation, paths: DiffusionPaths, depth: float
) -> tuple[UnnormalizedPosterior, bool]:
    """The density after a diffusion of one state, and whether the nodes were too far apart."""
    cloud, shares = table.cloud, table.boundary_shares
    gaps = sum((abs(each - cloud.points)[0] for each in table.neighbours), np.zeros(1))
    density, shares, is_coarse = propagate_by_quadrature(
        cloud, gaps, shares, paths.splitting, depth
    )
    return UnnormalizedPosterior.predicted(paths.space.centred(density), shares), is_coarse
