"""How measurements depend on the state: a sensor with noise, or a likelihood."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from spf.base.arrays import Array, as_floats
from spf.base.errors import ModelError
from spf.distributions.noise import as_noise, in_order, is_function, sized
from spf.distributions.protocols import Noise, NoiseLike
from spf.models.measurement import (
    AdditiveMeasurement,
    LikelihoodMeasurement,
    Measurement,
    ScaledMeasurement,
)
from spf.models.signatures import check_noise_function, check_signature
from spf.numerics.functions import ModelFunction
from spf.tracing.calls import OUT_OF_DOMAIN, Bound, components
from spf.tracing.tracer import Tracer

EXAMPLES = 1000  # draws of a `sample`, to find one that is not a missed detection
_ADVICE = (
    ". For noise that depends on the state, use Sensor(measure, noise, scale=lambda x, t: ...)"
)


@dataclass(frozen=True)
class Sensor:
    """y = measure(x, t) + noise or, with `scale`, measure(x, t) + scale(x, t) × noise.

    `noise` may be a function of t. `scale` gives one item, or one for each component. `angles`
    lists the components, by position or name, whose errors wrap. `fictitious(x, t)` gives the scout
    filters coordinates that complete a sensor with fewer components than states.

    `gate` is a χ² probability, such as 0.999. A reading further than that from its prediction is
    set aside, but never more than three times in a row, so that the filter is not locked out.
    """

    measure: Callable[..., Any]
    noise: NoiseLike  # once checked, a `Noise` or a function of t
    _: KW_ONLY
    angles: Sequence[Any] = ()
    names: Sequence[str] | None = None
    fictitious: Callable[..., Any] | None = None
    scale: Callable[..., Any] | None = None
    gate: float | None = None

    def __post_init__(self) -> None:
        if self.gate is not None and not (isinstance(self.gate, Real) and 0.5 < self.gate < 1):
            raise ModelError(f"`gate` is a probability, such as 0.999, or None: not {self.gate!r}")
        check_signature(self.measure, "measure", "x", "t")
        for name in "fictitious", "scale":
            if getattr(self, name) is not None:
                check_signature(getattr(self, name), name, "x", "t")
        if is_function(self.noise):
            check_noise_function(self.noise, self.measure, "t", advice=_ADVICE)
        else:
            object.__setattr__(self, "noise", _checked(self.noise))

    @property
    def size(self) -> int:
        """The number of components, which a `Model` settles by naming them."""
        return len(self.names or ())

    def count_components(self, state: Array, times: Sequence[float]) -> int:
        """How many components a reading of `state` has, at one of these times."""
        if not callable(self.noise) and not self.noise.any_size:
            return self.noise.size
        for time in times:
            with suppress(LookupError, *OUT_OF_DOMAIN):  # it may look things up by time
                return len(components(self.measure(state.copy(), time)))
        if callable(self.noise):
            raise ModelError("cannot tell how many components the sensor has: give it `names`")
        return 1

    def noise_at(self, time: float, tracer: Tracer | None = None) -> Noise:
        """The noise at one time, with all the components."""
        noise, what = self.noise, "the sensor's noise"
        if callable(noise):
            given = tracer.noise("sensor noise", noise, _checked, time) if tracer else noise(time)
            noise = in_order(_checked(given), self.names or (), what)
        return sized(noise, self.size, what)

    def measurement(self, value: Array, time: float, tracer: Tracer) -> Measurement:
        """What a filter is given of the reading `value` (m,), which is not all NaN."""
        noise, angles = self.noise, tuple(self.angles)
        if callable(noise) or noise.size != len(value):
            noise = self.noise_at(time, tracer)
        function = self._reading(time, tracer)
        scale = None if self.scale is None else self._scale(time, tracer)
        if scale is not None and not noise.gaussian.is_centred:
            function = tracer(
                "measure",
                Bound(partial(_mean_reading, self.measure, self.scale, noise.mean), (time,)),
            )
        fictitious = None
        if self.fictitious is not None:
            fictitious = partial(tracer, "fictitious", Bound(self.fictitious, (time,)))
        whole = (
            AdditiveMeasurement(value, function, noise, angles, fictitious)
            if scale is None
            else ScaledMeasurement(value, function, scale, noise, angles, fictitious)
        )
        if not math.isnan(sum(numbers := value.tolist())):
            return whole
        return whole.select([row for row, number in enumerate(numbers) if not math.isnan(number)])

    def draw(
        self, state: Array, time: float, wanted: bool, tracer: Tracer, rng: np.random.Generator
    ) -> Array:
        """Noise is drawn even if not `wanted`, so that an outage leaves later data alone."""
        noise = self.noise_at(time, tracer).sample(1, rng)[:, 0]
        if not wanted:
            return noise
        if self.scale is not None:
            noise *= self._scale(time, tracer)(state[:, None])[:, 0]
        return noise + self._reading(time, tracer)(state[:, None])[:, 0]

    def _reading(self, time: float, tracer: Tracer) -> ModelFunction:
        function = tracer.at("measure", self.measure, time)
        if function.size != len(self.names or ()):
            raise ModelError(
                f"`measure` returns {function.size} items, but the sensor's noise or `names` has "
                f"{self.size}"
            )
        return function

    def _scale(self, time: float, tracer: Tracer) -> ModelFunction:
        assert self.scale is not None
        scale = tracer.at("scale", self.scale, time)
        if scale.size not in (1, self.size):
            raise ModelError(
                f"`scale` returns {scale.size} items, but must return 1 or {self.size}"
            )
        return scale if scale.size == self.size else scale.select([0] * self.size)


@dataclass(frozen=True)
class Likelihood:
    """In place of a `Sensor`: `log_density(y, x, t)` is log p(y | x), and may be −inf.

    `y` holds plain numbers, with NaN for what is missing. `sample(x, t, rng)` draws a y, and is
    needed only to simulate. It gives NaN for a missed detection. Without it or `names`, y has as
    many components as the data have.
    """

    log_density: Callable[..., Any]
    sample: Callable[..., Any] | None = None
    _: KW_ONLY
    names: Sequence[str] | None = None

    angles: ClassVar[Sequence[int]] = ()
    gate: ClassVar[None] = None

    def __post_init__(self) -> None:
        check_signature(self.log_density, "log_density", "y", "x", "t")
        if self.sample is not None:
            check_signature(self.sample, "sample", "x", "t", "rng")

    @property
    def size(self) -> int:
        """The number of components, or 0 if the data decide it."""
        return len(self.names or ())

    def count_components(self, state: Array, times: Sequence[float]) -> int:
        """How many components a reading of `state` has, at one of these times."""
        return len(self.example(state, times))

    def example(self, state: Array, times: Sequence[float]) -> Array:
        """A y that could be measured at one of these times, or an empty array if none is found."""
        for time in times:
            with suppress(LookupError, *OUT_OF_DOMAIN):
                rng = np.random.default_rng(0)
                draws = (self._sampled(state, time, rng) for _ in range(EXAMPLES))
                return next((y for y in draws if not np.isnan(y).all()), np.zeros(0))
        return np.zeros(0)

    def measurement(self, value: Array, time: float, tracer: Tracer) -> Measurement:
        """What a filter is given of the reading `value` (m,), which is not all NaN."""
        value.flags.writeable = False
        function = tracer("log_density", Bound(self.log_density, (time,), before=(value,)))
        if function.size != 1:
            raise ModelError(
                f"`log_density` returns {function.size} items, but must return one: sum them"
            )
        if np.isnan(value).any() and np.isnan(function(tracer.probes)).all():
            filled = self.measurement(np.nan_to_num(value, nan=np.nanmax(value)), time, tracer)
            if not np.isnan(filled.log_likelihood(tracer.probes)).all():
                raise ModelError(
                    f"`log_density` is NaN for y = {value}: leave out the terms whose y is NaN, "
                    "which marks what is missing"
                )
        return LikelihoodMeasurement(value, function)

    def draw(
        self, state: Array, time: float, wanted: bool, tracer: Tracer, rng: np.random.Generator
    ) -> Array:
        """Each step has a stream of its own, so that an outage leaves later data alone."""
        own = np.random.default_rng(rng.integers(2**63))
        drawn = self._sampled(state, time, own) if wanted else np.zeros(self.size)
        if np.isnan(drawn).all():  # a missed detection, however many NaN say so
            return np.full(self.size, np.nan)
        if len(drawn) != self.size:
            raise ModelError(f"`sample` returns {len(drawn)} items, but `names` has {self.size}")
        return drawn

    def _sampled(self, state: Array, time: float, rng: np.random.Generator) -> Array:
        if self.sample is None:
            raise ModelError(
                "a Likelihood cannot be simulated without sample=lambda x, t, rng: ...; "
                "give that, or recorded observations"
            )
        return as_floats(components(self.sample(state.copy(), time, rng)), "what `sample` returns")


def _mean_reading(measure: Any, scale: Any, means: Array, x: Any, time: float) -> list[Any]:
    readings, scales = components(measure(x, time)), components(scale(x, time))
    return [h + scales[i % len(scales)] * means[i] for i, h in enumerate(readings)]


def _checked(given: NoiseLike) -> Noise:
    noise = as_noise(given, "the sensor's noise")
    if not noise.has_density:
        raise ModelError(
            "the sensor's noise is discrete, or zero in some direction: give every component a "
            "variance above zero, however small. For counts, use an spf.Likelihood"
        )
    return noise
