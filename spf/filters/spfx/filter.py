"""SPF-X as a `Filter`, which is its outline."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from spf.base.arrays import Array
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.estimation.belief import Belief
from spf.estimation.divergence import THRESHOLD, cumulative_sum
from spf.filters.base import Filter, Generator
from spf.filters.presentation import GREEN, SPF, Presentation
from spf.filters.spfx.choice import advance
from spf.filters.spfx.compiled import CompiledSPFX
from spf.filters.spfx.hypotheses import ByMode, advance_in_mode, advance_modes, labelled
from spf.filters.spfx.recovery import widened
from spf.filters.spfx.state import State, state_of
from spf.filters.spfx.step import Posterior, Result, Step
from spf.filters.spfx.subsampling import reported
from spf.filters.spfx.window import Window
from spf.models.innovation import Innovation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.switching import SwitchingTransition
from spf.models.transition import Transition
from spf.numerics.elementary import exp


@dataclass(frozen=True, kw_only=True)
class SPFX(Filter):
    """Scout filter for any model, at a bounded cost: the one to try first. It needs no tuning.

    It extends the scout particle filter (Servadio, 2024) with scouts that know the prior and
    reach back through the dynamics. The unknown u ~ N(0, I) stacks the whitened earlier state and
    the process noise. With r(u) the whitened measurement error, the posterior is

        π(u) = N(u; 0, I) p(y | x(u))  ∝  exp(−½ |u|² − ½ |r(u)|²)   if the noise is Gaussian.

    A scout solves a randomly perturbed copy of the search for its mode, as in randomised maximum
    likelihood (Oliver, He and Reynolds, 1996). So the scouts spread over every mode within reach:

        minimise |u − a|² + |r(u) − e|²,        a ~ N(0, 9 I),  e ~ N(0, I)

    Each step takes the first of four methods that serves it. For N `particles`, it may make an
    error of 0.02 × min(1, 256 / N) nats.

    1. **Laplace's approximation,** if the belief is a Gaussian and the scouts find r linear. Draws
       from the Gaussian q at the mode have the weights w = π / q.
    2. **Local proposals,** for a static state's first measurements. Each scout leaves a Student-t
       qₖ that follows the level set of r, and w = π / Σ αₖ qₖ.
    3. **A Gaussian sum** (Alspach and Sorenson, 1972), for a model with equations and added
       noises. Each component gets an iterated second-order Kalman update. Components are split
       where the model is too nonlinear, and merged where they are alike.
    4. **The bootstrap proposal** (Gordon, Salmond and Smith, 1993), for the rest. It makes up to
       32 N draws from the dynamics, with the weights w = p(y | x). If too few of them count, the
       second or the third method takes the step. A diffusion that must be simulated begins here.

    With `Switching` dynamics each component has a mode, and in `Clutter` one history of
    associations. Each hypothesis takes its own step, and is weighed by its likelihood.

    When the test of divergence finds the track lost, the belief is widened, and the filter starts
    afresh from there. That test needs a `Sensor`, as a `Likelihood` has no innovations.

    The belief may be a mixture, or more than N points. Its N particles are then a sample of it,
    while the estimate and the covariance are those of the whole.
    """

    _presentation = Presentation("SPF-X", GREEN, "d", "-", SPF)
    _compiled = CompiledSPFX
    serves_modes = True
    _recovers: ClassVar[bool] = True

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
        prior, space = model.prior, model.space.in_chart
        cloud = reported(prior, Step(None, None, space, self.particles, rng))
        state = State(cloud, prior, prior.gaussian, space, Window(prior))
        return Belief(model.start, cloud, memory=state)

    def _advance(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        state = state_of(belief)
        if state.window and not state.window.is_unchanged:
            state, belief = state._replace(window=None), belief.flagged(Flag.SHAPE)
        step = Step(transition, measurement, state.space, self.particles, rng, 1 + state.memory)
        by_mode: Sequence[Posterior] = ()
        if belief.modes is None:
            result = advance_in_mode(state.posterior, state.window, step)
        else:
            result, (modes, by_mode) = advance_modes(_by_mode(belief, state), step)
            belief = belief.replace(modes=modes)
        memory, divergence = step.memory, state.divergence
        if measurement is not None:
            belief = belief.replace(log_likelihood=result.log_likelihood, nis=result.nis)
            memory *= _volume_ratio(result.nis, measurement)
            divergence = cumulative_sum(divergence, result.nis, measurement, result.posterior)
            if divergence > THRESHOLD and self._recovers:
                result, by_mode = _restart(result, state.prior, step), ()
                memory = divergence = 0.0
        cloud = reported(result.posterior, step)
        carried = result.window, memory, divergence, by_mode
        state = State(cloud, result.posterior, state.prior, state.space, *carried)
        changes = {"weights_psi": result.psi, "scouted": result.scouted}
        return belief.replace(density=cloud, memory=state, **changes).flagged(result.flags)

    def _as_modelled(self) -> Self:
        faithful = copy.copy(self)
        object.__setattr__(faithful, "_recovers", False)
        return faithful

    def _smoothing_counts(self, size: int) -> tuple[int, int]:
        """The smoother needs more draws than there are particles to match their accuracy."""
        count = max(8 * self.particles, 2048)
        return count, count

    def _with_modes(self, belief: Belief) -> tuple[Density, Array]:
        state, rng = state_of(belief), np.random.default_rng(belief.step)
        probabilities, densities = _by_mode(belief, state)
        return labelled(
            densities, probabilities, Step(None, None, state.space, self.particles, rng)
        )

    def _for_smoothing(self, belief: Belief) -> Density:
        """The belief's Gaussian if it has been found to be one, and otherwise its particles."""
        posterior = state_of(belief).posterior
        return posterior if type(posterior) is Gaussian else belief.density


def _by_mode(belief: Belief, state: State) -> ByMode:
    """At the start, or after a fresh one, the state does not depend on the mode."""
    return ByMode(belief.modes, state.by_mode or [state.posterior] * len(belief.modes))


def _volume_ratio(nis: float, measurement: Measurement) -> float:
    """The posterior's volume over the prediction's, which is √(|R| / |S|) in a Kalman update.

    It is taken as the share of the earlier steps' errors that outlives the measurement.
    """
    if not (isinstance(nis, Innovation) and measurement.is_additive):
        return 0.0
    return min(1.0, exp(measurement.noise.gaussian.log_volume - nis.log_det / 2))


def _restart(lost: Result, prior: Gaussian, step: Step) -> Result:
    """The step's update again, from a widened belief. No Gaussian can widen a count."""
    if isinstance(lost.posterior, Cloud) and lost.posterior.is_integer_valued.any():
        return lost
    if isinstance(step.transition, SwitchingTransition):
        step = step._replace(transition=step.transition.moves[0])
    wide = widened(lost.posterior.gaussian, lost.nis, prior.cov.diagonal(), step)
    result = advance(wide, None, step._replace(transition=None, memory=1.0))
    return result._replace(flags=result.flags | Flag.DIVERGED)
