"""SPF-X as a filter: what it carries from one step to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import matched, sobol_normals
from spf.distributions.protocols import Density, Noise
from spf.estimation.belief import Belief
from spf.filters.base import Filter, Generator
from spf.filters.presentation import GREEN, SPF, Presentation
from spf.filters.spfx import showing
from spf.filters.spfx.carry import Memory
from spf.filters.spfx.hypotheses import Hypothesis, pooled
from spf.filters.spfx.mixture import Bank
from spf.filters.spfx.paths import advance
from spf.filters.spfx.step import Held, Step
from spf.filters.spfx.window import Window
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.elementary import log


class Carried(NamedTuple):
    """A belief's memory. It holds only while the belief's density is still the one `shown`."""

    held: Held
    shown: Cloud
    angles: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class SPFX(Filter):
    """Scout filter for any model, at a bounded cost: the one to try first. It needs no tuning."""

    _presentation = Presentation("SPF-X", GREEN, "d", "-", SPF)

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
        shown = self._shown(hypotheses, None, model.angles, rng)
        return Belief(model.start, shown, memory=Carried(hypotheses, shown, model.angles))

    def _smoothing_counts(self, size: int) -> tuple[int, int]:
        """Its particles are worth far more than as many blind ones."""
        return (count := max(8 * self.particles, 2048)), count

    def _for_smoothing(self, belief: Belief) -> Density:
        """A Gaussian, where one has been found to do as well."""
        carried = belief.memory
        if isinstance(carried, Carried) and carried.shown is belief.density:
            held = carried.held
            if not isinstance(held, Bank) and len(held) == 1 and type(held[0].prior) is Gaussian:
                return held[0].prior
        return belief.density

    def _advance(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        held, before, angles = self._recall(belief, rng)
        transition = transition and transition.over(before)
        step = Step(transition, measurement, angles, self.particles, rng)
        held, log_likelihood, nis, flags, psi, scouted = advance(held, step)
        shown = self._shown(held, measurement, angles, rng)
        if isinstance(held, Bank) and held.is_gaussian:
            held = [Hypothesis(0.0, shown, Memory(Window(held.gaussian)))]
        memory = Carried(held, shown, angles)
        belief = belief.replace(density=shown, memory=memory, weights_psi=psi).flagged(flags)
        if measurement is None:
            return belief
        return belief.replace(log_likelihood=log_likelihood, nis=nis, scouted=scouted)

    def _shown(
        self, held: Held, measurement: Measurement | None, angles: tuple[int, ...], rng: Generator
    ) -> Cloud:
        if isinstance(held, Bank):
            return showing.of_a_bank(held, measurement, self.particles, angles, rng)
        return showing.of_a_swarm(pooled(held, angles), self.particles, angles, rng)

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
            cloud = Cloud(part.from_normal(matched(sobol_normals(part.rank, self.particles, rng))))
            hypotheses.append(Hypothesis(log(weight), cloud, Memory(window)))
        return hypotheses
