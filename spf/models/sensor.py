"""How measurements depend on the state: a sensor with noise, or a likelihood."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from spf.base.arrays import Array, as_floats, present
from spf.base.errors import ModelError
from spf.distributions.noise import as_noise, in_order, is_function, sized
from spf.distributions.protocols import Noise, NoiseLike
from spf.distributions.streams import one_draw_each
from spf.geometry import charts
from spf.geometry.space import FLAT, Space
from spf.models.measurement import (
    AdditiveMeasurement,
    LikelihoodMeasurement,
    Measurement,
    ScaledMeasurement,
)
from spf.models.signatures import check_noise_function, check_signature
from spf.numerics.functions import ModelFunction
from spf.tracing.calls import OUT_OF_DOMAIN, components
from spf.tracing.composition import chain, stack
from spf.tracing.trace import trace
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
    - `rotations`: the triples of components that are rotation vectors, as a star tracker's are.
      Their noise is in the body frame: exp y = exp(measure(x, t)) exp w.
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
    rotations: Sequence[Any] = ()
    names: Sequence[str] | None = None
    fictitious: Callable[..., Any] | None = None
    scale: Callable[..., Any] | None = None
    gate: float | None = None

    # A model gives its own copy these: the readings' geometry, and how messages name its functions.
    space: ClassVar[Space] = FLAT
    prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        if self.gate is not None and not (isinstance(self.gate, Real) and 0.5 < self.gate < 1):
            raise ModelError(f"`gate` is a probability, such as 0.999, or None: not {self.gate!r}")
        self._check_signatures(None)
        if is_function(self.noise):
            check_noise_function(self.noise, self.measure, advice=_ADVICE)
        else:
            object.__setattr__(self, "noise", _checked_noise(self.noise))

    def _check_signatures(self, inputs: bool | None) -> None:
        check_signature(self.measure, "measure", "x", "t", inputs=inputs)
        for name in "fictitious", "scale":
            if getattr(self, name) is not None:
                check_signature(getattr(self, name), name, "x", "t", inputs=inputs)
        if is_function(self.noise):
            check_signature(self.noise, "noise", "t", inputs=inputs, advice=_ADVICE)

    @property
    def size(self) -> int:
        """The number of components, or 0 until a `Model` has named them."""
        return len(self.names or ())

    def count_components(self, state: Array, times: Sequence[float], tracer: Tracer) -> int:
        """The number of components, from the noise, or by measuring `state` at the `times`."""
        if not callable(self.noise) and not self.noise.any_size:
            return self.noise.size
        for time in times:
            with suppress(LookupError, *OUT_OF_DOMAIN):  # it may look things up by time
                measure = tracer.bind(self.measure, time, u=np.ones(tracer.inputs))
                return len(components(measure(state.copy())))
        if callable(self.noise):
            raise ModelError("cannot tell how many components the sensor has: give it `names`")
        return 1

    def noise_at(self, time: float, tracer: Tracer, u: Array | None = None) -> Noise:
        """The noise at one time, with all the components."""
        noise, what = self.noise, f"`{self.prefix}noise`" if self.prefix else "the sensor's noise"
        if callable(noise):
            noise = tracer.noise(f"{self.prefix}sensor noise", noise, _checked_noise, time, u=u)
            noise = in_order(noise, self.names or (), what)
        return sized(noise, self.size, what)

    def measurement(
        self, value: Array, time: float, tracer: Tracer, u: Array | None
    ) -> Measurement:
        """The measurement of the components of `value` (m,) that are not NaN. There must be one."""
        noise, space = self.noise_at(time, tracer, u), self.space.in_chart_at(value)
        function = self._measure(time, tracer, u)
        scale = None if self.scale is None else self._scale(time, tracer, u)
        if scale is not None and not noise.gaussian.is_centred:
            mean = trace(partial(_mean_measurement, noise.mean), 2 * self.size)
            function = chain(stack([function, scale]), mean)
        if self.space.rotations:  # then y − function(x) is y ⊟ h(x)
            function = chain(function, charts.change(self.space, self.size, None, value))
        fictitious = None
        if self.fictitious is not None:
            fictitious = partial(tracer.at, f"{self.prefix}fictitious", self.fictitious, time, u=u)
        complete = (
            AdditiveMeasurement(value, function, noise, space, fictitious)
            if scale is None
            else ScaledMeasurement(value, function, scale, noise, space, fictitious)
        )
        rows = present(value)
        return complete if len(rows) == len(value) else complete.select(rows)

    def draw(
        self,
        states: Array,
        time: float,
        wanted: bool,
        tracer: Tracer,
        u: Array | None,
        rngs: Sequence[np.random.Generator],
    ) -> Array:
        """Simulate measurements (m, N) of the `states` (n, N), each with a generator of its own.

        The noise is drawn even if it is not `wanted`, so that an outage leaves later data alone.
        """
        if not wanted and u is not None and np.isnan(u).any():
            u = np.where(np.isnan(u), 1.0, u)  # its noise may be read from a blank
        noise = one_draw_each(self.noise_at(time, tracer, u), rngs)
        if not wanted:
            return noise
        if self.scale is not None:
            noise *= self._scale(time, tracer, u)(states)
        return self.space.plus(self._measure(time, tracer, u)(states), noise)

    def _measure(self, time: float, tracer: Tracer, u: Array | None) -> ModelFunction:
        function = tracer.at(name := f"{self.prefix}measure", self.measure, time, u=u)
        if function.size != self.size:
            raise ModelError(
                f"`{name}` returns {function.size} items, but the sensor's noise or `names` has "
                f"{self.size}"
            )
        return function

    def _scale(self, time: float, tracer: Tracer, u: Array | None) -> ModelFunction:
        scale = tracer.at(name := f"{self.prefix}scale", self.scale, time, u=u)
        if scale.size not in (1, self.size):
            raise ModelError(
                f"`{name}` returns {scale.size} items, but must return 1 or {self.size}"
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
    rotations: ClassVar[Sequence[Any]] = ()
    gate: ClassVar[None] = None
    space: ClassVar[Space] = FLAT
    prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        self._check_signatures(None)

    def _check_signatures(self, inputs: bool | None) -> None:
        check_signature(self.log_density, "log_density", "y", "x", "t", inputs=inputs)
        if self.sample is not None:
            check_signature(self.sample, "sample", "x", "t", "rng", inputs=inputs)

    @property
    def size(self) -> int:
        """The number of components, or 0 if the data decide it."""
        return len(self.names or ())

    def count_components(self, state: Array, times: Sequence[float], tracer: Tracer) -> int:
        """The number of components of a draw from `state`, or 0 if none can be drawn."""
        return len(self.example(state, times, tracer, np.ones(tracer.inputs)))

    def example(
        self, state: Array, times: Sequence[float], tracer: Tracer, u: Array | None
    ) -> Array:
        """A y that could be measured at one of these times, or an empty array if none is found."""
        for time in times:
            with suppress(LookupError, *OUT_OF_DOMAIN):
                rng = np.random.default_rng(0)
                draws = (
                    self._sampled(state, time, tracer, u, rng) for _ in range(MAX_EXAMPLE_DRAWS)
                )
                return next((y for y in draws if not np.isnan(y).all()), np.zeros(0))
        return np.zeros(0)

    def measurement(
        self, value: Array, time: float, tracer: Tracer, u: Array | None
    ) -> Measurement:
        """The measurement of `value` (m,), which must not be all NaN."""
        value.flags.writeable = False
        name = f"{self.prefix}log_density"
        function = tracer.given(name, self.log_density, value, time, u)
        if function.size != 1:
            raise ModelError(
                f"`{name}` returns {function.size} items, but must return one: sum them"
            )
        if len(present(value)) < len(value) and np.isnan(function(tracer.probes)).all():
            filled = self.measurement(np.nan_to_num(value, nan=np.nanmax(value)), time, tracer, u)
            if not np.isnan(filled.log_likelihood(tracer.probes)).all():
                raise ModelError(
                    f"`{name}` is NaN for y = {value}: leave out the terms whose y is NaN, "
                    "which marks what is missing"
                )
        return LikelihoodMeasurement(value, function)

    def draw(
        self,
        states: Array,
        time: float,
        wanted: bool,
        tracer: Tracer,
        u: Array | None,
        rngs: Sequence[np.random.Generator],
    ) -> Array:
        """Simulate measurements (m, N) of the `states` (n, N), each with a generator of its own.

        Each step has a random stream of its own, so that an outage leaves later data alone.
        """
        seeds, values = (
            [rng.integers(2**63) for rng in rngs],
            np.full((self.size, len(rngs)), np.nan),
        )
        for run, seed in enumerate(seeds if wanted else ()):
            drawn = self._sampled(states[:, run], time, tracer, u, np.random.default_rng(seed))
            if np.isnan(drawn).all():  # a missed detection, however many NaN say so
                continue
            if len(drawn) != self.size:
                raise ModelError(
                    f"`sample` returns {len(drawn)} items, but `names` has {self.size}"
                )
            values[:, run] = drawn
        return values

    def _sampled(
        self, state: Array, time: float, tracer: Tracer, u: Array | None, rng: np.random.Generator
    ) -> Array:
        if self.sample is None:
            raise ModelError(
                "a Likelihood cannot be simulated without sample=lambda x, t, rng: ...; "
                "give that, or recorded observations"
            )
        drawn = tracer.bind(self.sample, time, rng, u=u)(state.copy())
        return as_floats(components(drawn), "what `sample` returns")


def _mean_measurement(means: Array, both: Any) -> Any:
    """E[y | x] = measure(x) + scale(x) E[w], from `both` of those and the noise's `means`."""
    return both[: len(means)] + both[len(means) :] * means


def _checked_noise(given: NoiseLike) -> Noise:
    noise = as_noise(given, "the sensor's noise")
    if not noise.has_density:
        raise ModelError(
            "the sensor's noise is discrete, or zero in some direction: give every component a "
            "variance above zero, however small. For counts, use an spf.Likelihood"
        )
    return noise
