"""SPF-X as a `Filter`: its outline, and what it hands from one step to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import moment_matched, sobol_normals
from spf.distributions.protocols import Density, Noise
from spf.estimation.belief import Belief
from spf.filters.base import Filter, Generator
from spf.filters.presentation import GREEN, SPF, Presentation
from spf.filters.spfx.hypotheses import Hypothesis, pooled
from spf.filters.spfx.memory import WindowMemory
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.paths import advance
from spf.filters.spfx.step import FullBelief, StepInputs
from spf.filters.spfx.subsampling import subsample_cloud, subsample_mixture
from spf.filters.spfx.window import Window
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.elementary import log


class _FilterState(NamedTuple):
    """A belief's `memory`. It is valid only while the belief's density is still this `cloud`."""

    full: FullBelief
    cloud: Cloud
    angles: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class SPFX(Filter):
    """Scout filter for any model, at a bounded cost: the one to try first. It needs no tuning.

    It extends the scout particle filter (Servadio, 2024) with scouts that know the prior and
    reach back through the dynamics. The unknown u ~ N(0, I) stacks the whitened earlier state and
    the process noise since. With r(u) the whitened measurement error, the posterior is

        π(u) = N(u; 0, I) p(y | x(u))  ∝  exp(−½ |u|² − ½ |r(u)|²)   if the noise is Gaussian.

    A scout solves a randomly perturbed copy of the search for its mode, as in randomised maximum
    likelihood (Oliver, He and Reynolds, 1996). So the scouts spread over every mode within reach:

        minimise |u − a|² + |r(u) − e|²,        a ~ N(0, 9 I),  e ~ N(0, 2.25 I)

    Each step takes the cheapest of four paths that suits it. For N `particles`, a Gaussian
    approximation may cost min(0.02, 8 / N) nats.

    1. **Laplace approximation,** if a few scouts find r linear. The particles are drawn from the
       Gaussian q at the mode, and have the weights w = π / q.
    2. **Gaussian mixture** (Alspach and Sorenson, 1972), for other steps with equations and added
       sensor noise. Each component gets an iterated second-order Kalman update, its weight is
       multiplied by its likelihood, and it is split wherever the model is too nonlinear.
    3. **Bootstrap proposal** (Gordon, Salmond and Smith, 1993), for simulators and wide process
       noise. It makes up to 32 N draws from the dynamics, with the weights w = p(y | x).
    4. **Local proposals,** for a static state's first measurements and whatever is left. Each
       scout leaves a Student-t qₖ that follows the level set of r, and w = π / Σ αₖ qₖ.

    The belief may be a mixture, or more than N points. Its N particles are then a sample of it,
    while the estimate and the covariance are those of the whole.
    """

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
        """Do both at once, unless a subclass has its own `predict` or `update`."""
        is_split = type(self).predict is not SPFX.predict or type(self).update is not SPFX.update
        if is_split or transition is None or measurement is None:
            return super().predict_and_update(belief, transition, measurement, rng)
        return self._advance(belief, transition, measurement, rng)

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        hypotheses = self._hypotheses_of(model.prior, rng)
        cloud = self._subsample(hypotheses, None, model.angles, rng)
        return Belief(model.start, cloud, memory=_FilterState(hypotheses, cloud, model.angles))

    def _smoothing_counts(self, size: int) -> tuple[int, int]:
        """The smoother needs more draws than there are particles to match their accuracy."""
        count = max(8 * self.particles, 2048)
        return count, count

    def _for_smoothing(self, belief: Belief) -> Density:
        """The belief's Gaussian if it has been found to be one, and otherwise its particles."""
        state = belief.memory
        if not isinstance(state, _FilterState) or state.cloud is not belief.density:
            return belief.density
        if isinstance(state.full, AdaptiveMixture) or len(state.full) > 1:
            return belief.density
        density = state.full[0].density
        return density if type(density) is Gaussian else belief.density

    def _advance(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        full, before, angles = self._state_of(belief, rng)
        transition = transition and transition.over(before)
        step = StepInputs(transition, measurement, angles, self.particles, rng)
        full, log_likelihood, nis, flags, psi, scouted = advance(full, step)
        cloud = self._subsample(full, measurement, angles, rng)
        if isinstance(full, AdaptiveMixture) and full.is_gaussian:
            full = [Hypothesis(0.0, cloud, WindowMemory(Window(full.gaussian)))]
        state = _FilterState(full, cloud, angles)
        belief = belief.replace(density=cloud, memory=state, weights_psi=psi).flagged(flags)
        if measurement is None:
            return belief
        return belief.replace(log_likelihood=log_likelihood, nis=nis, scouted=scouted)

    def _subsample(
        self,
        full: FullBelief,
        measurement: Measurement | None,
        angles: tuple[int, ...],
        rng: Generator,
    ) -> Cloud:
        if isinstance(full, AdaptiveMixture):
            return subsample_mixture(full, measurement, self.particles, angles, rng)
        return subsample_cloud(pooled(full, angles), self.particles, angles, rng)

    def _state_of(self, belief: Belief, rng: Generator) -> _FilterState:
        """What the last step handed on, or a fresh start if the caller has replaced the density."""
        state, density = belief.memory, belief.density
        if isinstance(state, _FilterState) and state.cloud is density:
            return state
        angles = state.angles if isinstance(state, _FilterState) else ()
        if isinstance(density, Cloud):
            return _FilterState([Hypothesis.from_particles(density)], density, angles)
        gaussian = density if isinstance(density, Gaussian) else Gaussian(density.mean, density.cov)
        hypotheses = self._hypotheses_of(gaussian, rng)
        return _FilterState(hypotheses, hypotheses[0].cloud, angles)

    def _hypotheses_of(self, prior: Noise, rng: Generator) -> Sequence[Hypothesis]:
        """One hypothesis for each part of a prior that is a mixture."""
        hypotheses = []
        for weight, part in prior.alternatives:
            cloud = Cloud(
                part.from_normal(moment_matched(sobol_normals(part.rank, self.particles, rng)))
            )
            hypotheses.append(Hypothesis(log(weight), cloud, WindowMemory(Window(part))))
        return hypotheses
