"""Monte Carlo prediction, directly or through the dynamics' Taylor map."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown, NotApplicable
from spf.distributions.cloud import Cloud
from spf.distributions.convolution import Convolution
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.normal_draws import independent_normals, moment_matched
from spf.distributions.protocols import Noise
from spf.estimation.kalman import predict_linearized
from spf.models.transition import Transition
from spf.numerics.linalg import product
from spf.numerics.taylor_map import MAX_TERMS, count_terms

Resampling = Literal["gaussian", "systematic", "stratified", "multinomial", "residual"]
Propagation = Literal["auto", "taylor", "direct"]

MAP_TOLERANCE = 0.1  # in standard deviations of the prediction
MAP_CHECKS = 8  # the particles that are also moved directly
PARTICLES_PER_TERM = 70  # integrating one term of a map costs as much as this many particles


@dataclass
class Predictor:
    """Predicts a density by moving `count` draws of it. The settings are those of `SPF2`.

    Each prediction comes with a flag. It is true if the Taylor map had to be given up, or if a
    smooth density now stands for a state that holds whole numbers.
    """

    count: int
    resampling: Resampling = "gaussian"
    match_moments: bool = True
    propagation: Propagation = "direct"
    order: int = 3
    check_map: bool = True

    def gaussian(
        self, density: Cloud | Noise, transition: Transition, rng: np.random.Generator
    ) -> tuple[Gaussian, bool]:
        """The Gaussian with the mean and covariance of the moved draws."""
        transition = transition.over(density)
        if transition.is_simulated:
            cloud, is_flagged = self._simulate(density, transition, rng)
            return cloud.gaussian, is_flagged
        if transition.is_linear and self.match_moments and self.resampling == "gaussian":
            return predict_linearized(density.gaussian, transition), False  # the same moments
        moved, is_flagged = self.move(*self._draw(density, transition.noise, rng), transition)
        return transition.space.centred(Cloud(moved)).gaussian, is_flagged

    def mixture(
        self, density: Cloud | Noise, transition: Transition, rng: np.random.Generator
    ) -> tuple[Convolution | Gaussian, bool]:
        """The density Σ wᵢ p(x | xᵢ) over the particles, or a kernel estimate of simulated ones."""
        transition = transition.over(density)
        if transition.is_simulated:
            cloud, is_flagged = self._simulate(density, transition, rng)
            estimate = GaussianMixture.kernel_estimate(cloud)
            return Convolution(estimate.centres, estimate.kernel).thinned(rng), is_flagged
        if not transition.has_density:
            raise NotApplicable("the mixture prior needs additive process noise of full rank")
        is_linear_gaussian = transition.is_linear and isinstance(transition.noise, Gaussian)
        if is_linear_gaussian and isinstance(density, Gaussian):
            return predict_linearized(density, transition), False  # the limit of endless particles
        cloud = density if isinstance(density, Cloud) else Cloud(density.sample(self.count, rng))
        centres, is_flagged = self.move(cloud.points, np.zeros_like(cloud.points), transition)
        moved = transition.space.centred(cloud.moved(centres))
        return Convolution(moved, transition.noise).thinned(rng), is_flagged

    def _simulate(
        self, density: Cloud | Noise, transition: Transition, rng: np.random.Generator
    ) -> tuple[Cloud, bool]:
        states, _ = self._draw(density, Gaussian.standard(0), rng)
        moved = transition.space.centred(Cloud(transition.sample(states, rng)))
        return moved, self.propagation == "taylor" or bool(moved.is_integer_valued.any())

    def _draw(
        self, density: Cloud | Noise, noise: Noise, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Equally weighted states, and process noise for each."""
        if isinstance(density, Cloud):
            if self.resampling != "gaussian":
                states = density.sample(self.count, rng, self.resampling)
                return states, noise.from_normal(self._normals(noise.rank, rng))
            density = density.gaussian
        normals = self._normals(density.rank + noise.rank, rng)
        states = density.from_normal(normals[: density.rank])
        return states, noise.from_normal(normals[density.rank :])

    def _normals(self, size: int, rng: np.random.Generator) -> Array:
        normals = independent_normals(size, self.count, rng)
        return moment_matched(normals) if self.match_moments else normals

    def move(self, states: Array, noise: Array, transition: Transition) -> tuple[Array, bool]:
        """The moved states, and whether the Taylor map had to be given up."""
        if not self._uses_map(states, transition):
            return transition(states, noise), False
        inputs = states if transition.additive else np.vstack([states, noise])
        with suppress(Breakdown):
            images = transition.function.expand(inputs.mean(axis=1), self.order)(inputs)
            moved = images + noise if transition.additive else images
            if not self.check_map or _map_agrees(moved, states, noise, transition):
                return moved, False
        return transition(states, noise), True

    def _uses_map(self, states: Array, transition: Transition) -> bool:
        if self.propagation != "auto":
            return self.propagation == "taylor"
        terms = count_terms(len(states), self.order)
        is_cheaper = terms <= min(MAX_TERMS, states.shape[1] / PARTICLES_PER_TERM)
        return transition.function.is_costly and is_cheaper


def _map_agrees(moved: Array, states: Array, noise: Array, transition: Transition) -> bool:
    """Whether a few particles, moved directly, land where the map put them."""
    few = slice(None, None, max(1, states.shape[1] // MAP_CHECKS))
    errors = transition.space.minus(transition(states[:, few], noise[:, few]), moved[:, few])
    whitened = product(Cloud(moved).gaussian.whitener, errors)
    return bool(squared_norms(whitened).max() <= MAP_TOLERANCE**2)
