"""How the state moves."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array, as_floats
from spf.base.errors import ModelError
from spf.base.lazy import cached_property
from spf.distributions.gaussian import Gaussian
from spf.distributions.noise import as_noise, is_function, no_noise, sized
from spf.distributions.protocols import Noise, NoiseLike
from spf.integrators.affine import AffineFlow
from spf.integrators.flow import Flow
from spf.integrators.runge_kutta import RungeKuttaFlow
from spf.integrators.sde.increments import ConstantNoise, VaryingNoise, WhiteNoise, flattened
from spf.integrators.taylor import CompiledFlow, can_compile
from spf.integrators.timed import Timed
from spf.models.diffusion import Diffusion
from spf.models.signatures import check_noise_function, check_signature
from spf.models.transition import ExplicitTransition, SimulatedTransition, Transition
from spf.tracing.calls import Bound
from spf.tracing.monitor import Monitor
from spf.tracing.program import Program
from spf.tracing.tracer import Tracer, first_values, trace_with_time

_UNSEEDED = "move is not seeded"
_ADVICE = (
    ". For noise that depends on the state, use additive=False, and write it into move(x, t, dt, v)"
)


@dataclass(frozen=True)
class Discrete:
    """x' = move(x, t, dt) + noise, once per interval between distinct times.

    `noise` may be a function of (t, dt). With `additive=False` it is x' = move(x, t, dt, v), and
    one plain variance gives v a component for each state: write cov=[q] for a single one.
    """

    move: Callable[..., Any]
    noise: NoiseLike = None  # once checked, a `Noise`, a function of (t, dt) or None
    _: KW_ONLY
    additive: bool = True

    def __post_init__(self) -> None:
        check_signature(self.move, "move", "x", "t", "dt", *([] if self.additive else ["v"]))
        if is_function(self.noise):
            check_noise_function(self.noise, self.move, "t", "dt", advice=_ADVICE)
        elif self.noise is not None:
            object.__setattr__(self, "noise", as_noise(self.noise, "the process noise"))

    @property
    def has_noise(self) -> bool:
        """Whether the moves are random."""
        return callable(self.noise) or (self.noise is not None and self.noise.rank > 0)

    @property
    def may_have_density(self) -> bool:
        """Whether p(x' | x) can be evaluated, as far as can be told before a step."""
        return self.additive and self.has_noise and (callable(self.noise) or self.noise.has_density)

    def backend(self, tracer: Tracer) -> str:
        """What propagates the states: "heyoka" or "numpy"."""
        return "numpy"

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, angles: tuple[int, ...] = ()
    ) -> Transition:
        """The move from `start` to `end`."""
        size, dt = len(around), end - start
        noise = no_noise(size) if self.noise is None else self.noise
        if callable(noise):
            noise = tracer.noise("process noise", noise, partial(_process_noise, size), start, dt)
        if self.additive:
            noise = noise if noise.size == size else sized(noise, size, "the process noise")
            function = tracer.at("move", self.move, start, dt)
        else:
            noise = noise.repeated(size)
            typical = noise.mean + noise.gaussian.std
            function = tracer("move", Bound(self.move, (start, dt), states=size), typical)
        if function.size != size:
            _refuse_size(function.size, size, "move")
        return ExplicitTransition(function, noise, self.additive, angles)


@dataclass(frozen=True)
class Continuous:
    """dx/dt = rate(x, t) + white noise of spectral density `diffusion`, in Itô's sense.

    `diffusion` takes the forms of a covariance, or is a function of (x, t) that returns one.
    `compiled=False` keeps heyoka out of it.

    The integration stops wherever either function switches with t, however briefly. Such times are
    found from what the function does with t. List in `switches` those that it hides, as in another
    library, or an input that lasts under 2 % of an interval can be missed.
    """

    rate: Callable[..., Any]
    diffusion: ArrayLike | Callable[..., Any] | None = None
    _: KW_ONLY
    compiled: bool = True
    switches: Sequence[float] = ()
    _white_noise: Gaussian = field(init=False, repr=False)

    additive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_signature(self.rate, "rate", "x", "t")
        constant = 0.0 if self.diffusion is None or callable(self.diffusion) else self.diffusion
        object.__setattr__(self, "_white_noise", Gaussian(cov=constant))
        if callable(self.diffusion):
            check_signature(self.diffusion, "diffusion", "x", "t")
        switches = as_floats(self.switches, "`switches`").ravel()
        if np.asarray(self.switches).dtype.kind in "mM" or not np.isfinite(switches).all():
            raise ModelError("`switches` must list finite times, as plain numbers")
        object.__setattr__(self, "switches", tuple(np.unique(switches).tolist()))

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
        rate = trace_with_time(self.rate, len(tracer.probes))
        is_affine = rate is not None and rate.is_linear and rate.inputs - 1 not in rate.reads
        return "heyoka" if not is_affine and self._compiles(rate, tracer) else "numpy"

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, angles: tuple[int, ...] = ()
    ) -> Transition:
        """The move from `start` to `end`."""
        rate = self._timed("rate", self.rate, start, end, around, tracer)
        if rate.first.size != len(around):
            _refuse_size(rate.first.size, len(around), "rate")
        if not self.has_noise:
            flow = self._flow(rate, start, end, tracer)
            return ExplicitTransition(flow, no_noise(len(around)), True, angles)
        white = self._white(start, end, around, tracer)
        if white.knots:
            rate = rate.with_knots(start, end, rate.knots + white.knots)
        flow = self._flow(rate, start, end, tracer)
        diffusion = Diffusion(flow, white, around, angles)
        return (
            diffusion.linearized() if flow.is_linear and not callable(self.diffusion) else diffusion
        )

    def _timed(
        self, name: str, function: Any, start: float, end: float, around: Array, tracer: Tracer
    ) -> Timed:
        timed = Timed.of(name, function, start, tracer)
        declared = self.switches[bisect(self.switches, start) : bisect(self.switches, end)]
        if timed.is_constant and not declared:
            return timed
        found = timed.find_switches(function, start, end, around, tracer)
        return timed.with_knots(start, end, [*declared, *found])

    def _flow(self, rate: Timed, start: float, end: float, tracer: Tracer) -> Flow:
        if rate.is_constant and rate.first.is_linear:
            offset, matrices = rate.first.linearize(np.zeros((rate.first.size, 1)))
            return AffineFlow(rate, start, end, matrices[0], offset)
        plain = RungeKuttaFlow.of(rate, start, end)
        if rate.program is not None and self._compiles(rate.program, tracer):
            return CompiledFlow(rate.program, plain)
        return plain

    def _compiles(self, rate: Program | None, tracer: Tracer) -> bool:
        return (
            self.compiled and rate is not None and can_compile(rate, abs(tracer.probes).max(axis=1))
        )

    @cached_property
    def _density(self) -> Callable[..., Any]:
        return partial(flattened, self.diffusion)

    def _white(self, start: float, end: float, around: Array, tracer: Tracer) -> WhiteNoise:
        size = len(tracer.probes)
        if not callable(self.diffusion):
            return ConstantNoise(sized(self._white_noise, size, "the diffusion").gaussian.factor)
        density = self._timed("diffusion", self._density, start, end, around, tracer)
        if density.first.size not in (1, size, size * size):
            raise ModelError(
                f"`diffusion` returns {density.first.size} items, but must return one variance, "
                f"{size} of them, or a {size} × {size} matrix"
            )
        with tracer.checking("spectral density") as is_due:
            if is_due:
                _check_spectral_density(
                    density(start)(np.hstack([around[:, None], tracer.probes])), size
                )
        return VaryingNoise(density, size)


@dataclass(frozen=True)
class Simulator:
    """Dynamics that can only be drawn from: `move(x, t, dt, rng)` gives one draw of the next state.

    With `batched=True`, x is (n, N), a column a state, and so is the result. Take all randomness
    from `rng`, or a study will not repeat.
    """

    move: Callable[..., Any]
    _: KW_ONLY
    batched: bool = False

    additive: ClassVar[bool] = False
    has_noise: ClassVar[bool] = True
    may_have_density: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_signature(self.move, "move", "x", "t", "dt", "rng")

    def backend(self, tracer: Tracer) -> str:
        """What propagates the states: "heyoka" or "numpy"."""
        return "numpy"

    def between(
        self, start: float, end: float, around: Array, tracer: Tracer, angles: tuple[int, ...] = ()
    ) -> Transition:
        """The move from `start` to `end`."""
        move = Bound(self.move, (start, end - start))
        transition = SimulatedTransition(move, self.batched, tracer.notices, angles)
        monitor = tracer.monitor("move")
        with tracer.checking("move") as is_due, monitor.watching(self.move):
            if is_due:
                _check_draws(transition, np.hstack([around[:, None], tracer.probes]))
        if not monitor.has_memory or (monitor.may_draw and _UNSEEDED in tracer.notices.given):
            return transition
        return _MonitoredSimulation(move, self.batched, tracer.notices, angles, monitor)


@dataclass(frozen=True)
class _MonitoredSimulation(SimulatedTransition):
    """With a given generator, a draw must not depend on earlier calls."""

    monitor: Monitor

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        draw, first = super().sample, points[:, :1].copy()
        with self.monitor.watching(self.move.function):
            self.monitor.make(lambda: draw(first, np.random.default_rng(0)))
            return draw(points, rng)


def _check_draws(transition: SimulatedTransition, points: Array) -> None:
    """Show a bug as itself, and find randomness that is shared or comes from elsewhere."""
    move = replace(transition.move, after=(*transition.move.after, np.random.default_rng(0)))
    first_values("move", lambda x: move(x[:, None]) if transition.batched else move(x), points)
    first, again = (transition.sample(points, np.random.default_rng(0)) for _ in range(2))
    if not np.array_equal(first, again, equal_nan=True):
        transition.notices.warn(
            _UNSEEDED,
            "`move` takes random numbers from elsewhere than `rng`, so runs will not repeat.",
        )
    elif transition.batched:
        copies = points[:, :1].repeat(256, axis=1)
        drawn = np.array(
            [transition.sample(copies, np.random.default_rng(seed)) for seed in range(8)]
        )
        drawn -= drawn[:1, :, :1]
        # Means of independent columns would vary 256 times less than the columns do.
        if (drawn.mean(axis=2).var(axis=0) > drawn.var(axis=2).mean(axis=0) / 16).any():
            raise ModelError(
                "with batched=True, `move` gives all states some of the same random numbers: "
                "draw one for each column, as in rng.normal(size=x.shape)"
            )


def _check_spectral_density(values: Array, size: int) -> None:
    """It must be a covariance somewhere: a prior may reach past the edge of its domain."""
    for column in values.T:
        try:
            Gaussian(cov=column.reshape(size, size) if len(column) > size else column)
            return
        except ModelError as error:
            complaint = f"`diffusion` must return a spectral density, and {error}"
    raise ModelError(complaint)


def _process_noise(size: int, given: Any) -> Noise:
    return no_noise(size) if given is None else as_noise(given, "the process noise")


def _refuse_size(returned: int, size: int, name: str) -> NoReturn:
    raise ModelError(f"`{name}` returns {returned} items, but the prior has {size} states")
