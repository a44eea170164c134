"""How the state moves."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spf.arrays import Array
from spf.densities.gaussian import Gaussian
from spf.densities.noise import as_noise, sized
from spf.errors import Breakdown, ModelError
from spf.taylor.compiled import CompiledFlow, can_compile
from spf.taylor.flow import Flow
from spf.taylor.program import Program
from spf.taylor.runge_kutta import RungeKuttaFlow
from spf.taylor.tracing import Tracer, check_signature, trace
from spf.transition import Transition

FORCED_STEPS = 16  # at least, under a rate that reads the time, so that a pulse is not stepped over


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

    @property
    def may_have_density(self) -> bool:
        """As far as can be told before a step: the noise may change with the time."""
        return self.additive and self.has_noise and (callable(self.noise) or self.noise.has_density)

    def backend(self, tracer: Tracer) -> str:
        return "numpy"

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, angles: tuple[int, ...]
    ) -> Transition:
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
        return Transition(_one_item_a_state(program, size, "move"), noise, self.additive, angles)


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

    @property
    def may_have_density(self) -> bool:
        return self.has_noise

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, angles: tuple[int, ...]
    ) -> Transition:
        size = len(around)
        flow = self._flow(start, end, size, tracer)
        if not self.has_noise:
            return Transition(flow, _no_noise(size), True, angles)
        spread = flow.noise_covariance(
            around, sized(self._white_noise, size, "the diffusion").gaussian.cov
        )
        if not np.isfinite(spread).all():
            raise Breakdown("the dynamics cannot be integrated from the estimate")
        std = np.sqrt(abs(spread.diagonal()))
        units = np.where(std > 0, std, 1.0)
        values, vectors = np.linalg.eigh(spread / units / units[:, None])
        kept = values > 1e-11  # above the error of integration
        factor = std[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return Transition(flow, Gaussian.from_factor(np.zeros(size), factor), True, angles)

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
