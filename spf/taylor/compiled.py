"""The flow of a differential equation by heyoka's compiled Taylor integrators."""

import operator
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy

from spf.arrays import Array
from spf.clock import one_off
from spf.errors import Breakdown
from spf.taylor.operations import Operation, hypot
from spf.taylor.polynomial import TaylorMap, monomials
from spf.taylor.program import Program

LANES = 16
TOLERANCE = 1e-14
MOST_STEPS = 100_000

_lock = threading.Lock()  # integrators hold their state


@cache
@one_off()
def _heyoka() -> Any:
    try:
        import heyoka
    except ImportError:
        return None
    heyoka.set_logger_level_error()
    return heyoka


def can_compile(rate: Program) -> bool:
    return rate.smooth and _heyoka() is not None


@dataclass(frozen=True)
class CompiledFlow:
    """Carries states from `start` to `end` under `rate`, whose last input is the time."""

    rate: Program
    start: float
    end: float
    longest_step: float

    def __call__(self, points: Array) -> Array:
        return self._integrate(_compile(self.rate, 0, LANES), points)

    def linearize(self, points: Array) -> tuple[Array, Array]:
        size = len(points)
        state = self._integrate(_compile(self.rate, 1, LANES if points.shape[1] > 1 else 1), points)
        return state[:size], state[size:].reshape(size, size, -1).transpose(2, 0, 1)

    def expand(self, around: Array, order: int) -> TaylorMap:
        basis = monomials(len(around), order)
        integrator = _compile(self.rate, order, 1)
        derivatives = self._integrate(integrator, around[:, None])[:, 0]
        if not np.isfinite(derivatives).all():
            raise Breakdown("the dynamics have no Taylor expansion at the estimate")
        factorials = scipy.special.factorial(basis.exponents).prod(axis=1)
        return TaylorMap(basis, around, derivatives[_layout(self.rate, order)] / factorials)

    def spread(self, around: Array, diffusion: Array) -> Array:
        """The covariance that white noise leaves: Q' = A Q + Q Aᵀ + D along the path."""
        unit = diffusion.max()  # heyoka's error control is absolute below 1
        initial = np.concatenate([around, diffusion.ravel() / unit])[:, None]
        state = self._integrate(_compile_spread(self.rate), initial)
        return unit * state[-diffusion.size :].reshape(diffusion.shape)

    def _integrate(self, compiled: tuple[Any, Array], points: Array) -> Array:
        """The integrator's whole final state for each point; NaN where it fails."""
        integrator, initial = compiled
        lanes, count = integrator.batch_size, points.shape[1]
        states = initial.repeat(count + -count % lanes, axis=1)
        states[: len(points), :count] = points
        states[: len(points), count:] = points[:, :1]
        with _lock:
            for first in range(0, count, lanes):
                batch = states[:, first : first + lanes]
                if self._advance(integrator, batch):
                    batch[:] = integrator.state
                    continue
                for lane in batch.T:  # one failure stops all lanes, so redo each alone
                    arrived = self._advance(integrator, lane[:, None])
                    lane[:] = integrator.state[:, 0] if arrived else np.nan
        return states[:, :count]

    def _advance(self, integrator: Any, states: Array) -> bool:
        integrator.set_time(self.start)
        integrator.state[:] = states
        integrator.propagate_until(self.end, max_steps=MOST_STEPS, max_delta_t=self.longest_step)
        return bool((integrator.time == self.end).all() and np.isfinite(integrator.state).all())


def _equations(rate: Program) -> list[tuple[Any, Any]]:
    heyoka = _heyoka()
    rules: dict[Operation, Callable[..., Any]] = {
        np.add: operator.add,
        np.subtract: operator.sub,
        np.multiply: operator.mul,
        np.divide: operator.truediv,
        np.power: operator.pow,
        np.cbrt: lambda a: a * (a * a) ** (-1 / 3),
        hypot: lambda a, b: heyoka.sqrt(a * a + b * b),
    }

    def apply(operation: Operation, arguments: list[Any]) -> Any:
        rule = rules.get(operation) or getattr(heyoka, operation.__name__.replace("arc", "a"))
        return rule(*arguments)

    states = [heyoka.expression(f"x{i:04}") for i in range(rate.inputs - 1)]
    rates = rate.replay([*states, heyoka.time], apply, heyoka.expression)
    return list(zip(states, rates, strict=True))


def _integrator(system: Any, size: int, lanes: int, compact: bool) -> tuple[Any, Array]:
    """An integrator, and the initial values of its whole state."""
    integrator = _heyoka().taylor_adaptive_batch(
        system, np.zeros((size, lanes)), tol=TOLERANCE, compact_mode=compact
    )
    return integrator, integrator.state[:, :1].copy()


@lru_cache(maxsize=32)
@one_off()
def _compile(rate: Program, order: int, lanes: int) -> tuple[Any, Array]:
    """The equations with their variations up to `order`."""
    heyoka, system = _heyoka(), _equations(rate)
    size = len(system)
    if order:
        system = heyoka.var_ode_sys(system, heyoka.var_args.vars, order)
    return _integrator(system, size, lanes, compact=True)


@lru_cache(maxsize=32)
@one_off()
def _compile_spread(rate: Program) -> tuple[Any, Array]:
    """The state, then the diffusion as constants, then the covariance."""
    heyoka, system = _heyoka(), _equations(rate)
    jacobian = np.array([[heyoka.diff(f, x) for x, _ in system] for _, f in system])
    diffusion, covariance = (
        np.array([heyoka.expression(f"{letter}{i:04}") for i in range(jacobian.size)])
        for letter in "dq"
    )
    growth = jacobian @ covariance.reshape(jacobian.shape)
    system += [(d, heyoka.expression(0.0)) for d in diffusion]
    system += zip(covariance, (growth + growth.T).ravel() + diffusion, strict=True)
    return _integrator(system, len(system), 1, compact=True)


@lru_cache(maxsize=32)
@one_off()
def _layout(rate: Program, order: int) -> Array:
    """Where the integrator's state keeps the derivative for each component and monomial."""
    integrator, initial = _compile(rate, order, 1)
    position = {tuple(integrator.get_mindex(i)): i for i in range(len(initial))}
    size = rate.inputs - 1
    exponents = monomials(size, order).exponents.tolist()
    return np.array([[position[(row, *e)] for e in exponents] for row in range(size)])
