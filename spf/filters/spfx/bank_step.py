"""A step of a bank: a Kalman update for each kernel, narrowed until that will do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf.angles import periods
from spf.arrays import Array
from spf.densities.cloud import Cloud
from spf.densities.draws import sobol_levels
from spf.densities.gaussian import Gaussian
from spf.densities.hilbert import hilbert_order
from spf.densities.pieces import Pieces, pieces
from spf.densities.resampling import systematic
from spf.filters.spfx import choices, constants, quadrics
from spf.filters.spfx.bank import Bank, Gaussians
from spf.filters.spfx.narrowing import narrowed
from spf.filters.spfx.quadrics import Quadrics
from spf.filters.spfx.trial import Causes, Trial
from spf.filters.spfx.updates import update
from spf.flags import Flag
from spf.lazy import cached_property
from spf.linear import gram, logarithms, product
from spf.measurement import Measurement
from spf.native import LANES
from spf.protocols import Noise
from spf.transition import Transition


class Banked(NamedTuple):
    bank: Bank
    log_likelihood: float
    nis: float
    flags: Flag


def suits_a_bank(transition: Transition | None, measurement: Measurement | None) -> bool:
    """Whether the step has equations, and noises that can be pieced together from Gaussians."""
    if transition and (transition.is_simulated or not _is_pieced(transition.noise)):
        return False
    return measurement is None or (measurement.is_additive and _is_pieced(measurement.noise))


def _is_pieced(noise: Noise) -> bool:
    return type(noise) is Gaussian or bool(pieces(noise))


def bank_of(parts: Sequence[tuple[float, Noise]], particles: int, rng: np.random.Generator) -> Bank:
    """From densities with their log weights."""
    means, factors, logs = [], [], []
    for log_weight, part in parts:
        blocks, share = (
            pieces(part),
            math.ceil(constants.most_kernels(particles, part.size) / len(parts)),
        )
        count = share if choices.is_mixed(blocks) else 1
        kernels, log_ratios = choices.blindly(blocks, sobol_levels(len(blocks), count, rng))
        means.append(kernels.means)
        factors.append(kernels.triangular().factors)
        logs.append(log_ratios + log_weight - math.log(count))
    return Bank.of(Gaussians(np.hstack(means), np.dstack(factors)), np.concatenate(logs))


@dataclass
class BankStep:
    before: Bank
    transition: Transition | None
    measurement: Measurement | None
    angles: tuple[int, ...]
    particles: int
    rng: np.random.Generator

    def __call__(self) -> Banked:
        trial, nis = self._first_trial()
        tolerance = constants.tolerance(self.particles)
        for _ in range(constants.MOST_TRIALS - 1):
            if trial.loss <= tolerance:
                break
            if trial.excess is not None and (room := self._room(trial)) > constants.NOTABLE_NATS:
                trial = self._narrowed(
                    trial, trial.excess / (tolerance if trial.is_settled else constants.FOLD), room
                )
            elif not trial.is_settled:
                trial = self._tried(trial.causes, trial.update.posteriors)
            else:
                break
        bank, cloud = trial.bank, trial.bank.cloud
        if trial.loss <= tolerance and not self._is_mixed:
            bank.is_gaussian = bank.is_nearly_gaussian(tolerance, self.rng)
        return Banked(bank, cloud.log_evidence + math.log(cloud.count), nis, self._doubts(trial))

    def _doubts(self, trial: Trial) -> Flag:
        cloud = trial.bank.cloud
        is_merged = (
            self._is_mixed
            and min(choices.afforded(noise, self._most) for noise in self._noises) < 0.5
        )
        is_thin = cloud.count > 4 * constants.COVER > 4 * cloud.count * cloud.psi / 100
        is_bent = trial.loss > constants.FLAGGED_DIVERGENCE
        return (
            Flag.BUDGET.when(is_bent or is_merged)
            | Flag.SPARSE.when(is_thin)
            | Flag.ROUNDING.when(trial.is_strained)
        )

    def _first_trial(self) -> tuple[Trial, float]:
        """Over the whole of each kernel. It also gives the NIS, and chooses the noises."""
        kernels, log_weights = self.before.kernels, self.before.cloud.log_shares
        if self._is_mixed or kernels.count > max(self._most, constants.MOST_BRANCHES):
            chosen, log_factors = self._copies(self.before)
            kernels = kernels.take(chosen)
            log_weights = Cloud(kernels.means, log_weights[chosen] + log_factors).log_shares
        pushes, errors = self._noises
        levels = (
            sobol_levels(len(pushes) + len(errors), kernels.count, self.rng)
            if self._is_mixed
            else np.zeros((len(pushes) + len(errors), kernels.count))
        )
        if self.transition is not None:
            noise, log_ratios = choices.blindly(pushes, levels[: len(pushes)])
            kernels, log_weights = (
                self._moved(kernels.beside(noise), self.transition),
                log_weights + log_ratios,
            )
        guess = Gaussians.of(Gaussian.standard(kernels.factors.shape[1]), kernels.count)
        fitted = self._fit(kernels, guess)
        if self.measurement is None:
            nothing = Gaussians.of(Gaussian.standard(0), kernels.count)
            return self._tried(Causes(kernels, nothing, log_weights), guess, fitted), math.nan
        value, readings = self.measurement.value, fitted.first(self._seen)
        nis = _nis(self.measurement, readings, log_weights + logarithms(fitted.inside))
        if fitted.values.size and self.measurement.angles:
            nis = self._nis_on_the_circle(self.measurement, kernels, readings, log_weights) or nis
        noise, log_ratios = choices.by_the_reading(
            errors, value, self._periods[: self._seen], readings, levels[len(pushes) :]
        )
        needed = Gaussians(value[:, None] - noise.means, noise.factors)
        return self._tried(Causes(kernels, needed, log_weights + log_ratios), guess, fitted), nis

    def _tried(self, causes: Causes, guess: Gaussians, fitted: Quadrics | None = None) -> Trial:
        fitted = fitted or self._fit(causes.frame, guess)
        updated = update(fitted, causes.needed, self._periods[: self._seen], guess)
        log_weights = causes.log_weights + updated.log_likelihoods + logarithms(fitted.inside)
        return Trial(
            causes, guess, fitted, updated, Bank.of(updated.states, log_weights, self.angles)
        )

    def _narrowed(self, trial: Trial, excess: Array, room: float) -> Trial:
        chosen, log_factors = self._copies(trial.bank)
        frame, guess, log_ratios = narrowed(trial, chosen, excess, room, self.rng)
        log_weights = trial.causes.log_weights[chosen] + log_factors + log_ratios
        return self._tried(Causes(frame, trial.causes.needed.take(chosen), log_weights), guess)

    def _room(self, trial: Trial) -> float:
        """By how many nats the kernels may shrink, and still overlap."""
        if self._most <= constants.COVER * len(trial.guess.means):  # too few to do any good
            return 0.0
        return math.log(trial.bank.cover(self._most, self.rng) / constants.COVER)

    def _copies(self, bank: Bank) -> tuple[Array, Array]:
        """The kernels to go on with, in order along a curve, and their weights' log factors."""
        claims = bank.claims
        order = hilbert_order(claims.points, claims.count)
        chosen = order[systematic(claims.weights[order], self._most, self.rng)]
        return chosen, -logarithms(self._most * claims.weights[chosen])

    def _moved(self, joined: Gaussians, move: Transition) -> Gaussians:
        """The old states with their noises or, if the move is linear, the new states."""
        if self._is_bent:
            return joined
        states, noises = np.split(joined.means, [self._size])
        _, by_state, by_noise = move.linearize(states[:, :1])
        factors = product(
            np.hstack([by_state[0], by_noise[0]]), joined.factors.reshape(len(joined.means), -1)
        )
        return Gaussians(
            move(states, noises), factors.reshape(self._size, -1, joined.count)
        ).triangular()

    def _fit(self, frame: Gaussians, guess: Gaussians) -> Quadrics:
        fitted = quadrics.fit(self._outputs, self._periods, frame, guess)
        return fitted if self._is_bent else fitted.then(frame)

    def _outputs(self, points: Array) -> Array:
        """The readings and, unless it is linear in u, the new state."""
        if self.transition and self._is_bent:
            points = self.transition(points[: self._size], points[self._size :])
        readings = self.measurement.function(points) if self.measurement else points[:0]
        return np.concatenate([readings, points]) if self._is_bent else readings

    def _nis_on_the_circle(
        self, measurement: Measurement, frame: Gaussians, readings: Gaussians, log_weights: Array
    ) -> float | None:
        """From draws, if the kernels reach so far round that their own moments mislead."""
        if abs(readings.factors[list(measurement.angles)]).max() < 0.5:
            return None
        points = Bank(frame, Cloud(frame.means, log_weights)).sample(self._most, self.rng)
        errors = measurement.errors(self._outputs(points)[: self._seen])
        return measurement.nis(errors, np.full(self._most, 1 / self._most))

    @cached_property
    def _most(self) -> int:
        """The kernels that the budget allows."""
        unknowns = self._size + (
            self.transition.noise.rank if self.transition and self._is_bent else 0
        )
        events = [event for event in (self.transition, self.measurement) if event]
        is_dear = any(event.function.is_costly or not event.is_recorded for event in events)
        count = constants.most_kernels(self.particles, unknowns, self._seen, is_dear)
        count = max(count, LANES) if self._is_mixed else count
        # Rows whose length is a power of two would all share one set of the cache.
        return count if count % 64 else count - LANES

    @cached_property
    def _noises(self) -> list[list[Pieces]]:
        return [
            pieces(event.noise) if event else [] for event in (self.transition, self.measurement)
        ]

    @cached_property
    def _is_mixed(self) -> bool:
        return any(map(choices.is_mixed, self._noises))

    @cached_property
    def _is_bent(self) -> bool:
        return self.transition is not None and not self.transition.is_linear

    @cached_property
    def _size(self) -> int:
        return len(self.before.kernels.means)

    @cached_property
    def _seen(self) -> int:
        return len(self.measurement.value) if self.measurement else 0

    @cached_property
    def _periods(self) -> Array:
        """Of the `_outputs`."""
        readings = periods(self._seen, self.measurement.angles if self.measurement else ())
        return (
            np.concatenate([readings, periods(self._size, self.angles)])
            if self._is_bent
            else readings
        )


def _nis(measurement: Measurement, readings: Gaussians, log_weights: Array) -> float:
    errors = Cloud(measurement.errors(readings.means), log_weights).wrapped(measurement.angles)
    own = (readings.factors * np.sqrt(errors.weights)).reshape(len(readings.means), -1)
    return measurement.nis_of_moments(errors.mean, errors.cov + gram(own))
