"""How the state moves, and one move of it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.arrays import Array, in_blocks
from spf.densities.gaussian import Gaussian
from spf.densities.noise import Noise, as_noise, sized
from spf.errors import Breakdown, ModelError
from spf.taylor.algebra import expand
from spf.taylor.compiled import CompiledFlow, can_compile
from spf.taylor.polynomial import TaylorMap
from spf.taylor.program import Program
from spf.taylor.runge_kutta import RungeKuttaFlow
from spf.taylor.tracing import Tracer, check_signature, trace

FORCED_STEPS = 16  # at least, under a rate that reads the time, so that a pulse is not stepped over

Flow = CompiledFlow | RungeKuttaFlow


@dataclass(frozen=True)
class Transition:
    """One move: x ↦ function(x) + v or, if not `additive`, function([x; v]), with v ~ `noise`."""

    function: Program | Flow
    noise: Noise
    additive: bool
    angles: tuple[int, ...]

    def __call__(self, points: Array, noise: Array) -> Array:
        if self.additive:
            moved = self.function(points)
            moved += noise
            return moved
        return self.function(np.vstack([points, noise]))

    def with_mean_noise(self, points: Array) -> Array:
        """Move each column of `points` as if the noise took its mean."""
        return self(points, self.noise.mean[:, None].repeat(points.shape[1], axis=1))

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        """Move each column of `points`, with noise of its own."""
        return in_blocks(lambda some: self(some, self.noise.sample(some.shape[1], rng)), points)

    def linearize(self, points: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The moved points, and their Jacobians (N, n, ·) in the state and in the noise."""
        size = len(points)
        if self.additive:
            moved, jacobians = self.function.linearize(points)
            return moved + noise, jacobians, np.eye(size)[None]
        moved, jacobians = self.function.linearize(np.vstack([points, noise]))
        return moved, jacobians[..., :size], jacobians[..., size:]

    def expand(self, around: Array, order: int) -> TaylorMap:
        """The Taylor map of `function`."""
        if isinstance(self.function, Program):
            return expand(self.function, around, order)
        return self.function.expand(around, order)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.function, Program) and self.function.affine is not None

    @property
    def has_density(self) -> bool:
        """Whether the noise is additive and of full rank, so that p(x' | x) can be evaluated."""
        return self.additive and self.noise.rank == self.noise.size


@dataclass(frozen=True)
class Discrete:
    """x' = move(x, t, dt) + noise, once per interval between distinct times.

    `noise` may be a function of (t, dt). With `additive=False` it is x' = move(x, t, dt, v), and
    one plain variance gives v a component for each state: write cov=[q] for a single one.
    """

    move: Callable[..., Any]
    noise: Any = None
    _: KW_ONLY
    additive: bool = True

    def __post_init__(self) -> None:
        check_signature(self.move, "move", "x", "t", "dt", *([] if self.additive else ["v"]))
        if callable(self.noise):
            check_signature(self.noise, "noise", "t", "dt")
        elif self.noise is not None:
            object.__setattr__(self, "noise", as_noise(self.noise, "the process noise"))

    @property
    def has_noise(self) -> bool:
        return callable(self.noise) or (self.noise is not None and self.noise.rank > 0)

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer
    ) -> tuple[Program, Noise]:
        size, dt = len(around), end - start
        given = self.noise(start, dt) if callable(self.noise) else self.noise
        noise = _no_noise(size) if given is None else as_noise(given, "the process noise")
        if self.additive:
            noise = sized(noise, size, "the process noise")
            program = tracer("move", lambda x: self.move(x, start, dt))
        else:
            noise = noise.repeated(size)
            typical = noise.mean + noise.gaussian.std
            program = tracer("move", lambda z: self.move(z[:size], start, dt, z[size:]), typical)
        return _one_item_a_state(program, size, "move"), noise


@dataclass(frozen=True)
class Continuous:
    """dx/dt = rate(x, t) + white noise of spectral density `diffusion`.

    `diffusion` takes the forms of a covariance. Over an interval it becomes one Gaussian,
    integrated along the linearised flow. `compiled=False` keeps heyoka out of it.

    An input in t that lasts under 2 % of an interval can be missed: put times, with NaN
    observations, at its edges.
    """

    rate: Callable[..., Any]
    diffusion: ArrayLike | None = None
    _: KW_ONLY
    compiled: bool = True
    _white_noise: Gaussian = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_signature(self.rate, "rate", "x", "t")
        white_noise = Gaussian(cov=0.0 if self.diffusion is None else self.diffusion)
        object.__setattr__(self, "_white_noise", white_noise)

    @property
    def additive(self) -> bool:
        return True

    @property
    def has_noise(self) -> bool:
        return self._white_noise.rank > 0

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer
    ) -> tuple[Flow, Noise]:
        size = len(around)
        flow = self._flow(start, end, size, tracer)
        if not self.has_noise:
            return flow, _no_noise(size)
        spread = flow.spread(around, sized(self._white_noise, size, "the diffusion").gaussian.cov)
        if not np.isfinite(spread).all():
            raise Breakdown("the dynamics cannot be integrated from the estimate")
        std = np.sqrt(abs(spread.diagonal()))
        units = np.where(std > 0, std, 1.0)
        values, vectors = np.linalg.eigh(spread / units / units[:, None])
        kept = values > 1e-11  # above the error of integration
        factor = std[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return flow, Gaussian.from_factor(np.zeros(size), factor)

    def backend(self, tracer: Tracer) -> str:
        rate = self._rate_of_state_and_time(len(tracer.probes))
        return "heyoka" if rate and self._compiles(rate, tracer) else "numpy"

    def _compiles(self, rate: Program, tracer: Tracer) -> bool:
        return self.compiled and can_compile(rate, abs(tracer.probes).max(axis=1))

    def _flow(self, start: float, end: float, size: int, tracer: Tracer) -> Flow:
        def rate_at(time: float) -> Program:
            return _one_item_a_state(tracer("rate", lambda x: self.rate(x, time)), size, "rate")

        initial, rate = rate_at(start), self._rate_of_state_and_time(size)
        if rate is not None and size not in rate.reads:
            plain = RungeKuttaFlow(lambda _: initial, start, end, end - start)
        else:
            plain = RungeKuttaFlow(rate_at, start, end, (end - start) / FORCED_STEPS)
        return CompiledFlow(rate, plain) if rate and self._compiles(rate, tracer) else plain

    def _rate_of_state_and_time(self, size: int) -> Program | None:
        """None if the rate needs the time as a plain number, say to look something up."""
        try:
            return trace(lambda z: self.rate(z[:size], z[size]), size + 1)
        except Exception:
            return None


def _no_noise(size: int) -> Gaussian:
    return Gaussian.from_factor(np.zeros(size), np.zeros((size, 0)))


def _one_item_a_state(program: Program, size: int, name: str) -> Program:
    if len(program.outputs) != size:
        raise ModelError(
            f"`{name}` returns {len(program.outputs)} items, but the prior has {size} states"
        )
    return program
