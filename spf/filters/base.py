"""The loop that runs every filter."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.errors import Breakdown, InputError, NotApplicable, StepWarning
from spf.base.flags import MEANINGS, Flag
from spf.base.timing import one_off
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.estimation.belief import Belief, fresh_belief
from spf.estimation.divergence import cumulative_sum
from spf.estimation.errors import FilterError
from spf.estimation.gate import Gate, Step
from spf.estimation.track import Track
from spf.filters.needs import Need
from spf.filters.presentation import Presentation
from spf.filters.settings import check_settings
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.angles import wrap_rows
from spf.smoothing import trajectories
from spf.smoothing.backward import BackwardPass
from spf.smoothing.history import History, check_size
from spf.smoothing.rauch_tung_striebel import Link

Generator = np.random.Generator
FEWEST_ANCESTORS = 8192
ALARMING = Flag.OUTLIER | Flag.COLLAPSED | Flag.DIVERGED


class Filter:
    """A filter holds only its settings: the state of a run is a `Belief`.

    To write one, make a frozen keyword-only dataclass of this with `predict` and `update`. One
    that looks at the measurement before it moves defines `predict_and_update` instead, and one
    that wraps another library defines `step`. A field named `particles` joins a study's sweep.
    """

    _presentation: ClassVar[Presentation]  # of a packaged filter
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
        observations: ArrayLike,
        times: ArrayLike | None = None,
        rng: int | Generator | None = None,
        *,
        watch: Callable[[Belief], None] | None = None,
    ) -> Track:
        """Filter `observations` (steps, m), where NaN marks a missing component.

        `times` defaults to start + 1, start + 2, ...; `watch` is called with each step's belief.
        """
        observations, times = model.checked_data(observations, times)
        rng = np.random.default_rng(rng)
        _import_scipy()
        measured = model.measuring(observations.shape[1]).sensor.names or ()
        has_own_step = type(self).step is not Filter.step
        track, belief = Track.blank(model.names, times, measured), self.start(model, rng)
        for row, (time, observation) in enumerate(zip(times.tolist(), observations, strict=True)):
            try:
                last, belief = belief, self.step(model, belief, observation, time, rng)
                if has_own_step:
                    belief = _tested(belief, last, model.measurement(observation, time), row + 1)
                if not track.record(row, belief, observation):
                    raise FilterError("the estimate is not finite")
                if model.angles and not hasattr(belief.density, "wrapped"):
                    wrap_rows(track.estimate[row], model.angles)
            except FilterError as error:
                where = "" if error.step else f"step {row + 1}: "
                raise FilterError(f"{where}{error}", row + 1, track.first(row)) from error
            if watch is not None:
                watch(belief)
        return track

    def smooth(
        self,
        model: Model,
        observations: ArrayLike,
        times: ArrayLike | None = None,
        rng: int | Generator | None = None,
    ) -> Track:
        """As `run`, but each row's estimate and covariance are given all the data.

        The diagnostics and the innovations are still the filter's.
        """
        history, rng = History(self, model, observations, times), np.random.default_rng(rng)
        track = self.run(model, observations, times, rng, watch=history)
        return self._backward(history).smoothed(track, rng)

    def trajectories(
        self,
        model: Model,
        observations: ArrayLike,
        times: ArrayLike | None = None,
        rng: int | Generator | None = None,
        *,
        count: int = 100,
    ) -> Array:
        """Draws of the whole trajectory given all the data, as (count, steps, n).

        Every one is possible under the model.
        """
        if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
            raise InputError(f"`count` must be a whole number from 1, not {count!r}")
        history, rng = History(self, model, observations, times), np.random.default_rng(rng)
        check_size(count * len(history.times) * model.size, "a lower `count`")
        self._check(model)
        if not len(history.times):
            return np.empty((count, 0, model.size))
        is_simulable = not trajectories.needs_ancestry(history.model, history.times)
        if is_simulable or self._keeps_ancestry:
            self.run(model, observations, times, rng, watch=history)
        if is_simulable:
            paths = trajectories.by_backward_simulation(self._backward(history), int(count), rng)
            if paths is not None:
                return paths
        if not trajectories.has_ancestry(history):
            history = self._bootstrap_history(history, rng)
        return trajectories.by_ancestry(history, int(count), rng)

    def start(self, model: Model, rng: Generator) -> Belief:
        """The belief before any measurement. Raises `NotApplicable` if the model does not suit."""
        self._check(model)
        return self._first_belief(model, np.random.default_rng(rng))

    @np.errstate(all="ignore")
    def step(
        self, model: Model, belief: Belief, observation: ArrayLike, time: float, rng: Generator
    ) -> Belief:
        """The belief at `time`, given one more observation (m,)."""
        if not isinstance(rng, Generator):
            raise InputError("`rng` must be one np.random.default_rng(seed), passed to every step")
        step = belief.step + 1
        try:
            transition = model.transition(belief.time, time, belief.density.mean)
            measurement = model.measurement(observation, time)
            if step == 1:  # the model has shown more, and `start` may be a subclass's
                self._check(model)
            if model.sensor.gate is None:
                after = self._filtered(model, rng, belief, float(time), transition, measurement)
            else:
                gate = belief.gate or Gate(model.sensor.gate)
                given = Step(float(time), transition, measurement, model.present(observation))
                after = gate.step(belief, given, partial(self._filtered, model, rng))
        except (Breakdown, np.linalg.LinAlgError) as error:
            raise FilterError(f"step {step}: {error}", step) from error
        return _tested(after, belief, measurement, step)

    def predict(self, belief: Belief, transition: Transition, rng: Generator) -> Belief:
        """The belief after a move. Not called when no time passes."""
        raise NotImplementedError(f"{type(self).__name__} must define `predict`, or `step`")

    def update(self, belief: Belief, measurement: Measurement, rng: Generator) -> Belief:
        """The belief after a measurement. Not called when every component is missing."""
        raise NotImplementedError(f"{type(self).__name__} must define `update`, or `step`")

    def predict_and_update(
        self,
        belief: Belief,
        transition: Transition | None,
        measurement: Measurement | None,
        rng: Generator,
    ) -> Belief:
        """The belief after both, either of which may be None. It calls `predict` and `update`."""
        if transition is not None:
            belief = self.predict(belief, transition, rng)
            if type(belief) is not Belief:
                _check_returned(belief, "predict")
        if measurement is not None:
            belief = self.update(belief, measurement, rng)
            if type(belief) is not Belief:
                _check_returned(belief, "update")
        return belief

    def _filtered(
        self,
        model: Model,
        rng: Generator,
        last: Belief,
        time: float,
        transition: Transition | None,
        measurement: Measurement | None,
    ) -> Belief:
        fresh = fresh_belief(last, time, measurement is not None)
        belief = self.predict_and_update(fresh, transition, measurement, rng)
        if type(belief) is not Belief:
            _check_returned(belief, "predict_and_update")
        is_unweighted = getattr(belief.density, "log_weights", 0) is None
        if is_unweighted and measurement is not None and belief.weights_psi is None:
            belief = belief.replace(weights_psi=math.nan)  # it had no weights, or resampled them
        if model.angles and hasattr(belief.density, "wrapped"):
            return belief.replace(density=belief.density.wrapped(model.angles))
        return belief

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, model.prior.gaussian)

    def _smoothing_counts(self, size: int) -> tuple[int, int]:
        """Of pairs, and of draws. With more states, the filter's own error hides that of fewer."""
        if not isinstance(particles := getattr(self, "particles", None), Integral):
            return 4096, 4096
        return max(int(particles), 256), max(int(particles) // min(size, 4), 256)

    def _for_smoothing(self, belief: Belief) -> Density:
        """The density to go back from."""
        return belief.density

    def _link(self, state: Gaussian, transition: Transition) -> Link | None:
        """The step back from a Gaussian, if the filter has its own way to linearise a move."""
        return None

    def _backward(self, history: History) -> BackwardPass:
        return BackwardPass(history)

    def _bootstrap_history(self, history: History, rng: Generator) -> History:
        """The run of a bootstrap filter on the same data, for the ancestry that this one lacks."""
        from spf.filters.bootstrap import BPF  # it is a subclass

        bootstrap = BPF(particles=max(history.pairs, FEWEST_ANCESTORS))
        problem = history.model, history.observations, history.times
        with warnings.catch_warnings(action="ignore", category=StepWarning):
            track = bootstrap.run(*problem, rng, watch=(history := History(bootstrap, *problem)))
        if (lost := np.flatnonzero(track.flags & (Flag.COLLAPSED | Flag.DIVERGED))).size:
            raise FilterError(
                f"step {lost[0] + 1}: only a particle filter's ancestry gives paths that this "
                f"model allows, and {bootstrap.particles:,} particles are too few. Use spf.BPF "
                "with more, or `smooth` for each step by itself",
                int(lost[0]) + 1,
            )
        return history

    def _check(self, model: Model) -> None:
        check_settings(self)  # a subclass's own `__post_init__` may not have
        for need in self.needs:
            if complaint := need.complaint(model):
                raise NotApplicable(f"{type(self).__name__} {complaint}")


@cache
@one_off()
def _import_scipy() -> None:
    """Late, to keep `import spf` quick, but off the clock."""
    import scipy.linalg
    import scipy.special  # noqa: F401


def _check_returned(belief: Any, method: str) -> None:
    if not isinstance(belief, Belief):
        raise InputError(f"`{method}` must return belief.replace(density=...), not {belief!r}")


def _tested(belief: Belief, last: Belief, measurement: Measurement | None, step: int) -> Belief:
    """The belief with the test of divergence carried on. Each alarming flag warns once a run."""
    divergence, warned = last.divergence, last.warned
    if measurement is not None:
        divergence = cumulative_sum(divergence, belief.nis, measurement, belief.density)
    if divergence != belief.divergence:
        belief = belief.replace(divergence=divergence)
    if flags := belief.flags:
        for flag in flags & ALARMING & ~(warned | belief.warned):
            warnings.warn(f"step {step}: {_trouble(flag, belief)}", StepWarning, stacklevel=4)
        warned |= flags & ALARMING
    return belief if warned is belief.warned else belief.replace(warned=warned)


def _trouble(flag: Flag, belief: Belief) -> str:
    if flag is Flag.OUTLIER:
        return f"the measurement is an outlier, {math.sqrt(belief.nis):.0f}σ from its prediction"
    return f"{MEANINGS[flag]}. The covariance means nothing, and `flags` marks each such step"
