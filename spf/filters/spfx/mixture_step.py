"""A step of a bank: a Kalman update for each kernel, narrowed until that will do."""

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
from spf.distributions.normal_draws import sobol_levels, sobol_normals
from spf.distributions.resampling import systematic
from spf.filters.spfx import choices, constants
from spf.filters.spfx.joint_map import Passage
from spf.filters.spfx.mixture import Bank
from spf.filters.spfx.second_order import Quadrics
from spf.filters.spfx.splitting import narrowed
from spf.filters.spfx.step import Outcome, Step
from spf.filters.spfx.trial import Causes, Trial
from spf.filters.spfx.updates import update
from spf.models.measurement import Measurement
from spf.numerics.angles import WIDEST_ANGLE
from spf.numerics.elementary import log
from spf.numerics.linalg import gram


class BankStep:
    def __init__(self, before: Bank, step: Step) -> None:
        self.before, self.measurement, self.rng = before, step.measurement, step.rng
        self.passage = Passage(*step[:2], len(before.components.means), step.angles)
        self.most = self.passage.most_kernels(step.particles)
        self.tolerance = constants.tolerance(step.particles)
        self.can_narrow = self.most > constants.COVER * self.passage.unknowns  # or it does no good

    def __call__(self) -> Outcome:
        prediction, levels = self._predicted()
        first, nis = self._first_trial(prediction, levels)
        trial = self._refined(first)
        if has_missed := self._has_missed(prediction, trial.bank):
            prediction = self._scattered(prediction)
            levels = sobol_levels(len(levels), self.most, self.rng)
            trial = self._refined(self._first_trial(prediction, levels)[0])
            has_missed = self._has_missed(prediction, trial.bank)
        bank = trial.bank
        bank.was_bent = first.loss > constants.FLAGGED_DIVERGENCE and not self.passage.is_mixed
        if trial.loss <= self.tolerance and not self.passage.is_mixed:
            bank.is_gaussian = bank.is_nearly_gaussian(self.tolerance, self.rng)
        flags = self._doubts(trial) | Flag.SPARSE.when(has_missed)
        psi = bank.centres.psi if bank.centres.count > 1 else math.nan  # one Gaussian has no weight
        return Outcome(bank, bank.log_mass, nis, flags, psi)

    def _predicted(self) -> tuple[Bank, Array]:
        """The passage's inputs, and the levels by which each is to choose the sensor's noise."""
        passage = self.passage
        kernels = self.before.components
        log_weights = self.before.centres.log_shares
        if passage.is_mixed or kernels.count > max(self.most, constants.MOST_BRANCHES):
            chosen, log_factors = self._copies(self.before)
            kernels = kernels.take(chosen)
            log_weights = Cloud(kernels.means, log_weights[chosen] + log_factors).log_shares
        (pushes, errors), count = passage.noises, kernels.count
        blocks = len(pushes) + len(errors)
        levels = (
            sobol_levels(blocks, count, self.rng) if passage.is_mixed else np.zeros((blocks, count))
        )
        if pushes:
            noise, log_ratios = choices.blindly(pushes, levels[: len(pushes)])
            kernels, log_weights = passage.inputs(kernels, noise), log_weights + log_ratios
        return Bank.from_log_weights(log_weights, kernels), levels[len(pushes) :]

    def _first_trial(self, prediction: Bank, levels: Array) -> tuple[Trial, float]:
        """Over the whole of each kernel. It also gives the NIS, and chooses the sensor's noise."""
        frame, log_weights = (
            prediction.components,
            prediction.centres.log_shares + prediction.log_mass,
        )
        guess = Gaussians.copies(Gaussian.standard(frame.factors.shape[1]), frame.count)
        passage = self.passage
        measurement = self.measurement
        fitted = self.passage.fit(frame, guess)
        if measurement is None:
            nothing = Gaussians.copies(Gaussian.standard(0), frame.count)
            return self._tried(Causes(frame, nothing, log_weights), guess, fitted), math.nan
        readings = fitted.first(passage.seen)
        if abs(readings.factors[list(measurement.angles)]).max(initial=0) < WIDEST_ANGLE:
            nis = _nis(measurement, readings, log_weights + log(fitted.inside))
        else:
            nis = measurement.weigh(self._draws(prediction))[1]
        noise, log_ratios = choices.by_the_reading(
            passage.noises[1], measurement.value, passage.turns, readings, levels
        )
        needed = Gaussians(measurement.value[:, None] - noise.means, noise.factors)
        return self._tried(Causes(frame, needed, log_weights + log_ratios), guess, fitted), nis

    def _refined(self, trial: Trial) -> Trial:
        for _ in range(constants.MOST_TRIALS - 1):
            if trial.loss <= self.tolerance:
                break
            excess = trial.excess(self.tolerance)
            if excess is not None and (room := self._room(trial.bank)) > constants.NOTABLE_NATS:
                trial = self._narrowed(trial, excess, room)
            elif not trial.is_settled:
                trial = self._tried(trial.causes, trial.update.posteriors)
            else:
                break
        return trial

    def _tried(self, causes: Causes, guess: Gaussians, fitted: Quadrics | None = None) -> Trial:
        fitted = fitted or self.passage.fit(causes.frame, guess)
        updated = update(fitted, causes.needed, self.passage.turns, guess)
        log_weights = causes.log_weights + updated.log_likelihoods + log(fitted.inside)
        bank = Bank.from_log_weights(log_weights, updated.states).wrapped(self.passage.angles)
        return Trial(causes, guess, fitted, updated, bank)

    def _narrowed(self, trial: Trial, excess: Array, room: float) -> Trial:
        chosen, log_factors = self._copies(trial.bank)
        frame, guess, log_ratios = narrowed(trial, chosen, excess, room, self.rng)
        log_weights = trial.causes.log_weights[chosen] + log_factors + log_ratios
        return self._tried(Causes(frame, trial.causes.needed.take(chosen), log_weights), guess)

    def _has_missed(self, prediction: Bank, posterior: Bank) -> bool:
        """Whether blind draws find another likelihood: a feature may lie between the points."""
        if self.measurement is None or not self.can_narrow:
            return False
        draws = self._draws(prediction)
        with suppress(Breakdown):
            draws = draws.reweighted(self.measurement.log_likelihood(draws.points))
            gap = draws.log_evidence + prediction.log_mass - posterior.log_mass
            effective = draws.count * draws.psi / 100
            # A few draws may well miss what is there, but seldom find what is not.
            gap = abs(gap) if draws.psi > constants.FEWEST_PSI else gap
            return gap > constants.NOTABLE_NATS + 4 / math.sqrt(effective)
        return False

    def _scattered(self, prediction: Bank) -> Bank:
        """Narrowed blindly in every direction, as far as there is room."""
        chosen, log_factors = self._copies(prediction)
        kernels, rank = prediction.components.take(chosen), prediction.components.factors.shape[1]
        shrink = math.exp(-max(0.0, self._room(self.before)) / rank)
        means = kernels.from_normal(
            math.sqrt(1 - shrink**2) * sobol_normals(rank, self.most, self.rng)
        )
        log_weights = prediction.centres.log_shares[chosen] + prediction.log_mass + log_factors
        return Bank.from_log_weights(log_weights, Gaussians(means, shrink * kernels.factors))

    def _draws(self, prediction: Bank) -> Cloud:
        return Cloud(self.passage.states(prediction.sample(self.most, self.rng, sobol_normals)))

    def _room(self, bank: Bank) -> float:
        """By how many nats the kernels may shrink, and still overlap."""
        return (
            math.log(bank.cover(self.most, self.rng) / constants.COVER) if self.can_narrow else 0.0
        )

    def _copies(self, bank: Bank) -> tuple[Array, Array]:
        """The kernels to go on with, in order along a curve, and their weights' log factors."""
        claims = bank.claims
        order = hilbert_order(claims.points, claims.count)
        chosen = order[systematic(claims.weights[order], self.most, self.rng)]
        return chosen, -log(self.most * claims.weights[chosen])

    def _doubts(self, trial: Trial) -> Flag:
        cloud, passage = trial.bank.centres, self.passage
        is_merged = passage.is_mixed and any(
            choices.afforded(n, self.most) < 0.5 for n in passage.noises
        )
        is_spent = is_merged or trial.loss > constants.FLAGGED_DIVERGENCE
        is_thin = cloud.count > 4 * constants.COVER > 4 * cloud.count * cloud.psi / 100
        return (
            Flag.BUDGET.when(is_spent)
            | Flag.SPARSE.when(is_thin)
            | Flag.ROUNDING.when(trial.is_strained)
        )


def _nis(measurement: Measurement, readings: Gaussians, log_weights: Array) -> float:
    errors = Cloud(measurement.errors(readings.means), log_weights).wrapped(measurement.angles)
    own = (readings.factors * np.sqrt(errors.weights)).reshape(len(readings.means), -1)
    return measurement.nis_of_moments(errors.mean, errors.cov + gram(own))
