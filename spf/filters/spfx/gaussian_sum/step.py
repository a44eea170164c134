"""One step of the Gaussian sum filter, which splits its components and merges them again."""

import math
from contextlib import suppress

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.base.flags import NO_FLAG, Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_approximation import gaussian_mixtures
from spf.distributions.mixture_reduction import cluster, merge
from spf.estimation.kalman import MAX_SHRINKAGE
from spf.filters.spfx import constants
from spf.filters.spfx.gaussian_sum.components import (
    Approximation,
    Components,
    Priors,
    concatenate,
    is_negligible,
    take,
    without,
)
from spf.filters.spfx.gaussian_sum.joint_map import JointMap
from spf.filters.spfx.gaussian_sum.noise_terms import pair_with_terms
from spf.filters.spfx.gaussian_sum.quadratic_fit import QuadraticFit, in_generic_axes, stencil_size
from spf.filters.spfx.gaussian_sum.splitting import choose_rules, rules, split
from spf.filters.spfx.gaussian_sum.update import update_components
from spf.filters.spfx.prediction import predict
from spf.filters.spfx.step import Result, Step, is_surprising
from spf.numerics.angles import MAX_ANGLE_SPREAD
from spf.numerics.elementary import log
from spf.numerics.linalg import gram, product


def suits_gaussian_sum(step: Step) -> bool:
    """Whether the step has equations, and noises that Gaussian mixtures can stand for."""
    transition, measurement = step.transition, step.measurement
    if transition and not transition.has_equations:
        return False
    if measurement and not measurement.is_additive:
        return False
    noises = [event.noise for event in (transition, measurement) if event]
    return all(type(noise) is Gaussian or gaussian_mixtures(noise) for noise in noises)


def gaussian_sum(mixture: GaussianMixture, step: Step) -> Result | None:
    """Move and update a Gaussian mixture (Alspach and Sorenson, 1972).

    1. Pair each component with the Gaussian terms of each noise.
    2. Fit the model to second order over each component, update it, and multiply its weight by
       its likelihood.
    3. While the error is over the tolerance, do that again for the components that cause it: with
       the model fitted over their posteriors (García-Fernández et al., 2015), or after a split.
    4. Merge the components that are alike.

    The result is None if the fit has missed what explains the measurement: a narrow feature of the
    model, or its whole domain.
    """
    with suppress(Breakdown):
        return _GaussianSumStep(mixture, step).run()
    return None


def reduced(mixture: GaussianMixture, step: Step) -> GaussianMixture:
    """The mixture, merged if it has more components than a step from it may leave."""
    size = len(mixture.means)
    budget = constants.max_components(step.particles, size, 0, 1)
    limit = min(budget, constants.CALLS * step.particles // stencil_size(size) // step.modes)
    limit = max(int(constants.KEPT_SHARE * limit), constants.MIN_COMPONENTS)
    if mixture.count <= limit:
        return mixture
    return _merged(mixture, limit, constants.MERGE_COST * constants.tolerance(step.particles))


def _merged(mixture: GaussianMixture, limit: int, threshold: float) -> GaussianMixture:
    """The fourth root of the weights gives a light component the chance to come back."""
    merged = merge(mixture, cluster(mixture, np.sqrt(np.sqrt(mixture.weights)), limit, threshold))
    merged.gaussian = mixture.gaussian
    return merged


class _GaussianSumStep:
    def __init__(self, before: GaussianMixture, step: Step) -> None:
        self.before, self.step, self.work = before, step, 0
        self.map = JointMap(step, len(before.means))
        self.budget = constants.max_components(
            step.particles, self.map.unknowns, self.map.measured, step.cost
        )
        calls = constants.CALLS * step.particles / step.cost / step.modes
        self.ordinary = min(self.budget, int(calls / stencil_size(self.map.unknowns)))
        self.tolerance = constants.tolerance(step.particles)
        # With too few components to split along each direction, the residuals stay large. They are
        # heavy-tailed, and alike from step to step, so they count for more than Ω.
        self.can_split = constants.can_split(self.budget, self.map.unknowns)
        self.inflation = 1.0 if self.can_split else constants.INFLATION
        if before.count > max(self.budget, constants.MIN_COMPONENTS):
            self.before = self._merged(before)

    def run(self) -> Result | None:
        components, nis = self._first_pass()
        first = last = Approximation(components, self.step)
        goal = self.tolerance
        if not self.step.measurement and self.work >= int(constants.KEPT_SHARE * self.ordinary):
            goal *= constants.SPLIT_MARGIN  # as the pieces would only be merged again
        for _ in range(constants.MAX_PASSES):
            if last.error <= goal or not (better := self._refined(last)):
                break
            last = better
        if self._has_missed_a_feature(last, nis):
            return None
        posterior = last.posterior
        if self.step.measurement or posterior.count > self.before.count:
            posterior = self._merged(posterior)
        if self.map.move:  # a Gaussian's far tail may lie where nonlinear dynamics run away
            posterior = without(posterior, is_negligible(posterior))
        is_gaussian = posterior.count == 1 and last is first
        if is_gaussian:  # so the next step may try Laplace's approximation
            error = self.step.memory**2 * first.mean_of(first.components.updates.nonlinearity)
            is_gaussian = error <= self.tolerance
        density = posterior.gaussian if is_gaussian else posterior
        psi = math.nan if self.step.measurement else 100.0  # a move leaves the weights as they are
        return Result(density, last.log_likelihood, nis, self._flags(last), psi)

    def _first_pass(self) -> tuple[Components, float]:
        """Update the components with the model fitted over the whole of each, and give the NIS."""
        transition, measurement, rng = self.step.transition, self.step.measurement, self.step.rng
        inputs, log_weights = self.before.components, self.before.centres.normalised_log_weights
        measured, limit = self.map.measured, self.budget // 2
        noises = np.zeros((measured + self.map.size, 0, inputs.count))
        if transition is not None:
            terms = gaussian_mixtures(transition.noise)
            parents, process, log_weights = pair_with_terms(log_weights, terms, limit, rng)
            inputs = self.map.inputs(inputs.take(parents), process)
            noises = self.map.later_noise(process)
        inputs = in_generic_axes(inputs)
        region = Gaussians.copies(Gaussian.standard(inputs.factors.shape[1]), inputs.count)
        fit = self.map.fit(inputs, region)
        if measurement is None:
            priors = Priors(inputs, np.zeros((0, inputs.count)), noises, log_weights)
            return self._update(priors, region, fit), math.nan

        spreads = [factors[:measured] for factors in (fit.jacobians, fit.residuals, noises)]
        predicted = Gaussians(fit.values[:measured], np.concatenate(spreads, axis=1))
        nis = self._nis(predicted, log_weights + log(fit.inside))
        terms = gaussian_mixtures(measurement.noise)
        parents, sensor, log_weights = pair_with_terms(
            log_weights, terms, limit, rng, measurement, predicted
        )
        if any(block.count > 1 for block in terms):
            inputs, region, fit = inputs.take(parents), region.take(parents), fit.take(parents)
            noises = take(noises, parents)
        padded = np.zeros((len(noises), *sensor.factors.shape[1:]))
        padded[:measured] = sensor.factors
        targets, noises = measurement.value[:, None] - sensor.means, np.hstack([padded, noises])
        return self._update(Priors(inputs, targets, noises, log_weights), region, fit), nis

    def _update(self, priors: Priors, region: Gaussians, fit: QuadraticFit) -> Components:
        self.work += priors.inputs.count
        updates = update_components(
            fit, priors.targets, priors.noises, self.map.periods, region, self.inflation
        )
        variances = squared_norms(fit.residuals.swapaxes(0, 1))
        return Components(priors, region, updates, fit.inside, variances)

    def _refined(self, last: Approximation) -> Approximation | None:
        """Refit or split the components with the largest errors, or None if there is no room.

        Only a serious error is worth more than an ordinary step's calls.
        """
        priors, region, updates, *_ = last.components
        room = self.ordinary - self.work if last.error < constants.SERIOUS_ERROR else self.budget
        allowed = self.tolerance / constants.SPLIT_MARGIN * product(last.shares, last.shares)
        may_branch = self._may_branch(last, last.errors > allowed, room)
        table, can_split = rules(self.tolerance), may_branch | (last.has_converged & self.can_split)
        chosen = choose_rules(table, last.errors, can_split, allowed, room)
        chosen[last.has_converged & (chosen == 0)] = -1
        if (chosen < 0).all():
            return None
        stays = may_branch & (chosen > 0)
        region = Gaussians(*map(np.where, (stays, stays), region, updates.posteriors_of_u))
        parents, inputs, region, log_shares = split(
            table, priors.inputs, region, updates.directions, chosen
        )
        targets, noises, log_weights = (take(array, parents) for array in priors[1:])
        priors = Priors(inputs, targets, noises, log_weights + log_shares)
        pieces = self._update(priors, region, self.map.fit(inputs, region))
        others = take(last.components, np.flatnonzero(chosen < 0))
        return Approximation(concatenate(others, pieces), self.step)

    def _may_branch(self, last: Approximation, is_wanted: Array, room: int) -> Array:
        """The components whose posterior may have two modes, of which refitting would find one.

        They are split over their whole region, if there is room to do so along each measured
        direction. If there is not, they must converge first, as the others do.
        """
        _, _, updates, inside, _ = last.components
        may_branch = np.fmax(updates.sensor_nonlinearity, 1 - inside) > self.tolerance
        pieces = 3 ** min(self.map.measured, self.map.unknowns)
        count = int(np.count_nonzero(may_branch & is_wanted & ~last.has_converged))
        if max(count, 1) * pieces <= room:
            return may_branch
        return may_branch & last.has_converged & self.can_split

    def _merged(self, mixture: GaussianMixture) -> GaussianMixture:
        """The mixture with no more components than the step's work allows.

        Merging distorts the tails most. Under a noise that is not Gaussian a measurement may well
        fall there, so the threshold is then of second order in the tolerance.
        """
        if mixture.count == 1:
            return mixture
        threshold = constants.MERGE_COST * self.tolerance * self.step.cost
        if any(type(event.noise) is not Gaussian for event in self.step[:2] if event):
            threshold *= self.tolerance
        kept = constants.KEPT_SHARE * min(max(self.work, self.ordinary), self.budget)
        return _merged(mixture, max(int(kept), constants.MIN_COMPONENTS), threshold)

    def _nis(self, predicted: Gaussians, log_weights: Array) -> float:
        """The normalised innovation squared, from the moments of the predicted measurements."""
        measurement = self.step.measurement
        assert measurement is not None
        if abs(predicted.factors[list(measurement.angles)]).max(initial=0) > MAX_ANGLE_SPREAD:
            return measurement.weigh(predict(self.before, self.step.particles, self.step))[1]
        errors = measurement.space.centred(Cloud(measurement.errors(predicted.means), log_weights))
        within = (predicted.factors * np.sqrt(errors.weights)).reshape(len(predicted.means), -1)
        return measurement.nis_of_moments(errors.mean, errors.cov + gram(within))

    def _has_missed_a_feature(self, last: Approximation, nis: float) -> bool:
        """Whether draws explain a surprising measurement far better, as at a peak between nodes.

        Their likelihood is unbiased, so by Markov's inequality it is seldom far over the true one.
        """
        measurement = self.step.measurement
        if measurement is None or not is_surprising(nis, self.map.measured):
            return False
        with suppress(Breakdown):
            draws = predict(self.before, self.budget, self.step)
            draws = draws.reweighted(measurement.log_likelihood(draws.points))
            return draws.log_evidence > last.log_likelihood + constants.NEGLIGIBLE_NATS / 2
        return False

    def _flags(self, last: Approximation) -> Flag:
        """`BUDGET` says that what is left of the nonlinearity rivals the sensor's noise."""
        if self.step.measurement is None:
            return NO_FLAG
        updates = last.components.updates
        errors = np.fmin(updates.nonlinearity, last.sensor_errors / (2 * self.map.measured))
        widths = updates.posteriors_of_u.factors.diagonal().min(axis=1, initial=1)
        is_too_sharp = last.mean_of(widths < 1 / MAX_SHRINKAGE) > 0.5
        is_spent = last.mean_of(errors) > constants.SERIOUS_ERROR
        return Flag.BUDGET.when(is_spent) | Flag.ROUNDING.when(is_too_sharp)
