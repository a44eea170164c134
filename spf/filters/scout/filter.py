"""The Scout Particle Filters SPF-1 and SPF-2, and the likelihood filter that is built on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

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
from spf.estimation.kalman import with_additive_noise
from spf.estimation.prediction import Predictor, Propagation, Resampling
from spf.estimation.proposals import (
    Prior,
    bootstrap_sample,
    check_span,
    fit_by_em,
    importance_sample,
)
from spf.filters.base import Generator
from spf.filters.importance import ImportanceFilter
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
from spf.filters.scout.branches import scout_branches
from spf.filters.scout.compiled import CompiledSPF2
from spf.filters.scout.inverse_map import InverseMap
from spf.filters.scout.proposal import branch_weights, fit_proposal
from spf.filters.scout.scouts import ScoutGroup, draw_scouts
from spf.filters.scout.splitting.particles import SplitCloud, sample_subdomains, subdomains_of
from spf.filters.scout.splitting.prediction import predict_subdomain
from spf.filters.scout.splitting.subdomains import Limits, coarsen, refine
from spf.filters.scout.splitting.update import Scouting
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.taylor_map import check_size

# Subdomains keep the modes, and each is a Gaussian whose proposal must stand for its posterior.
REPLACED_BY_SPLITTING = (
    *("prior", "branches", "components", "switch"),
    *("fuse", "likelihood", "resampling", "match_moments"),
)


@dataclass(frozen=True, kw_only=True)
class _ScoutFilter(ImportanceFilter):
    """The step that `SPF1` and `SPF2` share. `SPF2` describes the method and the settings."""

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
    splitting: bool = False
    tolerance: float = 0.2
    subdomains: int = 32

    _boxed: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in REPLACED_BY_SPLITTING if self.splitting else ():
            if (value := getattr(self, name, None)) != (default := getattr(type(self), name, None)):
                raise InputError(f"with `splitting`, `{name}` must be {default!r}, not {value!r}")

    @property
    def needs(self) -> Sequence[Need]:
        wanted = {
            SENSOR: True,
            SENSOR_MAP: self.order > 1,
            ADDITIVE_SENSOR_NOISE: self.likelihood == "polynomial",
            EQUATIONS: self.propagation == "taylor" or self.splitting,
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
        if self.splitting:
            expand = partial(predict_subdomain, predictor, transition, rng)
            mixture, flags = refine(subdomains_of(belief.density), expand, self._limits)
            flags |= Flag.PREDICTION.when(getattr(belief.density, "has_atoms", False))
            return belief.replace(density=transition.space.centred(mixture)).flagged(flags)
        predict = predictor.mixture if self.prior == "mixture" else predictor.gaussian
        density, is_flagged = predict(belief.density, transition, rng)
        return belief.replace(density=density).flagged(Flag.PREDICTION, is_flagged)

    def _sample(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        if self.splitting:
            return self._sample_subdomains(belief, prior, measurement, rng)
        prediction = prior.gaussian
        scouts, groups = self._scout(prediction, with_additive_noise(prediction, measurement), rng)
        if self.switch and np.linalg.norm(scouts.cov) >= np.linalg.norm(prediction.cov):
            cloud = bootstrap_sample(prior, measurement.log_likelihood, self.particles, rng)
            return belief.replace(density=cloud)
        parts = [fit_proposal(group, prediction, self.fuse) for group in groups]
        proposal = GaussianMixture.from_parts(scouts.weights, parts)
        log_likelihood = self._log_likelihood(measurement, prediction)
        cloud = importance_sample(proposal, prior, log_likelihood, self.particles, rng, self._boxed)
        return belief.replace(density=cloud, scouted=True)

    def _sample_subdomains(
        self, belief: Belief, prior: Prior, measurement: Measurement, rng: Generator
    ) -> Belief:
        conditional = self.fictitious == "conditional"
        scouting = Scouting(measurement, self.scouts, self.order, conditional, rng)
        proposal, flags = refine(subdomains_of(prior), scouting.update_subdomain, self._limits)
        proposal = coarsen(proposal, self._limits, rng)
        check_span(proposal, prior)

        def log_posterior(points: Array) -> Array:
            return measurement.log_likelihood(points) + prior.log_density(points)

        cloud = sample_subdomains(proposal, log_posterior, self.particles, rng, self._boxed)
        return belief.replace(density=cloud, scouted=True).flagged(flags)

    def _unmeasured(self, prediction: Prior, rng: Generator) -> Cloud:
        if not self.splitting:
            return super()._unmeasured(prediction, rng)
        subdomains = coarsen(subdomains_of(prediction), self._limits, rng)
        return sample_subdomains(subdomains, subdomains.log_density, self.particles, rng)

    @property
    def _limits(self) -> Limits:
        """Each subdomain needs a pair of particles."""
        return Limits(self.tolerance, max(1, min(self.subdomains, self.particles // 2)))

    def _scout(
        self, prediction: Gaussian, measurement: Measurement, rng: Generator
    ) -> tuple[GaussianMixture, list[ScoutGroup]]:
        """The Gaussian mixture that is fitted to the scouts, and a group for each component."""
        noise = measurement.noise.sample(self.scouts, rng)
        conditional = self.fictitious == "conditional"
        if self.branches:
            groups = scout_branches(measurement, prediction, noise, self.order, conditional, rng)
            parts = [group.gaussian for group in groups]
            weights = branch_weights(parts, prediction, self.fuse)
            return GaussianMixture.from_parts(weights, parts), groups
        try:
            inverse = InverseMap.build(measurement, prediction, prediction.mean, self.order)
        except Breakdown:  # a singular point, such as a range's anchor: try where the posterior is
            mode = prediction.from_normal(posterior_mode(measurement, prediction)[:, None])[:, 0]
            inverse = InverseMap.build(measurement, prediction, mode, self.order)
        scouts = self._fit(draw_scouts(inverse, measurement, noise, prediction, conditional, rng))
        return scouts, [ScoutGroup(part, inverse.jacobian) for part in scouts.parts]

    def _fit(self, scouts: Array) -> GaussianMixture:
        return GaussianMixture.of(Cloud(scouts).gaussian)

    def _log_likelihood(
        self, measurement: Measurement, prediction: Gaussian
    ) -> Callable[[Array], Array]:
        if self.likelihood == "exact":
            return measurement.log_likelihood
        reads = measurement.function.reads
        sensor = measurement.function.expand(prediction.mean, self.order, reads)
        return lambda x: measurement.noise.log_density(measurement.errors(sensor(x[reads])))

    def _prior_density(self, density: Cloud | Prior) -> Prior:
        if isinstance(density, SplitCloud):
            return density.subdomains
        if self.prior == "mixture" and isinstance(density, Cloud):
            return GaussianMixture.kernel_estimate(density)
        return super()._prior_density(density)


@dataclass(frozen=True, kw_only=True)
class SPF1(_ScoutFilter):
    """Scout Particle Filter with a uniform proposal (Servadio, 2024).

    It is `SPF2`, with all its settings but `components`. In place of the Gaussian N(μ, Σ) that is
    fitted to the scouts, the proposal is uniform over a box along the axes of the state:

        q(x) ∝ 1 where |xⱼ − μⱼ| ≤ 3 √Σⱼⱼ for every state j

    With `splitting`, each subdomain has a box of its own, along its own axes.

    The box leaves out the posterior's tails, so the filter is biased however many particles it has.
    For a Gaussian posterior, each update loses 2.7 % of the variance. Prefer `SPF2` or `SPFX` where
    the covariance or the likelihood matters.
    """

    _presentation = Presentation("SPF-1", SKY, "s", "-", SERVADIO_2024)

    _boxed = True


@dataclass(frozen=True, kw_only=True)
class SPF2(_ScoutFilter):
    """Scout Particle Filter with a Gaussian proposal (Servadio, 2024).

    It suits a sensor that is much sharper than the prediction, and has a smooth inverse. A step has
    three parts:

    1. **Predict.** Draws of the last belief and of the process noise go through the dynamics,
       directly or through their Taylor map. Their moments are the prediction N(x⁻, P⁻).
    2. **Scout.** The sensor h is expanded about x⁻, and that Taylor map is inverted. The inverse
       turns draws wⱼ of the sensor's noise into scouts sⱼ, which are states that explain y.
    3. **Update.** The particles are drawn from a Gaussian q that is fitted to the scouts.

    In equations:

        sⱼ = h⁻¹(y − wⱼ)        xᵢ ~ q        Wᵢ ∝ p(y | xᵢ) N(xᵢ; x⁻, P⁻) / q(xᵢ)

    If there are fewer measurements than states that the sensor reads, fictitious ones complete the
    map. If the map has no inverse, the step draws from the prediction, and is flagged.

    The settings of the prediction:

    - `prediction_particles`: the number of draws. By default it is `particles`.
    - `resampling`: "gaussian" draws from the Gaussian that is fitted to the last particles.
      "systematic", "stratified", "multinomial" and "residual" resample them.
    - `match_moments`: make the draws' mean and covariance exact. For linear dynamics that is the
      Kalman prediction, which is then used.
    - `propagation`: "taylor" or "direct". "auto" takes the map for costly dynamics, from 70 draws
      for each of its terms.
    - `prediction_order`: the order of the dynamics' map.
    - `check_map`: move about 8 draws directly too. If the map errs by 0.1σ of P⁻, move them all
      directly, and flag the step.
    - `prior`: "gaussian" is N(x⁻, P⁻). "mixture" is the weighted sum of the last particles'
      transition densities, which keeps several modes. It needs additive noise of full rank.

    The settings of the scouts:

    - `scouts`: their number, which must be more than that of the states.
    - `order`: the order of the sensor's map.
    - `fictitious`: "conditional" makes the fictitious values follow the real measurement, by the
      prediction's correlations. "marginal" draws them independently of it.
    - `branches`: for a sensor with several inverses, find each by Gauss-Newton searches, and give
      each a component of the proposal.

    The settings of the update:

    - `particles`: the number of weighted draws.
    - `fuse`: count the scouts as a linear measurement of the prediction, and propose from that
      Kalman update. Otherwise the proposal has the scouts' own mean and covariance.
    - `components`: fit this many Gaussians to the scouts, by expectation maximisation. It has no
      effect with `branches`.
    - `likelihood`: "exact" weighs through the sensor, and "polynomial" through its Taylor map.
    - `switch`: use the scouts only if their covariance is smaller than P⁻ in the Frobenius norm,
      and otherwise draw from the prediction. A track's `scouted` records the choice.

    The settings of automatic domain splitting:

    - `splitting`: carry a weighted sum of Gaussian subdomains, each with its own maps and scouts.
      They are split where a map's truncation error is too large, and merged where fewer will do.
      `prior`, `branches`, `components`, `switch`, `fuse`, `likelihood`, `resampling` and
      `match_moments` must then keep their defaults.
    - `tolerance`: that error, in standard deviations.
    - `subdomains`: the most that one step hands on, up to half the particles. Within a step there
      may be four times as many.
    """

    _presentation = Presentation("SPF-2", BLUE, "o", "-", SERVADIO_2024)
    _compiled = CompiledSPF2

    components: int = 1

    def _fit(self, scouts: Array) -> GaussianMixture:
        return fit_by_em(scouts, self.components)


@dataclass(frozen=True, kw_only=True)
class LPF(ImportanceFilter):
    """Likelihood particle filter (Arulampalam, Maskell, Gordon and Clapp, 2002).

    Its proposal q follows the likelihood, with no regard for the prior: it is a Gaussian about each
    inverse of the measurement. The weights bring in the last particles xⱼ⁻ and their weights wⱼ⁻:

        xᵢ ~ q        wᵢ ∝ p(y | xᵢ) Σⱼ wⱼ⁻ p(xᵢ | xⱼ⁻) / q(xᵢ)

    It is computed as `SPF2(prior="mixture", branches=True, fuse=False)`, and suits a likelihood
    that is narrower than the prior.

    - `particles`: the number of weighted draws.
    """

    _presentation = Presentation("LPF", OLIVE, ">", "--", ARULAMPALAM_2002)

    @property
    def needs(self) -> Sequence[Need]:
        return self._equivalent.needs

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        return self._equivalent.predict(belief, transition, rng)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        return self._equivalent.update(belief, measurement, rng).replace(scouted=False)

    @cached_property
    def _equivalent(self) -> SPF2:
        return SPF2(particles=self.particles, prior="mixture", branches=True, fuse=False)
