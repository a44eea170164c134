"""Traces a function that returns a Gaussian noise, such as `lambda t, dt: Gaussian(cov=q * dt)`."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spf.distributions.gaussian import Gaussian, recording_arguments
from spf.distributions.protocols import Noise
from spf.numerics.linalg import LARGE
from spf.tracing.calls import BoundFunction
from spf.tracing.program import Program
from spf.tracing.symbols import Symbol, Tape, is_number

MIN_PIVOT = 1e-8  # of a variance, below which a covariance counts as singular
ASYMMETRY = 1e-12  # of a correlation


class TracedNoise(NamedTuple):
    """A `program` from the times and the inputs to a Gaussian's mean, and then its factor.

    The mean is NaN where the covariance is not valid, or has another rank.
    """

    program: Program
    size: int
    any_size: bool  # whether it was given by two plain numbers
    is_diagonal: bool

    def at(self, numbers: tuple[float, ...]) -> Gaussian | None:
        values = self.program.plain_values(np.array(numbers)[:, None])[:, 0]
        return self._gaussian(values) if math.isfinite(sum(values.tolist())) else None

    def on_symbols(self, numbers: tuple[Any, ...]) -> Gaussian:
        return self._gaussian(np.array(self.program.on_symbols(numbers), object))

    def _gaussian(self, values: Any) -> Gaussian:
        noise = Gaussian.from_factor(
            values[: self.size], values[self.size :].reshape(self.size, -1)
        )
        noise.any_size = self.any_size
        return noise


def trace_noise(function: BoundFunction) -> TracedNoise | None:
    """The trace, or None unless the function makes a small, plain Gaussian from symbols alone."""
    tape, count = Tape(len(function.numbers)), len(function.after)
    symbols = tape.symbols()
    if function.inputs is not None:
        function = replace(function, inputs=symbols[count:])
    try:
        with recording_arguments():
            mean, cov = (
                np.asarray(each, object) for each in function.unbound(*symbols[:count]).given
            )
        size = len(cov) if cov.ndim else mean.size
        if (
            size > LARGE
            or mean.shape not in ((), (size,))
            or cov.shape not in ((), (size,), (size, size))
        ):
            return None
        factor, is_valid = _cholesky(cov if cov.ndim == 2 else np.diag(np.broadcast_to(cov, size)))
        first, *others = np.broadcast_to(mean, size)
        outputs = np.where(is_valid, first, np.nan), *others, *factor.flat
        program = Program.of(tape, [tape.slot(np.asarray(item, object).item()) for item in outputs])
    except Exception:  # whatever a user's function raises
        return None
    is_diagonal = sum(not is_number(item, 0) for item in factor.flat) == factor.shape[1]
    traced = TracedNoise(program, size, mean.ndim == cov.ndim == 0, is_diagonal)
    return None if tape.refused else traced


def are_alike(traced: Noise, plain: Noise) -> bool:
    """Tell whether a traced noise has the moments of the one that a plain call gives."""
    if type(plain) is not type(traced) or plain.size != traced.size or plain.labels:
        return False
    std = plain.gaussian.std
    is_near = abs(traced.mean - plain.mean) <= 1e-9 * (std + abs(plain.mean))
    return bool(is_near.all() and (abs(traced.cov - plain.cov) <= 1e-9 * np.outer(std, std)).all())


def _cholesky(cov: Any) -> tuple[Any, Any]:
    """The factor of a matrix of symbols and numbers, and whether it holds. Known zeros stay zero.

    A component whose variance is known to be zero gets no column.
    """
    is_zero = np.frompyfunc(lambda item: type(item) is not Symbol and item == 0, 1, 1)
    is_known, lower, is_valid = is_zero(cov).astype(bool), np.zeros(cov.shape, object), True
    kept = np.flatnonzero(~is_known.all(axis=0) | ~is_known.all(axis=1))
    for place, i in enumerate(kept):
        for j in kept[: place + 1]:
            pairs = [(a, b) for a, b in zip(lower[i, :j], lower[j, :j], strict=True)]
            terms = [a * b for a, b in pairs if not (is_zero(a) or is_zero(b))]
            rest = cov[i, j] - sum(terms) if terms else cov[i, j]
            if i == j:
                lower[i, i], is_valid = np.sqrt(rest), is_valid & (rest > MIN_PIVOT * cov[i, i])
            elif terms or not (is_known[i, j] and is_known[j, i]):
                lower[i, j], gap = rest / lower[j, j], cov[i, j] - cov[j, i]
                is_valid = is_valid & (gap * gap <= ASYMMETRY**2 * cov[i, i] * cov[j, j])
    return lower[:, kept], is_valid
