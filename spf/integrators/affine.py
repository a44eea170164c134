"""The exact flow of dx/dt = A x + b, however stiff it is."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.integrators.flow import Flow, SpectralDensity
from spf.integrators.runge_kutta import RungeKuttaFlow
from spf.integrators.timed import TimedFunction
from spf.numerics.linalg import product
from spf.numerics.taylor_map import TaylorMap, monomials
from spf.tracing.program import Program
from spf.tracing.trace import trace

TERMS = 14  # of a series, over a step so short that ‖A‖ × step ≤ 1/8


@dataclass(frozen=True)
class AffineFlow(Flow):
    """The flow of dx/dt = A x + b, by scaling and squaring.

    The vector (1, x) obeys a linear equation, with a generator G made of b and A. The Taylor series
    of E(h) = exp(G h) − I is summed for a short step h, which is then doubled until it spans the
    interval. So is the series of the noise's covariance Q, with Φ = exp(A h):

        E(2h) = 2 E(h) + E(h)²        Q(2h) = Q(h) + Φ Q(h) Φᵀ

    Squaring exp(G h) itself, as SciPy's `expm` does, would round away a slow decay beside a fast
    one.
    """

    rate_at: TimedFunction
    start: float
    end: float
    matrix: Array
    offset: Array

    is_linear = True
    is_costly = False

    def __call__(self, points: Array) -> Array:
        return product(self._map[:, 1:], points) + self._map[:, :1]

    def linearize(self, points: Array) -> tuple[Array, Array]:
        return self(points), self._map[None, :, 1:].repeat(points.shape[1], axis=0)

    def expand(self, around: Array, order: int) -> TaylorMap:
        coefficients = np.hstack([self(around[:, None]), self._map[:, 1:]])
        return TaylorMap(monomials(len(around), 1), around, coefficients)

    def as_program(self) -> Program:
        """The same arithmetic, as a trace."""
        return trace(lambda x: [sum(row[1:] * x) + row[0] for row in self._map], len(self._map))

    def between(self, start: float, end: float, rough: bool = False) -> "AffineFlow":
        return replace(self, start=start, end=end)

    def noise_covariance(self, around: Array, diffusion: SpectralDensity) -> Array:
        if callable(diffusion):
            plain = RungeKuttaFlow.of(self.rate_at, self.start, self.end)
            return plain.noise_covariance(around, diffusion)
        step, changes = self._doublings
        covariance = term = diffusion * step
        for k in range(2, TERMS + len(around)):
            growth = product(self.matrix, term) * (step / k)
            term = growth + growth.T
            covariance = covariance + term
        for change in changes[:-1]:
            moved = covariance + product(change[1:, 1:], covariance)
            covariance = covariance + moved + product(moved, change[1:, 1:].T)
        return covariance

    @cached_property
    def _map(self) -> Array:
        """The move over the whole interval, x ↦ Φ x + c, as the matrix [c, Φ]."""
        return (self._doublings[1][-1] + np.eye(len(self.matrix) + 1))[1:]

    @cached_property
    def _doublings(self) -> tuple[float, list[Array]]:
        """The short step h, and the list of E(h), E(2h), E(4h), ... up to the whole interval."""
        size, duration = len(self.matrix), self.end - self.start
        count = max(0, math.frexp(8 * abs(self.matrix).sum(axis=1).max() * duration)[1])
        step = math.ldexp(duration, -count)
        generator = np.zeros((size + 1, size + 1))
        generator[1:] = step * np.hstack([self.offset, self.matrix])
        change = term = generator
        for k in range(2, TERMS):
            term = product(term, generator) / k
            change = change + term
        changes = [change]
        for _ in range(count):
            change = 2 * change + product(change, change)
            changes.append(change)
        return step, changes
