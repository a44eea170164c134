"""One step of the Gaussian mixture filter, with iterated updates and adaptive splitting."""

import math
from contextlib import suppress

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import Gaussians
from spf.distributions.hilbert import hilbert_order
from spf.distributions.normal_draws import sobol_normals, sobol_uniforms
from spf.distributions.resampling import systematic
from spf.filters.spfx import constants
from spf.filters.spfx.mixture import noise_components
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.mixture.iteration import ComponentPriors, Iteration
from spf.filters.spfx.mixture.joint_map import JointMap
from spf.filters.spfx.mixture.quadratic_fit import QuadraticFit
from spf.filters.spfx.mixture.splitting import split_components
from spf.filters.spfx.mixture.update import update_components
from spf.filters.spfx.step import StepInputs, StepResult
from spf.models.measurement import Measurement
from spf.numerics.angles import MAX_ANGLE_SPREAD
from spf.numerics.elementary import log
from spf.numerics.linalg import gram


def mixture_step(mixture: AdaptiveMixture, step: StepInputs) -> StepResult:
    """Move and update a Gaussian mixture (Alspach and Sorenson, 1972).

    1. Give each component one Gaussian term of each noise.
    2. Fit the model to second order over each component, update it, and multiply its weight by
       its likelihood.
    3. While the error is over the tolerance, repeat that with the model fitted over each posterior
       (García-Fernández et al., 2015), or with the components resampled and split.
    4. Check the likelihood against draws from the prediction. If they disagree, split the
       prediction in every direction and start again, once.
    """
    return _MixtureStep(mixture, step).run()


class _MixtureStep:
    def __init__(self, before: AdaptiveMixture, step: StepInputs) -> None:
        self.before, self.measurement, self.rng = before, step.measurement, step.rng
        self.map = JointMap(step.transition, step.measurement, len(before.means), step.angles)
        self.budget = self.map.max_components(step.particles)
        self.tolerance = constants.tolerance(step.particles)
        self.can_split = self.budget > constants.MIN_OVERLAP * self.map.unknowns

    def run(self) -> StepResult:
        prediction, uniforms = self._predict()
        first, nis = self._first_iteration(prediction, uniforms)
        last = self._iterate(first)
        fails_check = self._fails_check(prediction, last.posterior)
        if fails_check:
            prediction = self._split_evenly(prediction)
            uniforms = sobol_uniforms(len(uniforms), self.budget, self.rng)
            last = self._iterate(self._first_iteration(prediction, uniforms)[0])
            fails_check = self._fails_check(prediction, last.posterior)
        posterior = last.posterior
        if not self.map.has_mixed_noise:
            posterior.was_nonlinear = first.error > constants.FLAGGED_DIVERGENCE
            if last.error <= self.tolerance:
                posterior.is_gaussian = posterior.is_nearly_gaussian(self.tolerance, self.rng)
        flags = self._flags(last) | Flag.SPARSE.when(fails_check)
        psi = posterior.centres.psi if posterior.count > 1 else math.nan
        return StepResult(posterior, posterior.log_mass, nis, flags, psi)

    def _predict(self) -> tuple[AdaptiveMixture, Array]:
        """The mixture of the map's inputs, and the uniform draws that will choose sensor noise."""
        components, log_weights = self.before.components, self.before.centres.normalised_log_weights
        if self.map.has_mixed_noise or components.count > max(self.budget, constants.MAX_BRANCHES):
            chosen, log_ratios = self._resample(self.before)
            components = components.take(chosen)
            log_weights = Cloud(
                components.means, log_weights[chosen] + log_ratios
            ).normalised_log_weights
        process_noise = self.map.process_noise
        shape = len(process_noise) + len(self.map.sensor_noise), components.count
        uniforms = sobol_uniforms(*shape, self.rng) if self.map.has_mixed_noise else np.zeros(shape)
        for_process, for_sensor = uniforms[: len(process_noise)], uniforms[len(process_noise) :]
        if process_noise:
            noises, log_ratios = noise_components.choose_by_weight(process_noise, for_process)
            components, log_weights = self.map.inputs(components, noises), log_weights + log_ratios
        return AdaptiveMixture.from_log_weights(log_weights, components), for_sensor

    def _first_iteration(
        self, prediction: AdaptiveMixture, uniforms: Array
    ) -> tuple[Iteration, float]:
        """Fit over the whole of each component, choose its sensor noise, and give the NIS too."""
        inputs, measurement = prediction.components, self.measurement
        log_weights = prediction.centres.normalised_log_weights + prediction.log_mass
        region = Gaussians.copies(Gaussian.standard(inputs.factors.shape[1]), inputs.count)
        fit = self.map.fit(inputs, region)
        if measurement is None:
            nothing = Gaussians.copies(Gaussian.standard(0), inputs.count)
            return self._update(
                ComponentPriors(inputs, nothing, log_weights), region, fit
            ), math.nan
        predicted = fit.prediction(self.map.measured)
        if abs(predicted.factors[list(measurement.angles)]).max(initial=0) < MAX_ANGLE_SPREAD:
            nis = _nis(measurement, predicted, log_weights + log(fit.inside))
        else:
            nis = measurement.weigh(self._draw_states(prediction))[1]
        noises, log_ratios = noise_components.choose_by_likelihood(
            self.map.sensor_noise, measurement.value, self.map.periods, predicted, uniforms
        )
        targets = Gaussians(measurement.value[:, None] - noises.means, noises.factors)
        priors = ComponentPriors(inputs, targets, log_weights + log_ratios)
        return self._update(priors, region, fit), nis

    def _iterate(self, last: Iteration) -> Iteration:
        for _ in range(constants.MAX_ITERATIONS - 1):
            if last.error <= self.tolerance:
                break
            excess = last.excess_nonlinearity(self.tolerance)
            limit = 0.0 if excess is None else self._max_shrinkage(last.posterior)
            if excess is not None and limit > constants.NOTABLE_NATS:
                last = self._split(last, excess, limit)
            elif not last.has_converged:
                last = self._update(last.priors, last.updates.posteriors_of_u)
            else:
                break
        return last

    def _update(
        self, priors: ComponentPriors, region: Gaussians, fit: QuadraticFit | None = None
    ) -> Iteration:
        fit = fit or self.map.fit(priors.inputs, region)
        updates = update_components(fit, priors.targets, self.map.periods, region)
        log_weights = priors.log_weights + updates.log_likelihoods + log(fit.inside)
        posterior = AdaptiveMixture.from_log_weights(log_weights, updates.states)
        return Iteration(priors, region, fit, updates, posterior.wrapped(self.map.angles))

    def _split(self, last: Iteration, excess: Array, limit: float) -> Iteration:
        chosen, log_resampling = self._resample(last.posterior)
        inputs, region, log_splitting = split_components(last, chosen, excess, limit, self.rng)
        log_weights = last.priors.log_weights[chosen] + log_resampling + log_splitting
        targets = last.priors.targets.take(chosen)
        return self._update(ComponentPriors(inputs, targets, log_weights), region)

    def _fails_check(self, prediction: AdaptiveMixture, posterior: AdaptiveMixture) -> bool:
        """Whether draws give another likelihood, as when a peak lies between the fit's points."""
        if self.measurement is None or not self.can_split:
            return False
        draws = self._draw_states(prediction)
        with suppress(Breakdown):
            draws = draws.reweighted(self.measurement.log_likelihood(draws.points))
            gap = draws.log_evidence + prediction.log_mass - posterior.log_mass
            # A few effective draws may well miss what is there, but seldom find what is not.
            if draws.psi > constants.MIN_BOOTSTRAP_PSI:
                gap = abs(gap)
            return gap > constants.NOTABLE_NATS + 4 / math.sqrt(draws.count * draws.psi / 100)
        return False

    def _split_evenly(self, prediction: AdaptiveMixture) -> AdaptiveMixture:
        """Shrink resampled components by s, and move each by a draw of N(0, (1 − s²) P)."""
        chosen, log_ratios = self._resample(prediction)
        components, rank = prediction.components.take(chosen), prediction.factors.shape[1]
        scale = math.exp(-max(0.0, self._max_shrinkage(self.before)) / rank)
        normals = math.sqrt(1 - scale**2) * sobol_normals(rank, self.budget, self.rng)
        components = Gaussians(components.from_normal(normals), scale * components.factors)
        log_weights = (
            prediction.centres.normalised_log_weights[chosen] + prediction.log_mass + log_ratios
        )
        return AdaptiveMixture.from_log_weights(log_weights, components)

    def _draw_states(self, prediction: AdaptiveMixture) -> Cloud:
        return Cloud(self.map.states(prediction.sample(self.budget, self.rng, sobol_normals)))

    def _max_shrinkage(self, mixture: AdaptiveMixture) -> float:
        """By how much the components' log volume may fall before they cease to overlap."""
        if not self.can_split:
            return 0.0
        return math.log(mixture.overlap(self.budget, self.rng) / constants.MIN_OVERLAP)

    def _resample(self, mixture: AdaptiveMixture) -> tuple[Array, Array]:
        """Choose K = `budget` components along a Hilbert curve, each with its log(1 / K aₖ)."""
        allocation = mixture.allocation
        order = hilbert_order(allocation.points, allocation.count)
        chosen = order[systematic(allocation.weights[order], self.budget, self.rng)]
        return chosen, -log(self.budget * allocation.weights[chosen])

    def _flags(self, last: Iteration) -> Flag:
        noises = self.map.process_noise, self.map.sensor_noise
        is_merged = any(noise_components.coverage(noise, self.budget) < 0.5 for noise in noises)
        count = last.posterior.count
        effective = count * last.posterior.centres.psi / 100
        is_sparse = count > 4 * constants.MIN_OVERLAP and effective < constants.MIN_OVERLAP
        return (
            Flag.BUDGET.when(is_merged or last.error > constants.FLAGGED_DIVERGENCE)
            | Flag.SPARSE.when(is_sparse)
            | Flag.ROUNDING.when(last.loses_precision)
        )


def _nis(measurement: Measurement, predicted: Gaussians, log_weights: Array) -> float:
    """The normalised innovation squared, from the moments of the predicted measurements."""
    errors = Cloud(measurement.errors(predicted.means), log_weights).wrapped(measurement.angles)
    within = (predicted.factors * np.sqrt(errors.weights)).reshape(len(predicted.means), -1)
    return measurement.nis_of_moments(errors.mean, errors.cov + gram(within))
