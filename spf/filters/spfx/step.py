"""One step of SPF-X: from weighted hypotheses to their children."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy

from spf.arrays import squared_norms
from spf.densities.cloud import Cloud
from spf.densities.gaussian import Gaussian
from spf.errors import Breakdown
from spf.filters.spfx import constants
from spf.filters.spfx.carry import (
    keep,
    lost_shape,
    open_window,
    predictive_nis,
    remember,
    rests_on_few_kernels,
)
from spf.filters.spfx.hypotheses import Hypothesis, gaussian_parts, reduced
from spf.filters.spfx.sampling import sample_window
from spf.filters.spfx.simulation import Draws, simulate
from spf.filters.spfx.window import Window
from spf.flags import Flag
from spf.measurement import Measurement
from spf.protocols import Noise
from spf.transition import Transition

Outcome = tuple[list[Hypothesis], float]  # the children, whose weights sum to the likelihood; NIS


@dataclass(frozen=True)
class Step:
    """Its methods take the hypotheses, and the one cloud that stands for them all."""

    transition: Transition | None
    measurement: Measurement | None
    angles: tuple[int, ...]
    particles: int
    rng: np.random.Generator

    def __call__(self, hypotheses: Sequence[Hypothesis], before: Cloud) -> Outcome:
        simulates = self._simulates(hypotheses, before)
        return (self.simulated if simulates else self.scouted)(hypotheses, before)

    def _simulates(self, hypotheses: Sequence[Hypothesis], before: Cloud) -> bool:
        """Also where windows would pile up, and the noise is wide enough to renew the particles."""
        move = self.transition
        if move is None:
            return hypotheses[0].is_simulated
        if move.is_simulated or not move.additive or isinstance(move.noise, Gaussian):
            return move.is_simulated
        windows = [each.memory.window for each in hypotheses if each.memory and each.memory.window]
        piled = sum(len(window.transitions) for window in windows) >= constants.PILED_MOVES
        noise = move.noise.gaussian
        if not (piled or hypotheses[0].is_simulated) or noise.rank < noise.size:
            return False
        both = Gaussian.from_deviations(noise.mean, noise.factor, before.gaussian.factor)
        return both.log_volume - noise.log_volume < np.log(self.particles / constants.FEW_CELLS**2)

    def scouted(self, hypotheses: Sequence[Hypothesis], before: Cloud) -> Outcome:
        """A child for each hypothesis and each part of each noise."""
        moves = self.transition.alternatives if self.transition else [(1.0, None)]
        readings = self.measurement.alternatives if self.measurement else [(1.0, None)]
        most = max(2, constants.MOST_BRANCHES // (len(moves) * len(readings)))
        is_prior = all(each.memory and each.memory.is_prior for each in hypotheses)
        parents = hypotheses if is_prior else reduced(hypotheses, most, self.angles, self.rng)
        children, nis, tried = [], np.nan, 0
        for parent, (move_share, move), (share, reading) in product(parents, moves, readings):
            for part, window, is_misshapen in self._windows(parent, move, reading):
                tried += 1
                with suppress(Breakdown):  # this branch cannot explain the measurement
                    log_weight = parent.log_weight + np.log(part * move_share * share)
                    child, nis = self._child(parent, window, log_weight, is_misshapen)
                    children.append(child)
        if not children:
            raise Breakdown("no particle can explain the measurement")
        if self.measurement is not None and (tried > 1 or np.isnan(nis)):
            nis = predictive_nis(before, self.transition, self.measurement, self.rng)
        return children, nis

    def simulated(self, hypotheses: Sequence[Hypothesis], before: Cloud) -> Outcome:
        """Blind draws if enough of them count, else scouts: along the move, or after it."""
        transition, measurement = self.transition, self.measurement
        source = _smoothest(hypotheses, before) if transition else before
        draws = simulate(source, transition, measurement, self.particles, self.rng)
        if measurement is None:
            return [self._across_a_gap(hypotheses, self._thinned(draws))], np.nan
        if draws.psi >= constants.FEWEST_PSI or draws.is_discrete:
            return [self._thinned(draws)], measurement.weigh(draws.prediction)[1]
        if transition is None:
            return self.scouted(hypotheses, before)
        if transition.has_equations and transition.is_faithful:
            with suppress(Breakdown):
                children, nis = self.scouted(hypotheses, before)
                if max(children, key=lambda c: c.log_weight).cloud.psi >= constants.TRUSTED_PSI:
                    return children, nis
        prediction = draws.prediction.wrapped(self.angles)
        return replace(self, transition=None).scouted(
            [Hypothesis.simulated(prediction)], prediction
        )

    def _child(
        self, parent: Hypothesis, window: Window, log_weight: float, is_misshapen: bool
    ) -> tuple[Hypothesis, float]:
        sample = sample_window(window, self.particles, self.rng)
        cloud = sample.cloud
        if self.measurement is not None:
            log_weight += cloud.log_evidence - window.log_evidence
            window = replace(window, log_evidence=cloud.log_evidence)
        memory = remember(window, cloud, sample.u, sample.divergence)
        if parent.is_simulated and window.kernels is None:  # draws say little of their own tail
            rank = window.origin.rank
            distance = squared_norms(sample.u[:rank]) @ cloud.weights
            is_misshapen |= distance > scipy.special.chdtri(max(rank, 1), constants.TAIL)
        is_sparse = cloud.psi < constants.TRUSTED_PSI or rests_on_few_kernels(
            window, cloud.moved(sample.u)
        )
        flags = sample.flags | Flag.SHAPE.when(is_misshapen) | Flag.SPARSE.when(is_sparse)
        return Hypothesis(log_weight, cloud.wrapped(self.angles), memory, flags), sample.nis

    def _windows(
        self, parent: Hypothesis, move: Transition | None, reading: Measurement | None
    ) -> Iterator[tuple[float, Window, bool]]:
        """Each with its share of the parent, and whether it stands on a doubtful approximation."""
        memory = parent.memory and parent.memory.checked().affording(move, reading)
        window = open_window(parent.cloud, memory, move, reading, self.rng)
        if not (parent.is_simulated and lost_shape(memory, window)):
            yield 1.0, window, lost_shape(memory, window)
            return
        for share, part in (parts := gaussian_parts(parent.cloud, self.rng)):
            yield share, Window(part).extended(move, reading), len(parts) > 1

    def _thinned(self, draws: Draws) -> Hypothesis:
        posterior = draws.prediction.reweighted(draws.log_likelihoods).wrapped(self.angles)
        return Hypothesis.simulated(posterior.thinned(self.particles, self.rng))._replace(
            log_weight=posterior.log_evidence,
            flags=Flag.SPARSE.when(draws.psi < constants.TRUSTED_PSI),
        )

    def _across_a_gap(self, parents: Sequence[Hypothesis], child: Hypothesis) -> Hypothesis:
        """Keep a window if there is one, for scouts from a sharp measurement after the gap."""
        move = self.transition
        if (
            move
            and len(parents) == 1
            and move.is_simulated
            and move.has_equations
            and move.is_faithful
        ):
            (_, window, is_misshapen), *others = self._windows(parents[0], move, None)
            if not (others or is_misshapen):
                return child._replace(memory=keep(window, window.prior, np.inf))
        return child


def _smoothest(hypotheses: Sequence[Hypothesis], shown: Cloud) -> Cloud | Noise:
    """What to draw parents from: a smooth density, if the belief is known to be one."""
    if len(hypotheses) > 1:
        return shown
    if (memory := hypotheses[0].memory) is None:
        return shown.gaussian
    return memory.window.origin if memory.window and memory.is_prior else shown
