"""The base class of the filters: what users call, and what a filter may define."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import InputError, NotApplicable
from spf.compiled.equations import NotCompiled
from spf.compiled.loop import CompiledFilter
from spf.compiled.run import CompiledRun
from spf.compiled.smoother import CompiledHistory
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.estimation.belief import Belief, out_of_chart
from spf.estimation.late import Arrival, RecentSteps
from spf.estimation.track import Track
from spf.filters.needs import Need
from spf.filters.presentation import Presentation
from spf.filters.run import run_steps
from spf.filters.settings import check_settings
from spf.filters.step import checked_step, wrong_return
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.series import Series, checked_inputs
from spf.models.switching import Switching
from spf.models.transition import Transition
from spf.smoothing.backward import BackwardPass
from spf.smoothing.history import MIN_DRAWS, ForwardHistory
from spf.smoothing.modes import ModePass
from spf.smoothing.rauch_tung_striebel import RTSStep

Generator = np.random.Generator


class Filter:
    """The base class of every filter. It holds only settings: the state of a run is a `Belief`.

    A filter approximates the Bayesian recursion, with one `step` for each observation yₖ:

        predict    p(xₖ | y₁…yₖ₋₁) = ∫ p(xₖ | xₖ₋₁) p(xₖ₋₁ | y₁…yₖ₋₁) dxₖ₋₁
        update     p(xₖ | y₁…yₖ)   ∝ p(yₖ | xₖ) p(xₖ | y₁…yₖ₋₁)

    To write one, make a frozen keyword-only dataclass of this with `predict` and `update`. One
    that looks at the measurement before it moves defines `predict_and_update` instead, and one
    that wraps another library defines `step`. A field named `particles` joins a study's sweep.
    One that sets `serves_modes` is given `Switching` dynamics, and must keep its belief's `modes`.
    """

    serves_modes: ClassVar[bool] = False
    _presentation: ClassVar[Presentation]  # of a packaged filter
    _compiled: ClassVar[type[CompiledFilter]]  # its steps in machine code, which is not inherited
    _keeps_ancestry: ClassVar[bool] = False  # whether its particles are exact moves of earlier ones

    def __post_init__(self) -> None:
        check_settings(self)

    @property
    def needs(self) -> Sequence[Need]:
        """What a model must offer, or the filter is not applicable."""
        return ()

    def run(
        self,
        model: Model,
        observations: Any,
        times: ArrayLike | None = None,
        rng: int | Generator | None = None,
        *,
        inputs: Any = None,
        watch: Callable[[Belief], None] | None = None,
    ) -> Track:
        """Filter `observations` (steps, m), in which NaN marks a missing component.

        `times` defaults to start + 1, start + 2, and so on. `inputs` (steps, k) are the model's.
        In place of all three, give a list of frames that each have a column `time`. They are merged
        by time, and their columns are found by name.

        `rng` is a seed or a NumPy generator. `watch` is called with each step's belief. Without
        one, the whole run may stay in machine code, which gives the same bits much sooner.
        """
        series = model.checked_data(observations, times, inputs)
        compiled = None if watch else self._compiled_run(model, series)
        return run_steps(self, model, series, np.random.default_rng(rng), watch, compiled)

    def why_not_compiled(
        self,
        model: Model,
        observations: Any = None,
        times: ArrayLike | None = None,
        *,
        inputs: Any = None,
    ) -> str:
        """Why `run` would go step by step in Python, or "" if it would stay in machine code.

        Without data, the answer is for a first step at which every sensor measures.
        """
        if observations is None:
            steps = 1 if times is None else np.size(times)
            observations = np.ones((steps, model.sensors.size or 1))
            if inputs is None and model.inputs:
                inputs = np.ones((steps, len(model.inputs)))
        self._check(model)
        try:
            self._compile(model, model.checked_data(observations, times, inputs))
        except NotCompiled as reason:
            return str(reason)
        return ""

    def smooth(
        self,
        model: Model,
        observations: Any,
        times: ArrayLike | None = None,
        rng: int | Generator | None = None,
        *,
        inputs: Any = None,
    ) -> Track:
        """Run the filter and then a smoother, so that each row's moments are given all the data.

        The arguments are those of `run`. The diagnostics and innovations are still the filter's.
        """
        series, rng = model.checked_data(observations, times, inputs), np.random.default_rng(rng)
        history: ForwardHistory
        if (compiled := self._compiled_run(model, series)) and compiled.method.smooths:
            history = CompiledHistory(compiled, series)
            track = run_steps(self, model, series, rng, history, compiled)
        else:
            history = ForwardHistory(self, model, series)
            track = history.record(self.run, rng)
        return self._backward(history).smoothed(track, rng)

    def trajectories(
        self,
        model: Model,
        observations: Any,
        times: ArrayLike | None = None,
        rng: int | Generator | None = None,
        *,
        inputs: Any = None,
        count: int = 100,
    ) -> Array:
        """Draw `count` whole trajectories given all the data, as (count, steps, n).

        Each of them is possible under the model.
        """
        from spf.filters.trajectories import draw_trajectories  # it needs BPF, a subclass

        series, rng = model.checked_data(observations, times, inputs), np.random.default_rng(rng)
        return draw_trajectories(self._as_modelled(), model, series, count, rng)

    def start(self, model: Model, rng: Generator) -> Belief:
        """The belief before any measurement. Raises `NotApplicable` if the model does not suit."""
        self._check(model)
        belief = self._first_belief(model, np.random.default_rng(rng))
        if isinstance(model.dynamics, Switching) and belief.modes is None:
            belief = belief.replace(modes=model.dynamics.start)
        return out_of_chart(belief, model.space, model.prior.mean) if model.rotations else belief

    @np.errstate(all="ignore")
    def step(
        self,
        model: Model,
        belief: Belief,
        observation: Any,
        time: float,
        rng: Generator,
        inputs: ArrayLike | None = None,
    ) -> Belief:
        """The belief at `time`, given one more observation (m,) and the `inputs` (k,) up to then.

        With several sensors, the observation may be a dict of just those that measured. One that is
        late, by up to the model's `delay`, needs no inputs, and leaves the belief's time as it is.
        """
        if not isinstance(rng, Generator):
            raise InputError("`rng` must be one np.random.default_rng(seed), passed to every step")
        if not model.delay:
            return checked_step(self, model, belief, (observation, time, inputs), rng)
        recent = belief.recent or RecentSteps(model.delay, int(rng.integers(2**63)))
        u = None if inputs is None else checked_inputs(inputs, model.inputs)
        arrival = Arrival(model.checked_observation(observation), float(time), u)
        return recent.step(belief, arrival, partial(checked_step, self, model))

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        """The belief after a move. It is not called when no time passes."""
        raise NotImplementedError(f"{type(self).__name__} must define `predict`, or `step`")

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        """The belief after a measurement. It is not called when every component is missing."""
        raise NotImplementedError(f"{type(self).__name__} must define `update`, or `step`")

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        """The belief after a move and a measurement, either of which may be None.

        By default it calls `predict`, and then `update`.
        """
        if transition is not None:
            belief = self.predict(belief, transition, rng)
            if not isinstance(belief, Belief):
                raise wrong_return(belief, "predict")
        if measurement is not None:
            belief = self.update(belief, measurement, rng)
            if not isinstance(belief, Belief):
                raise wrong_return(belief, "update")
        return belief

    @property
    def _has_own_step(self) -> bool:
        return type(self).step is not Filter.step

    def _compile(self, model: Model, series: Series) -> CompiledRun:
        if (method := vars(type(self)).get("_compiled")) is None:  # a subclass may change any step
            raise NotCompiled(f"the steps of {type(self).__name__} are written in Python")
        return CompiledRun(self, method, model, series)

    def _compiled_run(self, model: Model, series: Series) -> CompiledRun | None:
        with suppress(NotCompiled):
            return self._compile(model, series)
        return None

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, model.prior.gaussian)

    def _check(self, model: Model) -> None:
        check_settings(self)  # a subclass's own `__post_init__` may not have
        if model.modes and not self.serves_modes:
            raise NotApplicable(
                f"{type(self).__name__} cannot carry the modes of Switching dynamics: use spf.IMM, "
                "spf.SPFX or spf.BPF"
            )
        for need in self.needs:
            if complaint := need.complaint(model):
                raise NotApplicable(f"{type(self).__name__} {complaint}")

    def _as_modelled(self) -> Self:
        """The filter without any recovery from a lost track, so its results are the model's."""
        return self

    # A filter may override what follows, to change how `spf.smoothing` goes back over its run.

    def _backward(self, history: ForwardHistory) -> BackwardPass:
        return (ModePass if history.model.modes else BackwardPass)(history)

    def _with_modes(self, belief: Belief) -> tuple[Density, Array]:
        """The belief as particles or Gaussians, and the mode of each."""
        raise NotApplicable(f"{type(self).__name__} cannot smooth over modes")

    def _smoothing_counts(self, size: int) -> tuple[int, int]:
        """How many draws the smoother takes of each filtered density, and how many trajectories.

        With more states, the filter's own error hides that of fewer trajectories.
        """
        particles = getattr(self, "particles", None)
        if not isinstance(particles, Integral):
            return 4096, 4096
        return max(int(particles), MIN_DRAWS), max(int(particles) // min(size, 4), MIN_DRAWS)

    def _for_smoothing(self, belief: Belief) -> Density:
        """The filtered density that the smoother keeps for this step."""
        return belief.density

    def _rts_step(self, state: Gaussian, transition: Transition) -> RTSStep | None:
        """The Rauch-Tung-Striebel step, if the filter has its own way to linearise a move."""
        return None
