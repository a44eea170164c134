"""The flow of a smooth differential equation, by heyoka (Biscani and Izzo, 2021)."""

import operator
import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.integrators.flow import SpectralDensity, is_stiff
from spf.integrators.runge_kutta import RungeKuttaFlow
from spf.numerics.taylor_map import TaylorMap, monomials
from spf.tracing.operations import OPERATORS, Operation, hypot
from spf.tracing.program import Program

BATCH_SIZE = 16
TOLERANCE = 1e-14
MAX_SCALE_RATIO = 1e9  # between states, so that the smallest is still good to 1e-5
MAX_STEPS = 100_000
STEPS_PER_STIFFNESS_TEST = 5000

_lock = threading.Lock()  # integrators hold their state


@cache
@one_off()
def _heyoka() -> Any:
    try:
        import heyoka
    except ImportError:
        return None
    heyoka.set_logger_level_error()
    if "HEYOKA_CACHE_DIR" not in os.environ:  # or it keeps up to 20 GB of SQLite in the home folder
        heyoka.llvm_state.set_diskcache_enabled(False)
    return heyoka


def can_compile(rate: Program, magnitudes: Array) -> bool:
    """Tell whether heyoka can integrate this rate, for states of these magnitudes.

    It cannot cross a kink or a branch cut. It also measures every state's error against the largest
    state, or 1, so the states' scales must not differ too much.
    """
    sizes = np.append(magnitudes[magnitudes > 0], 1.0)
    return (
        rate.smooth
        and np.arctan2 not in rate.operations
        and sizes.max() < MAX_SCALE_RATIO * sizes.min()
        and _heyoka() is not None
    )


@dataclass(frozen=True)
class CompiledFlow(RungeKuttaFlow):
    """The flow of dx/dt = f(x, t) by Taylor's method, compiled from `rate`.

    Each step sums the solution's Taylor series in time, whose terms come from automatic
    differentiation of f:

        x(t + h) = Σₖ x⁽ᵏ⁾(t) hᵏ / k!

    Jacobians and Taylor maps come from the variational equations. The last input of `rate` is the
    time. A series cannot pass a point where a root or a power has a zero argument, so whatever
    fails here is left to the Runge-Kutta method, as is a stiff equation.
    """

    @property
    def rate(self) -> Program:
        assert self.rate_at.program is not None
        return self.rate_at.program

    def __call__(self, points: Array) -> Array:
        moved = self._run(_compile(self._template, 0, BATCH_SIZE), points)[: len(points)]
        if (failed := _failed(points, moved)).any():
            moved[:, failed] = super().__call__(points[:, failed])
        return moved

    def linearize(self, points: Array) -> tuple[Array, Array]:
        lanes = BATCH_SIZE if points.shape[1] > 1 else 1
        state = self._run(_compile(self._template, 1, lanes), points)
        state = state[_derivative_rows(self._template, 1)]
        moved, jacobians = state[:, 0], state[:, 1:].transpose(2, 0, 1)
        if (failed := _failed(points, moved)).any():
            moved[:, failed], jacobians[failed] = super().linearize(points[:, failed])
        return moved, jacobians

    def expand(self, around: Array, order: int) -> TaylorMap:
        basis = monomials(len(around), order)
        derivatives = self._run(_compile(self._template, order, 1), around[:, None])[:, 0]
        if not np.isfinite(derivatives).all():
            return super().expand(around, order)
        rows = _derivative_rows(self._template, order)
        return TaylorMap(basis, around, derivatives[rows] / basis.factorials)

    def noise_covariance(self, around: Array, diffusion: SpectralDensity) -> Array:
        if callable(diffusion):
            return super().noise_covariance(around, diffusion)
        unit = diffusion.max()  # heyoka's error control is absolute below 1
        initial = np.concatenate([diffusion.ravel() / unit, np.zeros(diffusion.size), around])
        compiled = _compile_covariance(self._template)
        state = self._run(compiled, initial[:, None], first_row=2 * diffusion.size)
        if not np.isfinite(state).all():
            return super().noise_covariance(around, diffusion)
        return unit * state[diffusion.size : 2 * diffusion.size].reshape(diffusion.shape)

    @property
    def _template(self) -> Program:
        """The rate with all constants but exponents set to 0, which marks them as parameters.

        So a new value of a parameter compiles nothing.
        """
        rate = self.rate
        exponents = {slots[1] for _, op, slots in rate.structure.steps if op is np.power}
        kept = [value if -1 - i in exponents else 0.0 for i, value in enumerate(rate.constants)]
        return replace(rate, constants=tuple(kept))

    def _run(self, compiled: tuple[Any, Array], points: Array, first_row: int = 0) -> Array:
        """Return the integrator's whole final state for each point, with NaN where it fails.

        The equation's own states start at `first_row`.
        """
        integrator, initial = compiled
        lanes, count = integrator.batch_size, points.shape[1]
        states = initial.repeat(count + -count % lanes, axis=1)
        states[: len(points), :count] = points
        states[: len(points), count:] = points[:, :1]
        own = slice(first_row, first_row + self.rate.inputs - 1)
        with _lock:
            integrator.pars[:] = np.array(self.rate.constants)[: len(integrator.pars), None]
            for first in range(0, count, lanes):
                batch = states[:, first : first + lanes]
                try:
                    if self._advance(integrator, batch, own):
                        batch[:] = integrator.state
                        continue
                    for lane in batch.T:  # one failure stops all lanes, so redo each alone
                        arrived = self._advance(integrator, lane[:, None], own)
                        lane[:] = integrator.state[:, 0] if arrived else np.nan
                except _Stiff:
                    states[:, first:] = np.nan
                    break
        return states[:, :count]

    def _advance(self, integrator: Any, states: Array, own: slice) -> bool:
        """Integrate one batch over the interval, and tell whether it arrived."""
        integrator.set_time(self.start)
        integrator.state[:] = states
        pieces = self.rate_at.pieces(self.start, self.end)
        return all(self._propagate_until(integrator, end, own) for _, end in pieces)

    def _propagate_until(self, integrator: Any, end: float, own: slice) -> bool:
        for _ in range(MAX_STEPS // STEPS_PER_STIFFNESS_TEST):
            integrator.propagate_until(
                end, max_steps=STEPS_PER_STIFFNESS_TEST, max_delta_t=self.longest_step
            )
            if not np.isfinite(integrator.state).all():
                return False
            if (now := integrator.time.min()) == end:
                return True
            if is_stiff(self.rate_at(now), integrator.state[own], self.end - now):
                raise _Stiff
        return False


class _Stiff(Exception):
    """The equation has turned out to be stiff."""


def _failed(points: Array, moved: Array) -> Array:
    return np.isnan(moved[0]) & np.isfinite(points).all(axis=0)


def _equations(rate: Program) -> list[tuple[Any, Any]]:
    """Write the state's equations for heyoka, and then one for the logarithm of each root.

    The series of √(v²) runs on smoothly into −|v|, which is wrong. That of its logarithm ends at v
    = 0, and so stops the integrator there.
    """
    heyoka, roots = _heyoka(), []
    rules: dict[Operation, Callable[..., Any]] = {
        **OPERATORS,
        np.power: operator.pow,
        np.cbrt: lambda a: a * (a * a) ** (-1 / 3),
        hypot: lambda a, b: heyoka.sqrt(a * a + b * b),
    }

    def apply(operation: Operation, arguments: list[Any]) -> Any:
        rule = rules.get(operation) or getattr(heyoka, operation.__name__.replace("arc", "a"))
        result = rule(*(heyoka.expression(a) if isinstance(a, float) else a for a in arguments))
        exponent = arguments[-1] if operation is np.power else None
        is_root = isinstance(exponent, float) and exponent > 0 and not exponent.is_integer()
        if is_root or operation in (np.sqrt, hypot):
            roots.append(result)
        return result

    states = [heyoka.expression(f"x{i:04}") for i in range(rate.inputs - 1)]
    constants = iter([value or heyoka.par[i] for i, value in enumerate(rate.constants)][::-1])
    rates = rate.replay([*states, heyoka.time], apply, lambda _: next(constants))
    system = [(x, heyoka.expression(f)) for x, f in zip(states, rates, strict=True)]
    return system + [(heyoka.expression(f"z{i:04}"), heyoka.log(r)) for i, r in enumerate(roots)]


def _integrator(system: Any, size: int, lanes: int) -> tuple[Any, Array]:
    """Return an integrator, and the initial values of its whole state."""
    integrator = _heyoka().taylor_adaptive_batch(
        system, np.zeros((size, lanes)), tol=TOLERANCE, compact_mode=True
    )
    return integrator, integrator.state[:, :1].copy()


@lru_cache(maxsize=32)
@one_off()
def _compile(rate: Program, order: int, lanes: int) -> tuple[Any, Array]:
    """Compile the equations with their variational equations up to `order`."""
    heyoka, system = _heyoka(), _equations(rate)
    size = len(system)
    if order:
        system = heyoka.var_ode_sys(system, [x for x, _ in system[: rate.inputs - 1]], order)
    return _integrator(system, size, lanes)


@lru_cache(maxsize=32)
@one_off()
def _compile_covariance(rate: Program) -> tuple[Any, Array]:
    """Compile dQ/dt = A Q + Q Aᵀ + D. The state holds D, then Q, and then x."""
    heyoka, equations = _heyoka(), _equations(rate)
    own = equations[: rate.inputs - 1]
    jacobian = np.array([[heyoka.diff(f, x) for x, _ in own] for _, f in own])
    diffusion, covariance = (
        np.array([heyoka.expression(f"{letter}{i:04}") for i in range(jacobian.size)])
        for letter in "dq"
    )
    growth = jacobian @ covariance.reshape(jacobian.shape)
    system = [(d, heyoka.expression(0.0)) for d in diffusion]
    system += zip(covariance, (growth + growth.T).ravel() + diffusion, strict=True)
    return _integrator(system + equations, len(system + equations), 1)


@lru_cache(maxsize=32)
@one_off()
def _derivative_rows(rate: Program, order: int) -> Array:
    """Find the row of the integrator's state for each component and each monomial."""
    integrator, initial = _compile(rate, order, 1)
    position = {tuple(integrator.get_mindex(i)): i for i in range(len(initial))}
    size = rate.inputs - 1
    exponents = monomials(size, order).exponents.tolist()
    return np.array([[position[(row, *e)] for e in exponents] for row in range(size)])
