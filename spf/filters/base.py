"""The base class of the filters, and the loop that runs each of them."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import Breakdown, InputError, NotApplicable
from spf.base.timing import one_off
from spf.compiled.equations import NotCompiled
from spf.compiled.loop import CompiledFilter
from spf.compiled.run import CompiledRun
from spf.compiled.smoother import CompiledHistory
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.estimation.belief import Belief, followed_by, fresh_belief, into_chart, out_of_chart
from spf.estimation.errors import FilterError
from spf.estimation.gating.chi_square import ChiSquareTest
from spf.estimation.gating.gate import Gate
from spf.estimation.late import Arrival, RecentSteps
from spf.estimation.recording import blank_track, record
from spf.estimation.track import Track
from spf.filters.alarms import check_rows, check_step
from spf.filters.needs import Need
from spf.filters.presentation import Presentation
from spf.filters.settings import check_settings
from spf.models.chart_transition import ChartTransition
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.series import Series, checked_inputs, inputs_keyword
from spf.models.switching import Switching, SwitchingTransition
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
        return self._run(model, series, np.random.default_rng(rng), watch, compiled)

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
            track = self._run(model, series, rng, history, compiled)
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
            return self._step(model, belief, (observation, time, inputs), rng)
        recent = belief.recent or RecentSteps(model.delay, int(rng.integers(2**63)))
        u = None if inputs is None else checked_inputs(inputs, model.inputs)
        arrival = Arrival(model.checked_observation(observation), float(time), u)
        return recent.step(belief, arrival, partial(self._step, model))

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
                raise _wrong_return(belief, "predict")
        if measurement is not None:
            belief = self.update(belief, measurement, rng)
            if not isinstance(belief, Belief):
                raise _wrong_return(belief, "update")
        return belief

    def _run(
        self,
        model: Model,
        series: Series,
        rng: Generator,
        watch: Callable[[Belief], None] | None,
        compiled: CompiledRun | None,
    ) -> Track:
        """The loop of `run`. `watch` sees only the steps that the `compiled` run leaves to it."""
        _import_scipy()
        observations, times, _ = series
        own_step = None if type(self).step is Filter.step else self.step
        sized = model.with_measurement_size(observations.shape[-1])
        track, belief, row = blank_track(sized, times), self.start(model, rng), 0
        while row < len(times):
            if compiled:
                first, (row, belief) = row, compiled.advance(belief, track, row, len(times), rng)
                if compiled.flags:
                    belief = check_rows(belief, track, compiled.flags, first)
                if row == len(times):
                    break
            try:
                observation, time = observations[row], times.item(row)
                last, given = belief, inputs_keyword(series.inputs_at(row), own_step)
                belief = self.step(model, belief, observation, time, rng, **given)
                if own_step:  # which may not have made the checks
                    measurement = model.measurement(observation, time, **given)
                    belief = check_step(belief, last, measurement, row + 1)
                if not record(track, row, belief, sized.sensors.innovating(observation)):
                    raise FilterError("the estimate is not finite")
                if model.angles and not hasattr(belief.density, "wrapped"):
                    track.estimate[row] = model.space.normalised(track.estimate[row])
            except FilterError as error:
                where = "" if error.step else f"step {row + 1}: "
                raise FilterError(f"{where}{error}", row + 1, track.first(row)) from error
            if watch is not None:
                watch(belief)
            row += 1
        return track

    def _compile(self, model: Model, series: Series) -> CompiledRun:
        if (method := vars(type(self)).get("_compiled")) is None:  # a subclass may change any step
            raise NotCompiled(f"the steps of {type(self).__name__} are written in Python")
        return CompiledRun(self, method, model, series)

    def _compiled_run(self, model: Model, series: Series) -> CompiledRun | None:
        with suppress(NotCompiled):
            return self._compile(model, series)
        return None

    def _step(
        self, model: Model, belief: Belief, given: tuple[Any, float, Any], rng: Generator
    ) -> Belief:
        """One step in order of time. The filter sees any rotations in a chart that follows it."""
        (observation, time, inputs), step, centre = given, belief.step + 1, None
        if model.rotations:
            belief, centre = into_chart(belief)
        try:
            transition = model.transition(belief.time, time, belief.density.mean, inputs, centre)
            if isinstance(transition, ChartTransition | SwitchingTransition):
                centre = transition.target
            measurement = model.measurement(observation, time, inputs, centre)
            if step == 1:  # tracing has shown more of the model, and `start` may be a subclass's
                self._check(model)
            if model.sensors.gates:
                gate = belief.gate or Gate(ChiSquareTest(model.sensors.gates))
                is_read = ~np.isnan(
                    model.sensors.innovating(model.checked_observation(observation))
                )
                gated = gate.new_step(float(time), transition, measurement, is_read)
                after = gate.step(belief, gated, partial(self._filter_step, model, rng))
            else:
                after = self._filter_step(model, rng, belief, float(time), transition, measurement)
            after = check_step(after, belief, measurement, step)
            return after if centre is None else out_of_chart(after, model.space, centre)
        except (Breakdown, np.linalg.LinAlgError) as error:
            raise FilterError(f"step {step}: {error}", step) from error

    def _filter_step(
        self,
        model: Model,
        rng: Generator,
        last: Belief,
        time: float,
        transition: Transition | None,
        measurement: Measurement | None,
    ) -> Belief:
        """One step of the filter itself, which a gate may repeat with fewer components."""
        first, *others = [None] if measurement is None else measurement.parts
        fresh = fresh_belief(last, time, first is not None)
        belief = self.predict_and_update(fresh, transition, first, rng)
        if not isinstance(belief, Belief):
            raise _wrong_return(belief, "predict_and_update")
        lacks_psi = first is not None and belief.weights_psi is None
        if lacks_psi and getattr(belief.density, "log_weights", 0) is None:
            belief = belief.replace(weights_psi=math.nan)  # it had no weights, or resampled them
        if model.angles and (centred := model.space.centred(belief.density)) is not belief.density:
            belief = belief.replace(density=centred)
        for part in others:
            belief = followed_by(belief, self._filter_step(model, rng, belief, time, None, part))
        return belief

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


@cache
@one_off()
def _import_scipy() -> None:
    """Import SciPy late, to keep `import spf` quick, and outside the time that a run is charged."""
    import scipy.linalg
    import scipy.special  # noqa: F401


def _wrong_return(returned: object, method: str) -> InputError:
    return InputError(f"`{method}` must return belief.replace(density=...), not {returned!r}")
