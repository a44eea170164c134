"""The data's log-likelihood as a function of the parameters."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from spf.base.annotations import signature_of
from spf.base.arrays import Array
from spf.base.errors import InputError, NotApplicable
from spf.base.flags import MEANINGS, Flag
from spf.estimation.errors import FilterError
from spf.estimation.track import Track
from spf.filters.base import Filter
from spf.filters.bootstrap import SQMC
from spf.filters.spfx.filter import SPFX
from spf.fitting.journal import Journal
from spf.fitting.weighing import ONLY_WEIGH, log_likelihoods
from spf.models.model import Model
from spf.tracing.tracer import Tracer

MOST_PARAMETERS = 50
REPEATS = 8  # to measure noise
EXACT = 1e-7  # two runs that agree so well are not random
LOUD = 1.5  # noise in the log-likelihood that spoils a fit, and makes a chain stick


def check_count(name: str, count: Any, low: int, high: int) -> None:
    if isinstance(count, bool) or not (isinstance(count, Integral) and low <= int(count) <= high):
        raise InputError(f"`{name}` must be a whole number from {low} to {high:,}, not {count!r}")


@dataclass
class Evidence:
    """Where the model fails it is −inf, and `failure` keeps the first error."""

    build: Callable[..., Model]
    names: tuple[str, ...]
    observations: Any
    times: Any
    filter: Filter
    journal: Journal
    failure: Exception | None = None
    tracer: Tracer | None = None  # the last model's

    def __post_init__(self) -> None:
        if not isinstance(self.filter, Filter):
            raise InputError(f"`filter` must be an instance, as spf.EKF() is, not {self.filter!r}")
        if not 0 < len(self.names) <= MOST_PARAMETERS:
            raise InputError(f"give 1 to {MOST_PARAMETERS} parameters, not {len(self.names)}")
        try:
            signature_of(self.build).bind(**dict.fromkeys(self.names))
        except TypeError as error:
            raise InputError(
                f"`build` must be a function of {', '.join(map(str, self.names))} that returns a "
                f"Model: {error}"
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"failure": None, "tracer": None}  # not every error can be pickled

    def named(self, values: Iterable[float]) -> dict[str, float]:
        return dict(zip(self.names, map(float, values), strict=True))

    def model(self, values: Array) -> Model:
        if not isinstance(model := self.build(**self.named(values)), Model):
            raise InputError(f"`build` must return an spf.Model, not {type(model).__name__}")
        return model

    def builds(self, values: Array) -> bool:
        """Whether there is a model at these values, which takes no run of the filter to tell."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                self.model(values)
        except Exception:  # whatever a user's model raises
            return False
        return True

    def track(self, values: Array, rng: np.random.Generator) -> Track:
        return self._with_model(self.filter.run, values, rng)

    def _with_model(self, run: Callable[..., Any], values: Array, rng: np.random.Generator) -> Any:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            model = self.model(values)
            model.tracer.inherit(self.tracer or model.tracer)
            self.tracer = model.tracer
            return run(model, self.observations, self.times, rng)

    def __call__(self, values: Array) -> float:
        return self.journal.answer(values, self._log_likelihood)

    def _log_likelihood(self, values: Array, rng: np.random.Generator) -> float:
        if not np.isfinite(values).all():
            return -math.inf
        try:
            if type(self.filter) in ONLY_WEIGH:
                terms = self._with_model(partial(log_likelihoods, self.filter), values, rng)
            else:
                terms = self.track(values, rng).log_likelihood
            if np.isnan(terms).any():
                raise NotApplicable(f"{type(self.filter).__name__} gives no log-likelihood")
            if not math.isfinite(total := math.fsum(terms)):
                raise FilterError("the log-likelihood is not finite")
        except MemoryError:
            raise
        except Exception as error:  # whatever a user's model raises
            self.failure = self.failure or error
            return -math.inf
        return total

    def first_working(self, candidates: Iterable[Array]) -> tuple[int, Array]:
        """The first that works, after its position. If none does, the first error is raised."""
        tried: list[Array] = []
        for values in candidates:
            if self(values) > -math.inf:
                self._check_data(values)
                return len(tried), values
            tried.append(values)
        error = self.failure or InputError("the parameters are not finite")
        error.add_note(f"This was at {self.named(tried[0])}; {len(tried) - 1} other values failed.")
        raise error

    def _check_data(self, values: Array) -> None:
        observations, _ = self.model(values).checked_data(self.observations, self.times)
        if np.isnan(observations).all():
            raise InputError("there are no measurements to fit the model to")

    def noise(self, values: Array) -> float:
        """The standard deviation between runs."""
        logs = [self(values) for _ in range(2)]
        if not abs(logs[0] - logs[1]) < EXACT:
            logs += [self(values) for _ in range(REPEATS - 2)]
        return float(np.std(logs, ddof=1)) if np.isfinite(logs).all() else math.inf

    def doubts(self, values: Array, noise: float) -> list[str]:
        """What there is to say against the filter at these values."""
        name, notes = type(self.filter).__name__, []
        if noise > LOUD:
            notes.append(
                f"{name}'s log-likelihood varies by ±{noise:.2g} from run to run, which is too "
                "much to rely on: use more particles, or spf.SPFX()."
            )
        try:
            flags = self.track(values, np.random.default_rng(self.journal.seed)).flags
        except FilterError:
            return notes
        if flags.any():
            causes = "; ".join(MEANINGS[flag] for flag in Flag(int(np.bitwise_or.reduce(flags))))
            notes.append(f"{name} flags {np.count_nonzero(flags)} of {len(flags)} steps: {causes}.")
        return notes

    def cheapest(self, values: Array, quiet: float) -> Filter:
        """The cheapest filter whose noise is under `quiet`, or else the quietest.

        SPF-X is the cheapest where it is next to exact, as it is then on its quickest path.
        """
        ladder = [(SPFX(particles=32), 0.005), (SQMC(particles=128), quiet)]
        ladder += [(SPFX(particles=count), quiet) for count in (32, 128, 512)]
        noises: dict[Filter, float] = {}
        for filter, limit in ladder:
            if filter not in noises:
                noises[filter] = replace(self, filter=filter).noise(values)
            if noises[filter] < limit:
                return filter
        return min(noises, key=noises.__getitem__)
