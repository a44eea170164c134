"""The SPF-X step: open a window for each hypothesis, sample it, and decide what to carry."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from spf.belief import Belief
from spf.densities.cloud import Cloud
from spf.densities.draws import matched
from spf.densities.gaussian import Gaussian
from spf.errors import Breakdown
from spf.filters.base import Filter, Generator
from spf.filters.spfx import constants
from spf.filters.spfx.carry import Memory, keep, lost_shape, open_window, predictive_nis, remember
from spf.filters.spfx.hypotheses import Hypothesis, gaussian_parts, normalised, pooled, reduced
from spf.filters.spfx.sampling import sample_window
from spf.filters.spfx.simulation import Draws, simulate
from spf.filters.spfx.window import Window
from spf.measurement import Measurement
from spf.model import Model
from spf.protocols import Noise
from spf.transition import Transition


class Carried(NamedTuple):
    """A belief's memory. It holds only while the belief's density is still the one `shown`."""

    hypotheses: Sequence[Hypothesis]
    shown: Cloud
    angles: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class SPFX(Filter):
    """Scout filter with curved patches of proposal: the one to try first. It needs no tuning."""

    particles: int = 1000

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        return self._advance(belief, transition, None, rng)

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        return self._advance(belief, None, measurement, rng)

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        """Both at once, unless a subclass wants to come between them."""
        is_split = type(self).predict is not SPFX.predict or type(self).update is not SPFX.update
        if is_split or transition is None or measurement is None:
            return super().predict_and_update(belief, transition, measurement, rng)
        return self._advance(belief, transition, measurement, rng)

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        hypotheses = self._hypotheses_of(model.prior.alternatives, rng)
        return _showing(Belief(model.start, None), hypotheses, model.angles, rng)

    def _advance(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        hypotheses, before, angles = self._recall(belief, rng)
        transition = transition and transition.over(before)
        if transition.is_simulated if transition else hypotheses[0].is_simulated:
            source = _source(hypotheses, before) if transition else before
            draws = simulate(source, transition, measurement, self.particles, rng)
            if measurement is None or draws.psi >= constants.TRUSTED_PSI or draws.is_discrete:
                found = self._simulated(hypotheses, draws, transition, measurement, rng)
                nis = measurement.weigh(draws.prediction)[1] if measurement else np.nan
                return _concluded(belief, [found], measurement, nis, angles, rng)
            if transition and not transition.has_equations:
                before, transition = draws.prediction.wrapped(angles), None
                hypotheses = [Hypothesis.simulated(before)]
        children, nis = self._scouted(hypotheses, transition, measurement, angles, rng)
        if measurement is not None and np.isnan(nis):
            nis = predictive_nis(before, transition, measurement, rng)
        belief = belief.replace(scouted=measurement is not None)
        return _concluded(belief, children, measurement, nis, angles, rng)

    def _scouted(
        self,
        hypotheses: Sequence[Hypothesis],
        transition: Transition | None,
        measurement: Measurement | None,
        angles: tuple[int, ...],
        rng: Generator,
    ) -> tuple[list[Hypothesis], float]:
        """A child for each hypothesis and each part of each noise, and the NIS if it came free."""
        moves = transition.alternatives if transition else [(1.0, None)]
        readings = measurement.alternatives if measurement else [(1.0, None)]
        most = max(2, constants.MOST_BRANCHES // (len(moves) * len(readings)))
        parents = reduced(hypotheses, most, angles, rng)
        children, nis = [], np.nan
        for parent, (move_share, move), (share, reading) in product(parents, moves, readings):
            for part, window, is_doubted in _windows(parent, move, reading, rng):
                with suppress(Breakdown):  # this branch cannot explain the measurement
                    cloud, u, divergence, flagged, nis = sample_window(window, self.particles, rng)
                    log_weight = parent.log_weight + np.log(part * move_share * share)
                    if reading is not None:
                        log_weight += cloud.log_evidence - window.log_evidence
                        window = replace(window, log_evidence=cloud.log_evidence)
                    flagged = flagged or is_doubted or cloud.psi < constants.TRUSTED_PSI
                    memory = remember(window, cloud, u, divergence)
                    children.append(Hypothesis(log_weight, cloud.wrapped(angles), memory, flagged))
        if not children:
            raise Breakdown("no particle can explain the measurement")
        is_alone = len(children) == len(moves) == len(readings) == len(window.measurements) == 1
        return children, nis if is_alone else np.nan

    def _simulated(
        self,
        hypotheses: Sequence[Hypothesis],
        draws: Draws,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Hypothesis:
        posterior = draws.prediction.reweighted(draws.log_likelihoods)
        found = Hypothesis.simulated(posterior.thinned(self.particles, rng))._replace(
            log_weight=posterior.log_evidence, flagged=draws.psi < constants.TRUSTED_PSI
        )
        if measurement is None and transition and transition.has_equations and len(hypotheses) == 1:
            # Scouts may have to travel back across this gap, from a sharp measurement after it.
            (_, window, is_doubted), *others = _windows(hypotheses[0], transition, None, rng)
            if not (others or is_doubted):
                return found._replace(memory=keep(window, window.prior, np.inf))
        return found

    def _recall(self, belief: Belief, rng: Generator) -> Carried:
        """What the last step carried or, if the density has been changed since, a fresh start."""
        carried, density = belief.memory, belief.density
        if isinstance(carried, Carried) and carried.shown is density:
            return carried
        angles = carried.angles if isinstance(carried, Carried) else ()
        if isinstance(density, Cloud):
            return Carried([Hypothesis.simulated(density)], density, angles)
        gaussian = density if isinstance(density, Gaussian) else Gaussian(density.mean, density.cov)
        hypotheses = self._hypotheses_of([(1.0, gaussian)], rng)
        return Carried(hypotheses, hypotheses[0].cloud, angles)

    def _hypotheses_of(
        self, parts: Sequence[tuple[float, Noise]], rng: Generator
    ) -> list[Hypothesis]:
        hypotheses = []
        for weight, part in parts:
            window = Window(part)
            cloud = Cloud(part.from_normal(matched(window.sample(self.particles, rng))))
            hypotheses.append(Hypothesis(np.log(weight), cloud, Memory(window)))
        return hypotheses


def _source(hypotheses: Sequence[Hypothesis], shown: Cloud) -> Cloud | Noise:
    """What to draw parents from: a smooth density, if the belief is known to be one."""
    if len(hypotheses) > 1:
        return shown
    if (memory := hypotheses[0].memory) is None:
        return shown.gaussian
    return memory.window.origin if memory.window and not memory.window.legs else shown


def _windows(
    parent: Hypothesis,
    transition: Transition | None,
    measurement: Measurement | None,
    rng: Generator,
) -> Iterator[tuple[float, Window, bool]]:
    """Each with its share of the parent, and whether it stands on a doubtful approximation."""
    memory = parent.memory and parent.memory.checked()
    window = open_window(parent.cloud, memory, transition, measurement, rng)
    is_doubted = transition is not None and not transition.is_faithful
    if not (parent.is_simulated and lost_shape(memory, window)):
        yield 1.0, window, is_doubted or lost_shape(memory, window)
        return
    parts = gaussian_parts(parent.cloud, rng)
    for share, part in parts:
        yield share, Window(part).extended(transition, measurement), is_doubted or len(parts) > 1


def _concluded(
    belief: Belief,
    children: Sequence[Hypothesis],
    measurement: Measurement | None,
    nis: float,
    angles: tuple[int, ...],
    rng: Generator,
) -> Belief:
    children, log_likelihood = normalised(children)
    if measurement is not None:
        belief = belief.replace(log_likelihood=log_likelihood, nis=nis)
    doubted = sum(np.exp(child.log_weight) for child in children if child.flagged)
    belief = belief.replace(fallback=belief.fallback or bool(doubted > constants.FLAGGED_SHARE))
    return _showing(belief, children, angles, rng)


def _showing(
    belief: Belief, hypotheses: Sequence[Hypothesis], angles: tuple[int, ...], rng: Generator
) -> Belief:
    shown = pooled(hypotheses, angles, rng)
    return belief.replace(density=shown, memory=Carried(hypotheses, shown, angles))
