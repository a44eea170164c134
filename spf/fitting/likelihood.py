"""The data's log-likelihood as a function of the parameters, as a filter gives it."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from spf.base.annotations import signature_of
from spf.base.arrays import Array
from spf.base.errors import InputError, NotApplicable
from spf.base.flags import MEANINGS, Flag
from spf.distributions.gaussian import Gaussian
from spf.estimation.errors import FilterError
from spf.estimation.track import Track
from spf.filters.base import Filter
from spf.filters.bootstrap import SQMC
from spf.filters.kalman import EKF
from spf.filters.spfx.filter import SPFX
from spf.fitting.journal import Journal
from spf.models.model import Model
from spf.models.series import Series, inputs_keyword
from spf.tracing.tracer import Tracer

DEFAULT_FILTER = SPFX(particles=32)
MAX_PARAMETERS = 50
NOISE_RUNS = 8  # to measure the noise
DETERMINISTIC = 1e-7  # two runs that agree so well are not random
MAX_NOISE = 1.5  # more noise in the log-likelihood spoils a fit, and makes a chain stick


def check_count(name: str, count: object, low: int, high: int) -> None:
    if isinstance(count, bool) or not (isinstance(count, Integral) and low <= int(count) <= high):
        raise InputError(f"`{name}` must be a whole number from {low} to {high:,}, not {count!r}")


@dataclass
class FilterLikelihood:
    """The function θ ↦ log p(y₁, …, yₙ | θ), from a run of the filter on the model `build(**θ)`.

    It is −∞ where the model or the filter fails, and `failure` keeps the first such error.
    """

    build: Callable[..., Model]
    names: tuple[str, ...]
    data: tuple[Any, Any, Any]  # the observations, times and inputs, as they were given
    filter: Filter
    journal: Journal
    failure: Exception | None = None
    tracer: Tracer | None = None  # the last model's, whose compiled functions the next may reuse

    def __post_init__(self) -> None:
        if not isinstance(self.filter, Filter):
            raise InputError(f"`filter` must be an instance, as spf.EKF() is, not {self.filter!r}")
        if not 0 < len(self.names) <= MAX_PARAMETERS:
            raise InputError(f"give 1 to {MAX_PARAMETERS} parameters, not {len(self.names)}")
        try:
            signature_of(self.build).bind(**dict.fromkeys(self.names))
        except TypeError as error:
            raise InputError(
                f"`build` must be a function of {', '.join(map(str, self.names))} that returns a "
                f"Model: {error}"
            ) from None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"failure": None, "tracer": None}  # not every error can be pickled

    def __call__(self, values: Array) -> float:
        return self.journal.evaluate(self._run, values)

    def named(self, values: Iterable[float]) -> dict[str, float]:
        return dict(zip(self.names, map(float, values), strict=True))

    def model(self, values: Array) -> Model:
        model = self.build(**self.named(values))
        if not isinstance(model, Model):
            raise InputError(f"`build` must return an spf.Model, not {type(model).__name__}")
        return model

    def can_build(self, values: Array) -> bool:
        try:
            with _silenced():
                self.model(values)
        except Exception:  # whatever a user's model raises
            return False
        return True

    def first_feasible(
        self, candidates: Iterable[Array], to_values: Callable[[Array], Array] = np.asarray
    ) -> Array:
        """The first candidate whose values have a likelihood, or else the first error, raised."""
        failed = []
        for candidate in candidates:
            values = to_values(candidate)
            if self(values) > -math.inf:
                if np.isnan(self.model(values).checked_data(*self.data).observations).all():
                    raise InputError("there are no measurements to fit the model to")
                return candidate
            failed.append(self.named(values))
        error = self.failure or InputError("the parameters are not finite")
        error.add_note(f"This was at {failed[0]}; {len(failed) - 1} other values failed.")
        raise error

    def noise(self, values: Array) -> float:
        """The standard deviation of the log-likelihood between runs of the filter."""
        logs = [self(values) for _ in range(2)]
        if not abs(logs[0] - logs[1]) < DETERMINISTIC:
            logs += [self(values) for _ in range(NOISE_RUNS - 2)]
        return float(np.std(logs, ddof=1)) if np.isfinite(logs).all() else math.inf

    def cheapest_filter(self, values: Array, max_noise: float) -> Filter:
        """The cheapest filter whose noise is under `max_noise`, or else the least noisy.

        SPF-X is the cheapest where it is next to exact, as it is then on its quickest path.
        """
        candidates = [(SPFX(particles=32), 0.005), (SQMC(particles=128), max_noise)]
        candidates += [(SPFX(particles=count), max_noise) for count in (32, 128, 512)]
        noises: dict[Filter, float] = {}
        for filter, limit in candidates:
            if filter not in noises:
                noises[filter] = replace(self, filter=filter).noise(values)
            if noises[filter] < limit:
                return filter
        return min(noises, key=noises.__getitem__)

    def notes_on_filter(self, values: Array, noise: float) -> list[str]:
        """Warnings that the filter is too noisy at these values, or flags some of its steps."""
        name, notes = type(self.filter).__name__, []
        if noise > MAX_NOISE:
            notes.append(
                f"{name}'s log-likelihood varies by ±{noise:.2g} from run to run, which is too "
                "much to rely on: use more particles, or spf.SPFX()."
            )
        try:
            with _silenced():
                model, rng = self._next_model(values), np.random.default_rng(self.journal.seed)
                flags = _track(self.filter, model, model.checked_data(*self.data), rng).flags
        except FilterError:
            return notes
        if flags.any():
            causes = "; ".join(MEANINGS[flag] for flag in Flag(int(np.bitwise_or.reduce(flags))))
            notes.append(f"{name} flags {np.count_nonzero(flags)} of {len(flags)} steps: {causes}.")
        return notes

    def _next_model(self, values: Array) -> Model:
        model = self.model(values)
        model.tracer.inherit(self.tracer or model.tracer)
        self.tracer = model.tracer
        return model

    def _run(self, values: Array, rng: np.random.Generator) -> float:
        if not np.isfinite(values).all():
            return -math.inf
        try:
            with _silenced():
                model = self._next_model(values)
                terms = _track(
                    self.filter, model, model.checked_data(*self.data), rng
                ).log_likelihood
            if np.isnan(terms).any():
                raise NotApplicable(f"{type(self.filter).__name__} gives no log-likelihood")
            total = math.fsum(terms)
            if not math.isfinite(total):
                raise FilterError("the log-likelihood is not finite")
        except MemoryError:
            raise
        except Exception as error:  # whatever a user's model raises
            self.failure = self.failure or error
            return -math.inf
        return total


def _track(filter: Filter, model: Model, series: Series, rng: np.random.Generator) -> Track:
    if type(filter) is SPFX and _is_linear_gaussian(model, series):
        filter = EKF()  # both are then the Kalman filter, and this one stays in machine code
    run = filter._as_modelled().run
    return run(model, series.observations, series.times, rng, **inputs_keyword(series.inputs, run))


def _is_linear_gaussian(model: Model, series: Series) -> bool:
    is_flat = model.space.is_flat and model.sensors.space.is_flat
    compiled = is_flat and type(model.prior) is Gaussian and EKF()._compiled_run(model, series)
    return bool(compiled and compiled.plan.is_linear and compiled.plan.is_gaussian)


@contextmanager
def _silenced() -> Iterator[None]:
    """A search tries wild values, and the warnings that they raise mean nothing."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield
