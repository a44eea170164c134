"""One step of SPF-X: which path it takes, and what it hands on."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from math import nan
from typing import NamedTuple

import numpy as np
import scipy

from spf.arrays import squared_norms
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.densities.pieces import pieces
from spf.errors import Breakdown
from spf.filters.spfx import constants
from spf.filters.spfx.bank import Bank
from spf.filters.spfx.bank_step import BankStep, bank_of
from spf.filters.spfx.carry import divergence, keep, predictive_nis, remember
from spf.filters.spfx.hypotheses import Hypothesis, doubts, gaussian_parts, normalised, pooled
from spf.filters.spfx.passage import suits_a_bank
from spf.filters.spfx.sampling import by_laplace, sample_window
from spf.filters.spfx.simulation import Draws, renews, simulate
from spf.filters.spfx.window import Window
from spf.flags import NO_FLAG, Flag
from spf.measurement import Measurement
from spf.transition import Transition

Held = Bank | Sequence[Hypothesis]  # the whole belief, of which the particles shown are a sample


class Outcome(NamedTuple):
    held: Held
    log_likelihood: float
    nis: float = nan
    flags: Flag = NO_FLAG

    @classmethod
    def of(cls, children: Sequence[Hypothesis], nis: float) -> "Outcome":
        """From hypotheses whose weights sum to the likelihood."""
        children, log_likelihood = normalised(children)
        return cls(children, log_likelihood, nis, doubts(children))


@dataclass
class Step:
    transition: Transition | None
    measurement: Measurement | None
    angles: tuple[int, ...]
    particles: int
    rng: np.random.Generator

    def __call__(self, held: Held) -> Outcome:
        if not suits_a_bank(self.transition, self.measurement):
            hypotheses = self._without_a_bank(held)
            return (
                self.simulated(hypotheses)
                if self._simulates(hypotheses)
                else self.scouted(hypotheses)
            )
        if isinstance(held, Bank):
            return self.banked(held)
        if held[0].is_simulated and self._simulates(held):
            return self.simulated(held)
        if self._is_static(held):
            return self.scouted(held)
        return self.nearly_linear(held) or self._into_a_bank(held)

    def nearly_linear(self, hypotheses: Sequence[Hypothesis]) -> Outcome | None:
        """Laplace's Gaussian, if that leaves a Gaussian or a short window without process noise."""
        if len(hypotheses) > 1 or (window := self._extended(hypotheses[0])) is None:
            return None
        is_dear = self.transition is not None and self.transition.function.is_costly
        count = (
            max(self.particles // constants.DEAR_CALL, min(self.particles, 128))
            if is_dear
            else self.particles
        )
        if (sample := by_laplace(window, count, self.rng)) is None:
            return None
        cloud, nis = sample.cloud.wrapped(self.angles), sample.nis
        log_likelihood = cloud.log_evidence - window.log_evidence
        if divergence(window, sample) <= constants.tolerance(self.particles):
            held: Held = (
                [Hypothesis(0.0, cloud, None)]
                if count == self.particles
                else Bank.of_one(cloud.gaussian)
            )
        elif window.size == window.origin.rank:
            memory = keep(
                replace(window, log_evidence=cloud.log_evidence), cloud.moved(sample.u), np.inf
            )
            if count < self.particles:
                cloud = (by_laplace(window, self.particles, self.rng) or sample).cloud.wrapped(
                    self.angles
                )
            held = [Hypothesis(0.0, cloud, memory)]
        else:
            return None
        if self.measurement is not None and nis != nis:
            nis = predictive_nis(hypotheses[0].cloud, self.transition, self.measurement, self.rng)
        return Outcome(held, log_likelihood, nis, sample.flags)

    def banked(self, bank: Bank) -> Outcome:
        return Outcome(
            *BankStep(
                bank, self.transition, self.measurement, self.angles, self.particles, self.rng
            )()
        )

    def scouted(self, hypotheses: Sequence[Hypothesis]) -> Outcome:
        """Patches over a window, for each hypothesis and each part of each noise."""
        moves = self.transition.alternatives if self.transition else [(1.0, None)]
        readings = self.measurement.alternatives if self.measurement else [(1.0, None)]
        is_prior = all(each.memory and each.memory.is_prior for each in hypotheses)
        if (
            len(hypotheses) > max(1, constants.MOST_BRANCHES // (len(moves) * len(readings)))
            and not is_prior
        ):
            hypotheses = [Hypothesis.simulated(pooled(hypotheses, self.angles))]
        children, nis, tried = [], nan, 0
        for parent, (move_share, move), (share, reading) in product(hypotheses, moves, readings):
            for part, window, is_misshapen in self._windows(parent, move, reading):
                tried += 1
                with suppress(Breakdown):  # this branch cannot explain the measurement
                    log_weight = parent.log_weight + np.log(part * move_share * share)
                    child, nis = self._child(parent, window, log_weight, is_misshapen)
                    children.append(child)
        if not children:
            raise Breakdown("no particle can explain the measurement")
        if self.measurement is not None and (tried > 1 or np.isnan(nis)):
            nis = predictive_nis(
                pooled(hypotheses, self.angles), self.transition, self.measurement, self.rng
            )
        return Outcome.of(children, nis)

    def simulated(self, hypotheses: Sequence[Hypothesis]) -> Outcome:
        """Blind draws if enough of them count, else scouts: along the move, or after it."""
        transition, measurement = self.transition, self.measurement
        smooth = hypotheses[0].prior if transition and len(hypotheses) == 1 else None
        source = smooth or pooled(hypotheses, self.angles)
        draws = simulate(source, transition, measurement, self.particles, self.rng)
        if measurement is None:
            return Outcome.of([self._across_a_gap(hypotheses, self._swarm(draws))], nan)
        if draws.psi >= constants.FEWEST_PSI or draws.is_discrete:
            return Outcome.of([self._swarm(draws)], measurement.weigh(draws.prediction)[1])
        if transition is None:
            return self._after_the_move(hypotheses)
        if (
            transition.has_equations
            and transition.is_faithful
            and self._affords(draws.prediction.gaussian)
        ):
            with suppress(Breakdown):
                outcome = self.scouted(hypotheses)
                if Flag.SPARSE not in outcome.flags or not transition.is_simulated:
                    return outcome
        moved = Hypothesis.simulated(draws.prediction.wrapped(self.angles))
        return replace(self, transition=None)._after_the_move([moved])

    def _after_the_move(self, hypotheses: Sequence[Hypothesis]) -> Outcome:
        if suits_a_bank(None, self.measurement) and not self._affords(hypotheses[0].cloud.gaussian):
            return self._into_a_bank(hypotheses)
        return self.scouted(hypotheses)

    def _affords(self, origin: Gaussian) -> bool:
        return Window(origin).extended(self.transition, self.measurement).is_affordable

    def _simulates(self, hypotheses: Sequence[Hypothesis]) -> bool:
        if self.transition is None:
            return hypotheses[0].is_simulated
        return self.transition.is_simulated or renews(
            self.transition, pooled(hypotheses, self.angles), self.particles
        )

    def _extended(self, hypothesis: Hypothesis) -> Window | None:
        """Its window with this step, if it has one and that stays short."""
        window = (
            hypothesis.memory.checked().window
            if hypothesis.memory
            else Window(hypothesis.cloud.gaussian)
        )
        if window is None or len(window.legs) >= constants.MOST_EXACT_LEGS:
            return None
        return window.extended(self.transition, self.measurement)

    def _is_static(self, hypotheses: Sequence[Hypothesis]) -> bool:
        """Whether it is among the first few measurements of one state, for patches to weigh."""
        if (
            self.transition
            or not self.measurement
            or len(hypotheses) * len(self.measurement.alternatives) > 1
        ):
            return False
        window = self._extended(hypotheses[0])
        return window is not None and window.is_affordable and not window.transitions

    def _into_a_bank(self, hypotheses: Sequence[Hypothesis]) -> Outcome:
        """From a window's origin and through its legs again, or failing that from a fit."""
        memories = [each.memory and each.memory.checked() for each in hypotheses]
        windows = [
            m.window if m else Window(each.cloud.gaussian)
            for each, m in zip(hypotheses, memories, strict=True)
        ]
        whole = [
            w
            for w in windows
            if w and pieces(w.origin) and all(suits_a_bank(*leg) for leg in w.legs)
        ]
        is_prior = not any(window.legs for window in whole)
        if len(whole) == len(hypotheses) and (is_prior or len(whole) == 1):
            parts = [(each.log_weight, w.origin) for each, w in zip(hypotheses, whole, strict=True)]
            bank = bank_of(parts, self.particles, self.rng)
            for leg in whole[0].legs:
                bank = BankStep(bank, *leg, self.angles, self.particles, self.rng)().bank
            return self.banked(bank)
        if any(
            window and not pieces(window.origin) for window in windows
        ):  # a count must stay whole
            return (
                self.simulated(hypotheses)
                if self._simulates(hypotheses)
                else self.scouted(hypotheses)
            )
        fitted = gaussian_parts(pooled(hypotheses, self.angles), self.rng)
        outcome = self.banked(
            bank_of([(np.log(share), part) for share, part in fitted], self.particles, self.rng)
        )
        return outcome._replace(
            flags=outcome.flags | Flag.SHAPE.when(len(fitted) > 1 or not hypotheses[0].is_simulated)
        )

    def _without_a_bank(self, held: Held) -> Sequence[Hypothesis]:
        if not isinstance(held, Bank):
            return held
        points = held.sample(constants.BATCH_LIMITS[0] * self.particles, self.rng)
        return [Hypothesis.simulated(Cloud(points).wrapped(self.angles))]

    def _child(
        self, parent: Hypothesis, window: Window, log_weight: float, is_misshapen: bool
    ) -> tuple[Hypothesis, float]:
        sample = sample_window(window, self.particles, self.rng)
        cloud = sample.cloud
        if self.measurement is not None:
            log_weight += cloud.log_evidence - window.log_evidence
            window = replace(window, log_evidence=cloud.log_evidence)
        memory = remember(window, sample, self.particles)
        if parent.is_simulated:  # draws say little of their own tail
            rank = window.origin.rank
            distance = squared_norms(sample.u[:rank]) @ cloud.weights
            is_misshapen |= distance > scipy.special.chdtri(max(rank, 1), constants.TAIL)
        is_sparse = cloud.psi * cloud.count < constants.TRUSTED_PSI * self.particles
        flags = sample.flags | Flag.SHAPE.when(is_misshapen) | Flag.SPARSE.when(is_sparse)
        return Hypothesis(log_weight, cloud.wrapped(self.angles), memory, flags), sample.nis

    def _windows(
        self, parent: Hypothesis, move: Transition | None, reading: Measurement | None
    ) -> Iterator[tuple[float, Window, bool]]:
        """Each with its share of the parent, and whether it stands on a doubtful approximation."""
        memory = parent.memory and parent.memory.checked()
        if memory and memory.window:
            window = memory.window.extended(move, reading)
            if memory.is_prior or window.is_affordable:
                yield 1.0, window, False
                return
        if memory is None or memory.divergence <= constants.FLAGGED_DIVERGENCE:
            yield 1.0, Window(parent.cloud.gaussian).extended(move, reading), False
            return
        for share, part in (parts := gaussian_parts(parent.cloud, self.rng)):
            yield (
                share,
                Window(part).extended(move, reading),
                len(parts) > 1 or not parent.is_simulated,
            )

    def _swarm(self, draws: Draws) -> Hypothesis:
        posterior = draws.prediction.reweighted(draws.log_likelihoods).wrapped(self.angles)
        flags = Flag.SPARSE.when(draws.psi < constants.TRUSTED_PSI)
        return Hypothesis.simulated(posterior)._replace(
            log_weight=posterior.log_evidence, flags=flags
        )

    def _across_a_gap(self, parents: Sequence[Hypothesis], child: Hypothesis) -> Hypothesis:
        """Keep a window if there is one, for scouts from a sharp measurement after the gap."""
        move = self.transition
        if move and len(parents) == 1 and move.has_equations and move.is_faithful:
            (_, window, is_misshapen), *others = self._windows(parents[0], move, None)
            if not (others or is_misshapen):
                return child._replace(memory=keep(window, window.prior, np.inf))
        return child
