"""A sensor that may miss its target, and that reports false detections beside it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError, ModelError
from spf.base.labels import by_name
from spf.base.lazy import cached_property
from spf.geometry.space import Space
from spf.models.measurement import AdditiveMeasurement, Measurement
from spf.models.sensor import Likelihood, Sensor
from spf.numerics.elementary import log, log_sum_exp
from spf.numerics.functions import ModelFunction
from spf.tracing.tracer import Tracer

MAX_RATE = 10_000


@dataclass(frozen=True, eq=False)
class Clutter:
    """A sensor that gives a scan of any number of detections, of which one at most is the target's.

    The target is detected with the probability P. The false detections are a Poisson process,
    with the intensity c(z) = rate / volume within the region and 0 outside. For the sensor's own
    density g, a scan Z has the likelihood (Bar-Shalom, Daum and Huang, 2009)

        p(Z | x) = exp(−rate) [(1 − P) Πᵢ c(zᵢ) + P Σⱼ g(zⱼ | x) Π_{i ≠ j} c(zᵢ)]

    That is the density of a set, which has no order. A step's observation is an array (detections,
    m), which may be empty. None, or a row of NaN, says that there was no scan.

    - `sensor`: the `Sensor` or the `Likelihood` of the target's own detection. A `gate` on it is
      the validation gate of the Kalman filters, which the other filters do without.
    - `detection`: P.
    - `rate`: the mean number of false detections in a scan.
    - `region`: the (lowest, highest) value of a false detection, for each component.
    """

    sensor: Sensor | Likelihood
    _: KW_ONLY
    detection: float
    rate: float
    region: Any

    gate: ClassVar[None] = None  # none that rejects a whole measurement

    def __post_init__(self) -> None:
        if not isinstance(self.sensor, Sensor | Likelihood):
            raise ModelError("Clutter goes around one spf.Sensor or spf.Likelihood")
        if not (isinstance(self.detection, Real) and 0 < self.detection <= 1):
            raise ModelError(f"`detection` is a probability above 0, not {self.detection!r}")
        if not (isinstance(self.rate, Real) and 0 <= self.rate <= MAX_RATE):
            raise ModelError(
                f"`rate` is the mean number of false detections in a scan, from 0 to {MAX_RATE:,}, "
                f"not {self.rate!r}"
            )

    def around(self, sensor: Sensor | Likelihood) -> "Clutter":
        """The same clutter around a sensor with named components, and its `region` as (m, 2)."""
        names, given = list(sensor.names or ()), self.region
        if isinstance(given, dict):
            given = by_name(given, names, "`region`").T
        region = np.atleast_2d(as_floats(given, "`region`"))
        is_box = region.shape == (len(names), 2) and np.isfinite(region).all()
        if not (is_box and (np.diff(region) > 0).all()):
            raise ModelError(
                f"`region` must give a finite (lowest, highest) for each of {names}, not {given}"
            )
        if (np.diff(region)[list(sensor.space.angles)] > 2 * np.pi + 1e-3).any():
            raise ModelError("an angle's `region` is in radians, and spans a whole turn at most")
        return replace(self, sensor=sensor, region=region)

    @property
    def names(self) -> Sequence[str] | None:
        """The names of a detection's components."""
        return self.sensor.names

    @property
    def size(self) -> int:
        """The number of those."""
        return self.sensor.size

    @property
    def space(self) -> Space:
        """Which of them are angles or rotations."""
        return self.sensor.space

    def _check_signatures(self, inputs: bool | None) -> None:
        self.sensor._check_signatures(inputs)

    def count_components(self, state: Array, times: Sequence[float], tracer: Tracer) -> int:
        """The number of a detection's components, from the sensor or else from the `region`."""
        found = self.sensor.count_components(state, times, tracer)
        return found or len(np.atleast_2d(as_floats(self.region, "`region`")))

    def draw(self, *arguments: Any) -> Array:
        """The target's own detections, as if none were missed. `scan` makes a scan of each."""
        return self.sensor.draw(*arguments)

    def scan(self, own: Array, rng: np.random.Generator) -> Array:
        """Simulate a scan (detections, m), in random order, that may hold the target's `own`."""
        is_detected = rng.random() < self.detection
        false = rng.uniform(
            self.region[:, 0], self.region[:, 1], (rng.poisson(self.rate), self.size)
        )
        place = int(rng.random() * (len(false) + 1))
        found = np.insert(false, place, own, axis=0) if is_detected > np.isnan(own).any() else false
        return self.space.in_chart.normalised(found.T).T

    def measurement(
        self, detections: Array, time: float, tracer: Tracer, u: Array | None
    ) -> "ClutterMeasurement":
        """The measurement of a scan's `detections` (k, m)."""
        log_priors = self._log_priors(detections, time)
        given = [self.sensor.measurement(y.copy(), time, tracer, u) for y in detections[:1]]
        if given and (self.space.rotations or not given[0].has_function):
            given += [self.sensor.measurement(y.copy(), time, tracer, u) for y in detections[1:]]
        return ClutterMeasurement(detections, given, *log_priors, self.detection, self.sensor.gate)

    def _log_priors(self, detections: Array, time: float) -> tuple[float, Array]:
        """The log density of the scan as false detections, and the log factor of each g(zⱼ | x)."""
        (lowest, highest), count = self.region.T, len(detections)
        offsets = detections - lowest
        for row in self.space.angles:
            offsets[:, row] %= 2 * np.pi
        is_outside = ((offsets < 0) | (offsets > highest - lowest)).any(axis=1) | (self.rate == 0)
        if (outside := np.count_nonzero(is_outside)) > 1:
            raise InputError(
                f"at time {time:.15g}, {outside} detections cannot be false ones, as they lie "
                "outside the clutter's `region` or its `rate` is 0, and only one can be the "
                f"target's: {detections[is_outside][:2].tolist()}"
            )
        log_intensity, log_hit = self._logs
        others = log_hit - self.rate + (count - 1) * log_intensity
        if outside:
            return -math.inf, np.where(is_outside, others, -np.inf)
        return count * log_intensity - self.rate, np.full(count, others)

    @cached_property
    def _logs(self) -> list[float]:
        """Of the intensity, which is never used if it is 0, and of P."""
        intensity = (self.rate or 1.0) / np.diff(self.region).prod()
        return log(np.array([intensity, self.detection])).tolist()


@dataclass(frozen=True)
class ClutterMeasurement(Measurement):
    """A scan, with the likelihood exp(`log_missed`) + Σⱼ exp(`log_priors`[j]) g(zⱼ | x).

    `given` holds the measurement of each of the `detections`, or of the first alone if they differ
    in nothing but their value.
    """

    detections: Array
    given: Sequence[Measurement]
    log_all_false: float
    log_priors: Array
    detection: float
    gate: float | None

    def __post_init__(self) -> None:
        vars(self)["value"] = self.detections.ravel()

    def log_missed(self, within: float = 1.0) -> float:
        """The log of the term for a miss, if a detection is seen with the probability `within`."""
        unseen = 1 - self.detection * within
        return self.log_all_false + (math.log(unseen) if unseen else -math.inf)

    @cached_property
    def hypotheses(self) -> Sequence[Measurement]:
        """For each detection, the measurement if it is the target's."""
        if len(self.given) == len(self.detections):
            return self.given
        first: Any = self.given[0]
        return [replace(first, value=value) for value in self.detections]

    def log_likelihood(self, points: Array) -> Array:
        logs = np.zeros((1 + len(self.detections), points.shape[1]))
        if len(self.given) == 1 and isinstance(self.given[0], AdditiveMeasurement):
            predicted = self.given[0].function.values(points)
            each: Any
            for row, each in enumerate(self.hypotheses, 1):
                logs[row] = each._log_density(each.errors(predicted))
        else:
            for row, each in enumerate(self.hypotheses, 1):
                logs[row] = each.log_likelihood(points)
        logs += np.append(self.log_missed(), self.log_priors)[:, None]
        return log_sum_exp(logs)

    def composed(self, change: Callable[[ModelFunction], ModelFunction]) -> Measurement:
        return replace(self, given=[each.composed(change) for each in self.given])

    @property
    def is_recorded(self) -> bool:
        return all(each.is_recorded for each in self.given)

    def frozen(self) -> Measurement:
        return replace(self, given=[each.frozen() for each in self.given])
