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
from spf.tracing.calls import OUT_OF_DOMAIN, BoundFunction, components
from spf.tracing.tracer import Tracer

MAX_EXAMPLE_DRAWS = 1000  # draws of a `sample`, to find one that is not a missed detection
_ADVICE = (
    ". For noise that depends on the state, use Sensor(measure, noise, scale=lambda x, t: ...)"
)


@dataclass(frozen=True)
class Sensor:
    """A sensor whose measurement is a function of the state, plus noise.

        y = measure(x, t) + w        or, with a scale,        y = measure(x, t) + scale(x, t) × w

    The noise w is drawn afresh for each measurement. Any component of y may be missing, which NaN
    marks.

    - `measure`: a function that returns the m components of the measurement without noise, given
      the state x (n,) and the time.
    - `noise`: the distribution of w, or a function of t that returns it. It must have a density, so
      for counts use a `Likelihood`.
    - `angles`: the components, by position or name, that are angles in radians. Their errors are
      wrapped to ±π.
    - `names`: a name for each component, by which labelled data are read. The default is y0, y1 and
      so on.
    - `fictitious`: a function of (x, t) for the scout filters, which invert the sensor. It gives
      further coordinates that complete a sensor with fewer components than states.
    - `scale`: a function of (x, t) for noise that depends on the state. It returns one factor, or
      one for each component.
    - `gate`: a χ² probability, such as 0.999. A measurement whose innovation lies beyond that
      quantile is rejected, but never more than three times in a row, so that the filter is not
      locked out.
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
            object.__setattr__(self, "noise", _checked_noise(self.noise))

    @property
    def size(self) -> int:
        """The number of components, or 0 until a `Model` has named them."""
        return len(self.names or ())

    def count_components(self, state: Array, times: Sequence[float]) -> int:
        """The number of components, from the noise, or by measuring `state` at the `times`."""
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
            if tracer:
                noise = tracer.noise("sensor noise", noise, _checked_noise, time)
            else:
                noise = _checked_noise(noise(time))
            noise = in_order(noise, self.names or (), what)
        return sized(noise, self.size, what)

    def measurement(self, value: Array, time: float, tracer: Tracer) -> Measurement:
        """The measurement of the components of `value` (m,) that are not NaN. There must be one."""
        noise, angles = self.noise, tuple(self.angles)
        if callable(noise) or noise.size != len(value):
            noise = self.noise_at(time, tracer)
        function = self._measure(time, tracer)
        scale = None if self.scale is None else self._scale(time, tracer)
        if scale is not None and not noise.gaussian.is_centred:
            mean = partial(_mean_measurement, self.measure, self.scale, noise.mean)
            function = tracer("measure", BoundFunction(mean, (time,)))
        fictitious = None
        if self.fictitious is not None:
            fictitious = partial(tracer, "fictitious", BoundFunction(self.fictitious, (time,)))
        complete = (
            AdditiveMeasurement(value, function, noise, angles, fictitious)
            if scale is None
            else ScaledMeasurement(value, function, scale, noise, angles, fictitious)
        )
        numbers = value.tolist()
        if not math.isnan(sum(numbers)):
            return complete
        return complete.select(
            [row for row, number in enumerate(numbers) if not math.isnan(number)]
        )

    def draw(
        self, state: Array, time: float, wanted: bool, tracer: Tracer, rng: np.random.Generator
    ) -> Array:
        """Simulate a measurement (m,) of the `state`.

        The noise is drawn even if it is not `wanted`, so that an outage leaves later data alone.
        """
        noise = self.noise_at(time, tracer).sample(1, rng)[:, 0]
        if not wanted:
            return noise
        if self.scale is not None:
            noise *= self._scale(time, tracer)(state[:, None])[:, 0]
        return noise + self._measure(time, tracer)(state[:, None])[:, 0]

    def _measure(self, time: float, tracer: Tracer) -> ModelFunction:
        function = tracer.at("measure", self.measure, time)
        if function.size != self.size:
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
    """A measurement model that is given by its density, in place of a `Sensor`.

        log p(y | x) = log_density(y, x, t)

    It suits counts, censored values and anything else that is not a function plus noise. A filter
    that needs a measurement function raises `NotApplicable`.

    - `log_density`: a function that returns one number, which may be −inf. Its y (m,) holds plain
      numbers, with NaN for any that are missing.
    - `sample`: a function of (x, t, rng) that draws a y, or gives NaN for a missed detection. It is
      needed only to simulate data.
    - `names`: a name for each component of y. Without `names` or `sample`, y has as many components
      as the data have.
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
        """The number of components of a draw from `state`, or 0 if none can be drawn."""
        return len(self.example(state, times))

    def example(self, state: Array, times: Sequence[float]) -> Array:
        """A y that could be measured at one of these times, or an empty array if none is found."""
        for time in times:
            with suppress(LookupError, *OUT_OF_DOMAIN):
                rng = np.random.default_rng(0)
                draws = (self._sampled(state, time, rng) for _ in range(MAX_EXAMPLE_DRAWS))
                return next((y for y in draws if not np.isnan(y).all()), np.zeros(0))
        return np.zeros(0)

    def measurement(self, value: Array, time: float, tracer: Tracer) -> Measurement:
        """The measurement of `value` (m,), which must not be all NaN."""
        value.flags.writeable = False
        function = tracer("log_density", BoundFunction(self.log_density, (time,), before=(value,)))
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
        """Simulate a measurement (m,) of the `state`.

        Each step has a random stream of its own, so that an outage leaves later data alone.
        """
        stream = np.random.default_rng(rng.integers(2**63))
        drawn = self._sampled(state, time, stream) if wanted else np.zeros(self.size)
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


def _mean_measurement(measure: Any, scale: Any, means: Array, x: Any, time: float) -> list[Any]:
    """E[y | x] = measure(x) + scale(x) E[w], for a scaled noise with these `means`."""
    predicted, scales = components(measure(x, time)), components(scale(x, time))
    return [h + scales[i % len(scales)] * means[i] for i, h in enumerate(predicted)]


def _checked_noise(given: NoiseLike) -> Noise:
    noise = as_noise(given, "the sensor's noise")
    if not noise.has_density:
        raise ModelError(
            "the sensor's noise is discrete, or zero in some direction: give every component a "
            "variance above zero, however small. For counts, use an spf.Likelihood"
        )
    return noise
