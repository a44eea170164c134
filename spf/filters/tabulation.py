"""The posterior of the point-mass filter: as a function, and tabulated on a lattice."""

from dataclasses import dataclass, replace

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.convolution import Convolution
from spf.distributions.gaussian import standard_log_density
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.lattice import Lattice
from spf.distributions.protocols import Noise
from spf.estimation.spot_check import SpotCheck
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log
from spf.numerics.functions import Function
from spf.numerics.linalg import product

# The predicted density: a sum of the process noise's densities about the moved nodes.
Convolved = Convolution | GaussianMixture


@dataclass(frozen=True)
class UnnormalizedPosterior:
    """The unnormalised posterior as a function, which a lattice of any fineness can evaluate.

    It is the density of the state just after the last process noise, times the likelihoods of the
    `events` since then: measurements, and moves without noise. Its argument is that state in
    whitened coordinates, in which the lattice is regular.
    """

    coordinates: Noise  # its `from_normal` maps the nodes to states
    prior: Convolved | Noise | None = None  # None if it is the distribution above
    via_boundary: Convolved | None = None  # the prior's part that came through a boundary
    events: tuple[Transition | Measurement, ...] = ()

    @classmethod
    def of(cls, noise: Noise) -> "UnnormalizedPosterior":
        """The posterior before any event, for a model's prior."""
        return cls(noise) if len(noise.alternatives) == 1 else cls(noise.gaussian, noise)

    @classmethod
    def predicted(cls, density: Convolved, boundary_shares: Array) -> "UnnormalizedPosterior":
        """The posterior just after process noise, given each centre's share from a boundary."""
        centres = density.centres.reweighted(log(np.maximum(boundary_shares, 1e-100)))
        return cls(density.gaussian, density, replace(density, centres=centres))

    def then(self, event: Transition | Measurement) -> "UnnormalizedPosterior":
        return replace(self, events=(*self.events, event.frozen()))

    def extent(self, depth: float) -> float:
        """How far out the prior's components reach. A rare one can lie far beyond the others."""
        if self.prior is None or not self.coordinates.rank:
            return 0.0
        whole, noise = self.coordinates.gaussian, self.prior
        centres = np.zeros((whole.size, 1))
        if isinstance(noise, GaussianMixture):
            return 1.2 * float(abs(whole.whiten(noise.centres.points)).max())
        if isinstance(noise, Convolution):
            centres, noise = noise.centres.points[:, noise.centres.weights > 0], noise.noise
        reaches = []
        for _, part in noise.alternatives:
            distance = abs(whole.whiten(centres + part.mean[:, None])).max()
            std = np.linalg.norm(product(whole.whitener, part.gaussian.factor), axis=1).max()
            reaches.append(distance + np.sqrt(2 * depth) * std)
        return float(max(reaches))

    def states(self, nodes: Array) -> Array:
        """The present state of each node, after the moves among the events."""
        states = self.coordinates.from_normal(nodes)
        for event in self.events:
            if isinstance(event, Transition):
                states = event.with_mean_noise(states)
        return states

    def log_density(self, nodes: Array) -> Array:
        """The log density at the nodes, as the first row of an array.

        The other rows hold the terms from each component of a mixed prior or noise. A narrow one
        may hide in the sum, and the lattice must resolve it too.
        """
        states = self.coordinates.from_normal(nodes)
        log_likelihood, parts = np.zeros(nodes.shape[1]), []
        if self.prior is None:
            log_prior = standard_log_density(nodes)
        else:
            whole = self.prior.log_density(states)
            log_prior = whole + self.coordinates.gaussian.log_volume
            if not isinstance(self.prior, Convolved):
                for weight, part in self.prior.alternatives:
                    parts.append(log(weight) + part.log_density(states) - whole)
        for event in self.events:
            if isinstance(event, Transition):
                states = event.with_mean_noise(states)
                continue
            whole = event.log_likelihood(states)
            log_likelihood += whole
            if len(event.alternatives) > 1:
                parts += [log(w) + p.log_likelihood(states) - whole for w, p in event.alternatives]
        return log_prior + log_likelihood + np.array([np.zeros_like(log_likelihood), *parts])


@dataclass(frozen=True)
class Tabulation:
    """A posterior on its lattice. `cloud` holds the present state and the mass of each node."""

    posterior: UnnormalizedPosterior
    lattice: Lattice
    cloud: Cloud
    spot_check: SpotCheck | None = None  # if the posterior calls the user's code

    @property
    def log_evidence(self) -> float:
        return self.cloud.log_evidence + float(log(self.cloud.count))

    @property
    def neighbours(self) -> list[Array]:
        """For each axis, the present states of the nodes one spacing further along it."""
        shifts = np.diag(self.lattice.spacing)
        return [self.posterior.states(self.lattice.nodes + shift[:, None]) for shift in shifts]

    @cached_property
    def past_boundary_shares(self) -> Array:
        """For each node, the share of its mass that came through an earlier lattice's boundary.

        Mass was cut off beyond that boundary, so a node with a large share has too little.
        """
        whole, part = self.posterior.prior, self.posterior.via_boundary
        if whole is None or part is None:
            return np.zeros(self.cloud.count)
        points = self.posterior.coordinates.from_normal(self.lattice.nodes)
        log_part = part.centres.log_evidence + part.log_density(points)
        return np.nan_to_num(exp(log_part - whole.log_density(points)))

    @property
    def boundary_shares(self) -> Array:
        """The `past_boundary_shares`, with 1 for the nodes on this lattice's own boundary."""
        return np.where(self.lattice.boundary, 1.0, self.past_boundary_shares)


@dataclass(frozen=True)
class PointMasses:
    """The grid's density. It is no `Cloud`, as its nodes are not particles, and have no Ψ."""

    cloud: Cloud

    @property
    def mean(self) -> Array:
        return self.cloud.mean

    @property
    def cov(self) -> Array:
        return self.cloud.cov

    def wrapped(self, angles: tuple[int, ...]) -> "PointMasses":
        return PointMasses(self.cloud.wrapped(angles))

    def _image(self, function: Function) -> "PointMasses":
        return PointMasses(self.cloud._image(function))
