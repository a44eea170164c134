"""SPF-1 and SPF-2, and the likelihood filter, which is scouting with no regard for the prior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown, InputError
from spf.base.flags import Flag
from spf.base.lazy import cached_property
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.estimation.belief import Belief
from spf.estimation.gauss_newton import posterior_mode
from spf.estimation.linearization import Linear, additive_over, condition
from spf.estimation.prediction import Predictor, Propagation, Resampling
from spf.estimation.proposals import Prior, fit_by_em, importance_sample, weigh_prior
from spf.filters.base import Generator
from spf.filters.importance import Importance
from spf.filters.needs import (
    ADDITIVE_SENSOR_NOISE,
    DYNAMICS_MAP,
    EQUATIONS,
    SENSOR,
    SENSOR_MAP,
    TRANSITION_DENSITY,
    Need,
)
from spf.filters.presentation import ARULAMPALAM_2002, BLUE, OLIVE, SERVADIO_2024, SKY, Presentation
from spf.filters.scout.branches import Branch, scout_branches
from spf.filters.scout.inverse import SensorInverse
from spf.jit import Buffer, empty, kernel, span
from spf.jit.matrices import add_multiple, multiply
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.linalg import product
from spf.numerics.taylor_map import check_size

EVEN_SHARE = 0.2  # of the particles, spread evenly over the branches whatever the prior says


@dataclass(frozen=True, kw_only=True)
class _Scouting(Importance):
    """The settings are described in docs/method.md."""

    prediction_particles: int | None = None
    scouts: int = 100
    order: int = 3
    prediction_order: int = 3
    fictitious: Literal["conditional", "marginal"] = "conditional"
    fuse: bool = True
    likelihood: Literal["exact", "polynomial"] = "exact"
    prior: Literal["gaussian", "mixture"] = "gaussian"
    branches: bool = False
    switch: bool = False
    propagation: Propagation = "auto"
    check_map: bool = True
    match_moments: bool = True
    resampling: Resampling = "gaussian"

    _boxed: ClassVar[bool] = False

    @property
    def needs(self) -> Sequence[Need]:
        wanted = {
            SENSOR: True,
            SENSOR_MAP: self.order > 1,
            ADDITIVE_SENSOR_NOISE: self.likelihood == "polynomial",
            EQUATIONS: self.propagation == "taylor",
            DYNAMICS_MAP: self.propagation == "taylor" and self.prediction_order > 1,
            TRANSITION_DENSITY: self.prior == "mixture",
        }
        return [need for need, is_wanted in wanted.items() if is_wanted]

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        if self.scouts <= model.size:
            raise InputError(f"`scouts` must be more than the {model.size} states, to span them")
        if sensing := model.tracer.checked.get("measure"):  # refuse early where that is known
            check_size(len(sensing.reads), self.order)
        if self.propagation == "taylor" and model.dynamics is not None:
            check_size(model.size, self.prediction_order)
        return super()._first_belief(model, rng)

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        predictor = Predictor(
            self.prediction_particles or self.particles,
            self.resampling,
            self.match_moments,
            self.propagation,
            self.prediction_order,
            self.check_map,
        )
        predict = predictor.mixture if self.prior == "mixture" else predictor.gaussian
        density, is_doubted = predict(belief.density, transition, rng)
        return belief.replace(density=density).flagged(Flag.PREDICTION, is_doubted)

    def _weigh(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        prediction = prior.gaussian
        scouts, branches = self._scout(prediction, additive_over(prediction, measurement), rng)
        if self.switch and np.linalg.norm(scouts.cov) >= np.linalg.norm(prediction.cov):
            cloud = weigh_prior(prior, measurement.log_likelihood, self.particles, rng)
            return belief.replace(density=cloud)
        parts = [self._fit(branch, prediction) for branch in branches]
        proposal = GaussianMixture.from_parts(scouts.weights, parts)
        log_likelihood = self._log_likelihood(measurement, prediction)
        cloud = importance_sample(proposal, prior, log_likelihood, self.particles, rng, self._boxed)
        return belief.replace(density=cloud, scouted=True)

    def _scout(
        self, prediction: Gaussian, measurement: Measurement, rng: Generator
    ) -> tuple[GaussianMixture, list[Branch]]:
        noise = measurement.noise.sample(self.scouts, rng)
        conditional = self.fictitious == "conditional"
        if self.branches:
            branches = scout_branches(measurement, prediction, noise, self.order, conditional, rng)
            parts = [branch.scouts for branch in branches]
            return GaussianMixture.from_parts(self._shares(parts, prediction), parts), branches
        try:
            inverse = SensorInverse.build(measurement, prediction, prediction.mean, self.order)
        except Breakdown:  # a singular point, such as a range's anchor: try where the posterior is
            mode = prediction.from_normal(posterior_mode(measurement, prediction)[:, None])[:, 0]
            inverse = SensorInverse.build(measurement, prediction, mode, self.order)
        scouts = self._summarize(inverse.scout(measurement, noise, prediction, conditional, rng))
        return scouts, [Branch(part, inverse.jacobian) for part in scouts.parts]

    def _summarize(self, scouts: Array) -> GaussianMixture:
        return GaussianMixture.of(Cloud(scouts).gaussian)

    def _shares(self, parts: list[Gaussian], prediction: Gaussian) -> Array:
        means = np.column_stack([part.mean for part in parts])
        likely = Cloud(means, prediction.log_density(means)).weights
        even_share = EVEN_SHARE if self.fuse else 1.0
        return (1 - even_share) * likely + even_share / len(parts)

    def _fit(self, branch: Branch, prediction: Gaussian) -> Gaussian:
        """A proposal within the prediction's range, from the scouts alone or fused with it."""
        scouts, jacobian = branch
        if self.fuse and jacobian is not None:
            *error, centre, deviations = _as_a_reading(
                jacobian, scouts.mean, scouts.factor, prediction.mean, prediction.factor
            )
            noise = Gaussian.from_deviations(centre, deviations)
            if noise.rank < noise.size:
                raise Breakdown("the scouts have collapsed")
            return condition(prediction, Linear(*error), noise).density
        if prediction.rank == prediction.size:
            return scouts
        within = Gaussian.from_deviations(
            product(prediction.whitener, scouts.mean - prediction.mean),
            product(prediction.whitener, scouts.factor),
        )
        return Gaussian.from_factor(
            prediction.mean + product(prediction.factor, within.mean),
            product(prediction.factor, within.factor),
        )

    def _log_likelihood(
        self, measurement: Measurement, prediction: Gaussian
    ) -> Callable[[Array], Array]:
        if self.likelihood == "exact":
            return measurement.log_likelihood
        reads = measurement.function.reads
        sensor = measurement.function.expand(prediction.mean, self.order, reads)
        return lambda points: measurement.noise.log_density(
            measurement.errors(sensor(points[reads]))
        )

    def _smooth(self, density: Cloud | Prior) -> Prior:
        if self.prior == "mixture" and isinstance(density, Cloud):
            return GaussianMixture.kernel_estimate(density)
        return super()._smooth(density)


@kernel("m n", "n", "n s", "n", "n r")
def _as_a_reading(
    jacobian: Buffer, centre: Buffer, spread: Buffer, mean: Buffer, factor: Buffer
) -> Any:
    """The scouts stand for a linear measurement: H x = H x̂ₛ, with noise H Pₛ Hᵀ.

    Gives the value and slope of its error, and the mean and deviations of its noise.
    """
    (seen, size), rank = jacobian.shape, factor.shape[1]
    value, slope = empty(seen).fill(0.0), empty(seen, rank).fill(0.0)
    deviations = empty(seen, spread.shape[1]).fill(0.0)
    multiply(deviations, jacobian, spread)
    for i in span(seen):
        for k in span(size):
            value[i] = value[i] + jacobian[i, k] * (centre[k] - mean[k])
            add_multiple(slope[i], -jacobian[i, k], factor[k])
    return value, slope, empty(seen).fill(0.0), deviations


@dataclass(frozen=True, kw_only=True)
class SPF1(_Scouting):
    """Scout particle filter that proposes from a uniform box of ±3σ about the scouts."""

    _presentation = Presentation("SPF-1", SKY, "s", "-", SERVADIO_2024)

    _boxed = True


@dataclass(frozen=True, kw_only=True)
class SPF2(_Scouting):
    """Scout particle filter that proposes from a Gaussian fitted to the scouts.

    With `components` above 1, the fit is a Gaussian sum by expectation maximisation.
    """

    _presentation = Presentation("SPF-2", BLUE, "o", "-", SERVADIO_2024)

    components: int = 1

    def _summarize(self, scouts: Array) -> GaussianMixture:
        return fit_by_em(scouts, self.components)


@dataclass(frozen=True, kw_only=True)
class LPF(Importance):
    """Likelihood particle filter: proposes from the likelihood, and weighs by the mixture prior."""

    _presentation = Presentation("LPF", OLIVE, ">", "--", ARULAMPALAM_2002)

    @property
    def needs(self) -> Sequence[Need]:
        return self._scouting.needs

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        return self._scouting.predict(belief, transition, rng)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        return self._scouting.update(belief, measurement, rng).replace(scouted=False)

    @cached_property
    def _scouting(self) -> SPF2:
        return SPF2(particles=self.particles, prior="mixture", branches=True, fuse=False)
