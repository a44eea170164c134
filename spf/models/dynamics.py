"""The dynamics of one mode: a difference equation, a differential equation or a simulator."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import ModelError
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import as_noise, is_function, no_noise, sized
from spf.distributions.protocols import Noise, NoiseLike
from spf.geometry.space import Space
from spf.integrators.affine import AffineFlow
from spf.integrators.flow import Flow
from spf.integrators.runge_kutta import RungeKuttaFlow
from spf.integrators.sde.increments import ConstantNoise, VaryingNoise, WhiteNoise
from spf.integrators.taylor import CompiledFlow, can_compile
from spf.integrators.timed import TimedFunction
from spf.models.diffusion import Diffusion
from spf.models.signatures import check_noise_function, check_signature
from spf.models.transition import ExplicitTransition, SimulatedTransition, Transition
from spf.tracing.calls import first_valid_call, flattened
from spf.tracing.checks.hidden_state import HiddenStateMonitor
from spf.tracing.program import Program
from spf.tracing.tracer import Tracer

_NOT_SEEDED = "move is not seeded"
_ADVICE = (
    ". For noise that depends on the state, use additive=False, and write it into move(x, t, dt, v)"
)


@dataclass(frozen=True)
class Discrete:
    """Dynamics in discrete time, which move the state once between any two distinct times.

        x′ = move(x, t, dt) + v        or, with additive=False,        x′ = move(x, t, dt, v)

    The interval starts at t and lasts dt. The process noise v is drawn afresh for each interval.

    - `move`: a function that returns the n items of the next state, given the state x (n,).
    - `noise`: the distribution of v, or a function of (t, dt) that returns it, or None for no
      noise. It is used as given, and is not scaled by dt.
    - `additive`: whether v is added to the result of `move`. If not, `move` takes v, which may have
      any size. One plain variance then gives v a component for each state, so write
      `Gaussian(cov=[q])` for a single one.
    """

    move: Callable[..., Any]
    noise: NoiseLike = None  # once checked, a `Noise`, a function of (t, dt) or None
    _: KW_ONLY
    additive: bool = True

    def __post_init__(self) -> None:
        self._check_signatures(None)
        if is_function(self.noise):
            check_noise_function(self.noise, self.move, advice=_ADVICE)
        elif self.noise is not None:
            object.__setattr__(self, "noise", as_noise(self.noise, "the process noise"))

    def _check_signatures(self, inputs: bool | None) -> None:
        more = [] if self.additive else ["v"]
        check_signature(self.move, "move", "x", "t", "dt", *more, inputs=inputs)
        if is_function(self.noise):
            check_signature(self.noise, "noise", "t", "dt", inputs=inputs, advice=_ADVICE)

    @property
    def has_noise(self) -> bool:
        """Whether the moves are random."""
        return callable(self.noise) or (self.noise is not None and self.noise.rank > 0)

    @property
    def may_have_density(self) -> bool:
        """Whether p(x' | x) can be evaluated, as far as can be told before a step."""
        return self.additive and self.has_noise and (callable(self.noise) or self.noise.has_density)

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, space: Space, u: Array | None
    ) -> Transition:
        """The transition from `start` to `end`, for states near `around` (n,)."""
        size, dt = len(around), end - start
        noise = no_noise(size) if self.noise is None else self.noise
        if callable(noise):
            check = partial(_process_noise, size)
            noise = tracer.noise("process noise", noise, check, start, dt, u=u)
        if self.additive:
            noise = noise if noise.size == size else sized(noise, size, "the process noise")
            function = tracer.at("move", self.move, start, dt, u=u)
        else:
            noise = noise.repeated(size)
            function = tracer.at("move", self.move, start, dt, u=u, noise=noise)
        check_size("move", function.size, size)
        return ExplicitTransition(function, noise, self.additive, space)


@dataclass(frozen=True)
class Continuous:
    """Dynamics in continuous time: an ordinary or a stochastic differential equation.

        dx = rate(x, t) dt + dW        E[dW dWᵀ] = Q dt

    The equation is read in Itô's sense, and is integrated from each time to the next. The
    integration stops wherever `rate` or `diffusion` switches with t, however briefly. Such times
    are found from what the function does with t.

    - `rate`: a function that returns the n items of dx/dt, given the state x (n,) and the time. For
      a rotation, they are the angular velocity in the body frame.
    - `diffusion`: the spectral density Q, which is a variance per unit of time. It is one number, n
      numbers or an n × n matrix, or a function of (x, t) that returns one of those. With None there
      is no noise.
    - `compiled`: whether the equation may be compiled with heyoka, which is used on Linux.
    - `switches`: the times of switches that the functions hide, as inside another library. If they
      are not listed, an input that lasts under 2 % of an interval can be missed.
    """

    rate: Callable[..., Any]
    diffusion: ArrayLike | Callable[..., Any] | None = None
    _: KW_ONLY
    compiled: bool = True
    switches: Sequence[float] = ()
    _white_noise: Gaussian = field(init=False, repr=False)

    additive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_signatures(None)
        constant = 0.0 if self.diffusion is None or callable(self.diffusion) else self.diffusion
        object.__setattr__(self, "_white_noise", Gaussian(cov=constant))
        switches = as_floats(self.switches, "`switches`").ravel()
        if np.asarray(self.switches).dtype.kind in "mM" or not np.isfinite(switches).all():
            raise ModelError("`switches` must list finite times, as plain numbers")
        object.__setattr__(self, "switches", tuple(np.unique(switches).tolist()))

    def _check_signatures(self, inputs: bool | None) -> None:
        check_signature(self.rate, "rate", "x", "t", inputs=inputs)
        if callable(self.diffusion):
            check_signature(self.diffusion, "diffusion", "x", "t", inputs=inputs)

    @property
    def has_noise(self) -> bool:
        """Whether the moves are random."""
        return callable(self.diffusion) or self._white_noise.rank > 0

    @property
    def may_have_density(self) -> bool:
        """Whether p(x' | x) can be evaluated, as far as can be told before a step."""
        return self.has_noise

    def backend(self, tracer: Tracer) -> str:
        """What propagates the states: "heyoka" or "numpy"."""
        bound = tracer.bind(self.rate, 0.0, u=np.ones(tracer.inputs))
        rate = tracer.with_time("rate", bound)
        is_affine = rate is not None and rate.is_linear and rate.inputs - 1 not in rate.reads
        return "heyoka" if not is_affine and self._compiles(rate, tracer) else "numpy"

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, space: Space, u: Array | None
    ) -> Transition:
        """The transition from `start` to `end`, with its noise linearised from `around` (n,)."""
        rate = self._timed("rate", self.rate, start, end, around, tracer, u)
        check_size("rate", rate.first.size, len(around))
        if not self.has_noise:
            flow = self._flow(rate, start, end, tracer)
            return ExplicitTransition(flow, no_noise(len(around)), True, space)
        white = self._white_noise_over(start, end, around, tracer, u)
        if white.knots:
            rate = rate.with_knots(start, end, rate.knots + white.knots)
        flow = self._flow(rate, start, end, tracer)
        diffusion = Diffusion(flow, white, around, space)
        if flow.is_linear and not callable(self.diffusion):
            return diffusion.linearized()
        return diffusion

    def _timed(
        self,
        name: str,
        function: Any,
        start: float,
        end: float,
        around: Array,
        tracer: Tracer,
        u: Array | None,
    ) -> TimedFunction:
        """The traced function of (x, t), with the times at which it switches in this interval."""
        timed = TimedFunction.of(name, function, start, tracer, u)
        declared = self.switches[bisect(self.switches, start) : bisect(self.switches, end)]
        if timed.is_constant and not declared:
            return timed
        found = timed.find_switches(tracer.bind(function, u=u), start, end, around, tracer)
        return timed.with_knots(start, end, [*declared, *found])

    def _flow(self, rate: TimedFunction, start: float, end: float, tracer: Tracer) -> Flow:
        """The cheapest integrator that applies: a matrix exponential, heyoka or Runge-Kutta."""
        if rate.is_constant and rate.first.is_linear:
            offset, matrices = rate.first.linearize(np.zeros((rate.first.size, 1)))
            return AffineFlow(rate, start, end, matrices[0], offset)
        kind = CompiledFlow if self._compiles(rate.program, tracer) else RungeKuttaFlow
        return kind.of(rate, start, end)

    def _compiles(self, rate: Program | None, tracer: Tracer) -> bool:
        if not self.compiled or rate is None:
            return False
        return can_compile(rate, abs(tracer.probes).max(axis=1))

    @cached_property
    def _flat_diffusion(self) -> Callable[..., Any]:
        return flattened(self.diffusion)

    def _white_noise_over(
        self, start: float, end: float, around: Array, tracer: Tracer, u: Array | None
    ) -> WhiteNoise:
        size = len(tracer.probes)
        if not callable(self.diffusion):
            return ConstantNoise(sized(self._white_noise, size, "the diffusion").gaussian.factor)
        density = self._timed("diffusion", self._flat_diffusion, start, end, around, tracer, u)
        check_diffusion_size(density.first.size, size)
        with tracer.checking("spectral density") as is_due:
            if is_due:
                points = np.hstack([around[:, None], tracer.probes])
                _check_spectral_density(density(start)(points), size)
        return VaryingNoise(density, size)


@dataclass(frozen=True)
class Simulator:
    """Dynamics that can only be drawn from, with no equation or density.

        x′ ~ move(x, t, dt, rng)

    The interval starts at t and lasts dt. A filter that needs the dynamics' equations raises
    `NotApplicable`.

    - `move`: a function that returns one draw of the next state. It must take all its randomness
      from `rng`, a NumPy `Generator`, or a study will not repeat.
    - `batched`: whether `move` takes and returns N states at once, as the columns of an (n, N)
      array. That is much faster. Each column needs random numbers of its own.
    """

    move: Callable[..., Any]
    _: KW_ONLY
    batched: bool = False

    additive: ClassVar[bool] = False
    has_noise: ClassVar[bool] = True
    may_have_density: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check_signatures(None)

    def _check_signatures(self, inputs: bool | None) -> None:
        check_signature(self.move, "move", "x", "t", "dt", "rng", inputs=inputs)

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, space: Space, u: Array | None
    ) -> Transition:
        """The transition from `start` to `end`, for states near `around` (n,)."""
        move = tracer.bind(self.move, start, end - start, u=u)
        transition = SimulatedTransition(move, self.batched, tracer.notices, space)
        monitor = tracer.monitor("move")
        with tracer.checking("move") as is_due, monitor.watching(self.move):
            if is_due:
                _check_draws(transition, np.hstack([around[:, None], tracer.probes]))
        if not monitor.has_memory or (monitor.may_draw and _NOT_SEEDED in tracer.notices.given):
            return transition
        return _MonitoredSimulation(move, self.batched, tracer.notices, space, monitor)


@dataclass(frozen=True)
class _MonitoredSimulation(SimulatedTransition):
    """A simulator's transition that checks that `move` keeps no state between its calls."""

    monitor: HiddenStateMonitor

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        draw, first = super().sample, points[:, :1].copy()
        with self.monitor.watching(self.move.function):
            self.monitor.make(lambda: draw(first, np.random.default_rng(0)))
            return draw(points, rng)


def _check_draws(transition: SimulatedTransition, points: Array) -> None:
    """Try `move`, so that a bug raises its own error, and check where its randomness comes from."""
    move = replace(transition.move, after=(*transition.move.after, np.random.default_rng(0)))
    first_valid_call("move", lambda x: move(x[:, None]) if transition.batched else move(x), points)
    first, again = (transition.sample(points, np.random.default_rng(0)) for _ in range(2))
    if not np.array_equal(first, again, equal_nan=True):
        transition.notices.warn(
            _NOT_SEEDED,
            "`move` takes random numbers from elsewhere than `rng`, so runs will not repeat.",
        )
    elif transition.batched:
        copies = points[:, :1].repeat(256, axis=1)
        drawn = np.array([transition.sample(copies, np.random.default_rng(k)) for k in range(8)])
        drawn -= drawn[:1, :, :1]
        # Means of independent columns would vary 256 times less than the columns do.
        if (drawn.mean(axis=2).var(axis=0) > drawn.var(axis=2).mean(axis=0) / 16).any():
            raise ModelError(
                "with batched=True, `move` gives all states some of the same random numbers: "
                "draw one for each column, as in rng.normal(size=x.shape)"
            )


def _check_spectral_density(values: Array, size: int) -> None:
    """Refuse `values` of which no column is a covariance.

    One valid column is enough, as a prior may reach past the edge of the function's domain.
    """
    for column in values.T:
        try:
            Gaussian(cov=column.reshape(size, size) if len(column) > size else column)
            return
        except ModelError as error:
            message = f"`diffusion` must return a spectral density, and {error}"
    raise ModelError(message)


def _process_noise(size: int, given: Any) -> Noise:
    return no_noise(size) if given is None else as_noise(given, "the process noise")


def check_size(name: str, returned: int, size: int) -> None:
    if returned != size:
        raise ModelError(f"`{name}` returns {returned} items, but the prior has {size} states")


def check_diffusion_size(returned: int, size: int) -> None:
    if returned not in (1, size, size * size):
        raise ModelError(
            f"`diffusion` returns {returned} items, but must return one variance, {size} of them, "
            f"or a {size} × {size} matrix"
        )
