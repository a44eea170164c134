"""The flow of any differential equation, by adaptive Runge-Kutta steps in NumPy."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.integrators import dop853
from spf.integrators.flow import Flow, SpectralDensity, is_stiff
from spf.integrators.stiff import Rate, integrate_stiff
from spf.integrators.timed import TimedFunction
from spf.numerics.linalg import product
from spf.numerics.taylor_map import TaylorMap
from spf.tracing import differential_algebra
from spf.tracing.program import Program

TOLERANCE = 1e-12
TOLERANCE_WITH_KINKS = 1e-7  # every particle that crosses a kink shortens the common step
MAX_STEPS = 100_000
MIN_STEP = 1e-9  # of the interval
MIN_STEPS_IF_TIMED = 16  # if the dynamics read the time, to meet a pulse that was not found
ROUGH_STEPS = 2  # at most, in a rough flow with kinks
STEPS_PER_STIFFNESS_TEST = 100


@dataclass(frozen=True)
class RungeKuttaFlow(Flow):
    """The flow of dx/dt = f(x, t) by `dop853`, with one step length for all the points.

    Jacobians come from the variational equation, with A the Jacobian of f along each path:

        dΦ/dt = A Φ,    Φ(start) = I

    The integration stops at each of the rate's knots. A stiff equation is handed to an implicit
    method.
    """

    rate_at: TimedFunction
    start: float
    end: float
    longest_step: float
    rough: bool = False

    @classmethod
    def of(cls, rate_at: TimedFunction, start: float, end: float) -> Self:
        min_steps = MIN_STEPS_IF_TIMED if rate_at.knots else 1
        return cls(rate_at, start, end, (end - start) / min_steps)

    def between(self, start: float, end: float, rough: bool = False) -> "RungeKuttaFlow":
        return replace(self, start=start, end=end, rough=rough)

    def frozen(self) -> "RungeKuttaFlow":
        return replace(self, rate_at=self.rate_at.frozen())

    @property
    def is_recorded(self) -> bool:
        return self.rate_at.program is not None

    @property
    def may_jump(self) -> bool:
        return not self.rate_at.first.is_recorded

    def __call__(self, points: Array) -> Array:
        return self._integrate(lambda t, x: self.rate_at(t)(x), points)[0]

    def linearize(self, points: Array) -> tuple[Array, Array]:
        state, _ = self._integrate_variations(points)
        return state[:, 0], state[:, 1:].transpose(2, 0, 1)

    def expand(self, around: Array, order: int) -> TaylorMap:
        """Integrate polynomials in place of numbers, on the steps that the Jacobian needed."""
        _, pieces = self._integrate_variations(around[:, None])
        if not all(pieces):
            raise Breakdown("stiff dynamics have no Taylor map here")

        def rate(t: float, x: Array) -> Array:
            program = self.rate_at(t)
            if not isinstance(program, Program) or (order > 1 and program.no_taylor_map):
                raise Breakdown(f"the dynamics have no Taylor map: {program.no_taylor_map}")
            return np.fromiter(differential_algebra.on_polynomials(program, list(x)), object)

        def flow(polynomials: differential_algebra.Polynomials) -> differential_algebra.Polynomials:
            x = np.fromiter(polynomials, object)
            for times in pieces:
                inner = _strictly_within(rate, times[0], times[-1])
                for t, size in zip(times, np.diff(times).tolist(), strict=False):
                    x, _ = dop853.step(inner, t, x, size)
            return list(x)

        return differential_algebra.expand_callable(flow, around, order, list(range(len(around))))

    def noise_covariance(self, around: Array, diffusion: SpectralDensity) -> Array:
        def rate(t: float, state: Array) -> Array:
            value, jacobian = self.rate_at(t).linearize(state[:, 0])
            growth = product(jacobian[0], state[:, 1:, 0])
            added = diffusion(state[:, 0], t) if callable(diffusion) else diffusion
            return np.hstack([value, growth + growth.T + added])[..., None]

        initial = np.column_stack([around, np.zeros((len(around), len(around)))])[..., None]
        return self._integrate(rate, initial)[0][:, 1:, 0]

    def _integrate_variations(self, points: Array) -> tuple[Array, list[list[float]]]:
        def rate(t: float, state: Array) -> Array:
            value, jacobian = self.rate_at(t).linearize(state[:, 0])
            growth = np.einsum("pij,jkp->ikp", jacobian, state[:, 1:])
            return np.concatenate([value[:, None], growth], axis=1)

        identities = np.eye(len(points))[..., None].repeat(points.shape[1], axis=2)
        return self._integrate(rate, np.concatenate([points[:, None], identities], axis=1))

    def _integrate(self, rate: Rate, state: Array) -> tuple[Array, list[list[float]]]:
        """Return the final state and, for each piece, its steps' times, or [] if it was stiff.

        The last axis of `state` holds independent points.
        """
        pieces: list[list[float]] = []
        for start, end in self.rate_at.pieces(self.start, self.end):
            inner = _strictly_within(rate, start, end)
            if pieces and not pieces[-1]:
                state = integrate_stiff(inner, state, start, end, self.longest_step)
            else:
                state, times = self._integrate_piece(inner, state, start, end)
                pieces.append(times)
        return state, pieces

    def _integrate_piece(
        self, rate: Rate, state: Array, start: float, end: float
    ) -> tuple[Array, list[float]]:
        """Integrate between two knots, and return the state with the times of the steps."""
        smooth = self.rate_at.first.smooth
        tolerance = TOLERANCE if smooth else TOLERANCE_WITH_KINKS
        times, size = [start], end - start
        resolution = np.spacing(max(abs(start), abs(end)))
        if len(self.rate_at.knots) > 2:  # a sharp pulse is known only as well as the time is
            tolerance = max(tolerance, resolution / max(size, resolution))
        shortest = max(MIN_STEP * size, 2 * resolution)
        if self.rough and not smooth:
            shortest = min(size / ROUGH_STEPS, self.longest_step)
        # A component that starts at zero has no size of its own yet, so it borrows one.
        floors = 1e-6 * (np.fmax.reduce(abs(state), axis=-1, keepdims=True) == 0)
        for attempt in range(1, MAX_STEPS):
            size = min(max(min(size, self.longest_step), shortest), end - times[-1])
            is_shortest = size <= shortest
            size = times[-1] + size - times[-1]  # the step that the time can represent
            trial, stages = dop853.step(rate, times[-1], state, size)
            errors = _errors(state, trial, stages, size, floors) / tolerance
            errors[~np.isfinite(state).reshape(-1, state.shape[-1]).all(axis=0)] = 0.0
            if (is_shortest and errors.max() > 1) or not attempt % STEPS_PER_STIFFNESS_TEST:
                now = times[-1]
                points = state if state.ndim == 2 else state[:, 0]
                if is_stiff(self.rate_at(now), points, self.end - now):
                    return integrate_stiff(rate, state, now, end, self.longest_step), []
            if errors.max() <= 1 or is_shortest:  # a jump in the rate is simply crossed
                if end - times[-1] - size < shortest / 4:
                    return trial, [*times, end]
                state = trial
                times.append(times[-1] + size)
            size *= float(dop853.step_factor(errors.max()))
        raise Breakdown(f"the dynamics need over {MAX_STEPS:,} steps: put times between")


def _strictly_within(rate: Rate, start: float, end: float) -> Rate:
    """Keep the rate's time strictly between two times, since it may jump at either."""
    first, last = math.nextafter(start, end), math.nextafter(end, start)
    return lambda t, state: rate(min(max(t, first), last), state)


def _errors(before: Array, after: Array, stages: list[Array], size: float, floors: Array) -> Array:
    """Estimate each point's local error, relative to the largest magnitude of each component."""
    magnitude = np.nan_to_num(abs(before) + abs(after), posinf=0).max(axis=-1, keepdims=True)
    scale = magnitude + floors * magnitude.max(axis=0) + 1e-300

    def norm(change: Array) -> Array:
        return (abs(change) / scale).reshape(-1, before.shape[-1]).max(axis=0)

    errors = dop853.error(stages, size, norm)
    return np.where(np.isnan(errors), np.inf, errors)
