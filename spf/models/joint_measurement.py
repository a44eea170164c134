"""The measurement that several sensors make at one time."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np

from spf.base.arrays import Array
from spf.distributions.blocks import Blocks
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.geometry.space import Space
from spf.models.measurement import AdditiveMeasurement, Measurement, ScaledMeasurement
from spf.numerics.functions import ModelFunction
from spf.tracing.composition import chain, stack
from spf.tracing.program import Program
from spf.tracing.trace import trace


def joined(measurements: Sequence[Measurement]) -> Measurement:
    """One measurement from independent ones. Those that have equations are stacked into one."""
    parts = [each for each in measurements if each.has_function]
    parts = [_stacked(parts)] if len(parts) > 1 else parts
    parts += [each for each in measurements if not each.has_function]
    return parts[0] if len(parts) == 1 else ProductMeasurement(parts)


@dataclass(frozen=True)
class ProductMeasurement(Measurement):
    """p(y | x) = Π p(yᵢ | x) over some `factors`, of which only the first may have an equation."""

    factors: Sequence[Measurement]

    def __post_init__(self) -> None:
        vars(self)["value"] = np.concatenate([part.value for part in self.parts])

    @property
    def parts(self) -> Sequence[Measurement]:
        return self.factors

    def log_likelihood(self, points: Array) -> Array:
        return np.sum([part.log_likelihood(points) for part in self.parts], axis=0)

    def keeping(self, rows: Sequence[int]) -> Measurement:
        first, *others = self.parts
        return joined([first.select(rows), *others] if rows else others)

    def composed(self, change: Callable[[ModelFunction], ModelFunction]) -> Measurement:
        return ProductMeasurement([part.composed(change) for part in self.parts])

    @property
    def is_recorded(self) -> bool:
        return all(part.is_recorded for part in self.parts)

    def frozen(self) -> Measurement:
        return ProductMeasurement([part.frozen() for part in self.parts])


def _stacked(parts: Sequence[Measurement]) -> Measurement:
    value = np.concatenate([part.value for part in parts])
    space = Space.product([part.space for part in parts], [len(part.value) for part in parts])
    noise = _independent(*(cast(Hashable, part.unit_noise) for part in parts))
    if all(part.is_additive for part in parts):
        return AdditiveMeasurement(value, stack([part.function for part in parts]), noise, space)
    functions, scales = zip(*map(_function_and_scale, parts), strict=True)
    return ScaledMeasurement(value, stack(functions), stack(scales), noise, space)


def _function_and_scale(part: Measurement) -> tuple[ModelFunction, ModelFunction]:
    """An additive noise has the scale 1, and its mean belongs to the function."""
    if isinstance(part, ScaledMeasurement):
        return part.function, part.scale
    size = len(part.value)
    ones = Program(size, (), (1.0,), (-1,) * size)
    shift = trace(lambda predicted: predicted + part.noise.mean, size)
    return chain(part.function, shift), chain(part.function, ones)


@lru_cache(maxsize=256)
def _independent(*noises: Noise) -> Noise:
    blocks = Blocks([part for n in noises for part in (n.blocks if type(n) is Blocks else [n])])
    return blocks.gaussian if all(type(noise) is Gaussian for noise in noises) else blocks
