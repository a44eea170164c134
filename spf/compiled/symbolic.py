"""Asks a model for a step's transition and measurement, with symbols for the step's numbers.

The model's own code does the work. Only its tracer is replaced, by one that leaves symbols in the
constants of each program.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spf.base.arrays import Array, present
from spf.compiled.equations import NotCompiled
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.integrators.affine import AffineFlow
from spf.models.dynamics import Continuous, Discrete
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import ExplicitTransition
from spf.numerics.functions import ModelFunction
from spf.tracing.checks.purity import TraceCache
from spf.tracing.composition import fixed
from spf.tracing.program import Program
from spf.tracing.symbols import Tape

START, END, DURATION, FIRST_INPUT = range(4)  # a step's numbers, which the observation follows


class SymbolicStep:
    """Stands for the step with these `numbers`, and for all that agree with it in the `columns`.

    Those are the numbers that some function has needed as plain ones, say for an `if`. The `tape`
    has an input for each number and then, if there are rotations, for the centres of two charts.
    `caches` collects what tells whether the functions have changed.
    """

    def __init__(self, model: Model, numbers: Array, caches: set[TraceCache]) -> None:
        self.model, self.numbers, self.caches = model, numbers, caches
        self.tape = Tape(len(numbers) + 2 * model.size * bool(model.rotations))
        self.symbols = self.tape.symbols()
        self.source, self.target = np.asarray(self.symbols[len(numbers) :]).reshape(2, -1)
        self.columns: set[int] = set()
        self._inputs = slice(FIRST_INPUT, FIRST_INPUT + len(model.inputs))
        self._times: tuple[int, ...] = ()  # the columns that the functions are given

    def transition(self) -> Any:
        if isinstance(dynamics := self.model.dynamics, Continuous):
            return self._linear_flow(dynamics)
        if not isinstance(dynamics, Discrete):
            raise NotCompiled("a Simulator is called in Python")
        stand_in: Any = copy.copy(self.model)
        stand_in.tracer, self._times = self, (START, DURATION)
        start, end = self.symbols[START], self.symbols[END]
        return stand_in._between(start, end, self.model.prior.mean, self._u(self.symbols))

    def measurement(self) -> Measurement:
        observation, self._times = slice(self._inputs.stop, len(self.numbers)), (END,)
        value = np.array(self.symbols[observation])
        value[np.isnan(self.numbers[observation])] = np.nan
        tracer: Any = self
        return self.model.sensors.measurement(
            value, self.symbols[END], tracer, self._u(self.symbols)
        )

    # What follows are the methods of a `Tracer`.

    def at(
        self, name: str, function: Any, *times: Any, u: Any = None, noise: Noise | None = None
    ) -> ModelFunction:
        tracer, cache = self.model.tracer, self._cache(name, function)
        typical = noise and Gaussian.standard(noise.size)
        now = tracer.at(name, function, *self._now, u=self._u(self.numbers), noise=typical)
        general = cache.entries.get(("general", self.model.size + (noise.size if noise else 0)))
        if general is not None:
            return fixed(general, tracer.bind(function, *times, u=u).numbers)
        if type(now) is not Program:
            raise NotCompiled(f"`{name}` cannot be traced")
        self._needs_numbers(cache, position=1)
        return now

    def given(self, name: str, function: Any, value: Array, time: Any, u: Any) -> ModelFunction:
        tracer, cache = self.model.tracer, self._cache(name, function)
        if len(present(value)) < len(value):
            raise NotCompiled(f"`{name}` is given observations that are missing in part")
        now = self.numbers[[symbol.slot for symbol in value]]
        tracer.given(name, function, now, self.numbers[END], self._u(self.numbers))
        if (general := cache.entries.get(("general", self.model.size, len(value)))) is None:
            raise NotCompiled(f"`{name}` cannot be traced with y, t and u as symbols")
        return fixed(general, tracer.bind(function, time, u=u, before=(value,)).numbers)

    def noise(
        self, name: str, function: Any, check: Callable[[Any], Noise], *times: Any, u: Any = None
    ) -> Noise:
        tracer, cache = self.model.tracer, self._cache(name, function)
        plain = tracer.bind(function, *self._now, u=self._u(self.numbers))
        now = tracer.noise(name, function, check, *self._now, u=plain.inputs)
        general = cache.entries.get("general")
        # Only a diagonal noise of symbols can lose the components that are missing.
        if general and general.at(plain.numbers) and (general.is_diagonal or len(times) > 1):
            return general.on_symbols(tracer.bind(function, *times, u=u).numbers)
        self._needs_numbers(cache, position=0)
        return now

    def _linear_flow(self, dynamics: Continuous) -> ExplicitTransition:
        """The flow of a linear equation with constant coefficients, which the duration decides."""
        model = self.model
        self._cache("rate", dynamics.rate)
        bound = model.tracer.bind(dynamics.rate, 0.0, u=self._u(self.numbers))
        is_plain = not (model.rotations or dynamics.switches or callable(dynamics.diffusion))
        rate = is_plain and bound.inputs is None and model.tracer.with_time("rate", bound)
        if not (rate and rate.is_linear and model.size not in rate.reads):
            raise NotCompiled("the dynamics need an integrator")
        move = model.transition(
            self.numbers[START], self.numbers[END], model.prior.mean, self._u(self.numbers)
        )
        if not (type(move) is ExplicitTransition and type(move.function) is AffineFlow):
            raise NotCompiled("the dynamics need an integrator")
        self.columns.add(DURATION)
        return replace(move, function=move.function.as_program())

    def _cache(self, name: str, function: Any) -> TraceCache:
        self.caches.add(cache := self.model.tracer.cache(name, function))
        if not cache.is_pure:
            raise NotCompiled(
                f"`{name}` reads something that may change unseen, such as an object's attribute, "
                "another module or a large table, so it is traced at every step"
            )
        return cache

    def _needs_numbers(self, cache: TraceCache, position: int) -> None:
        """Note the columns that a function reads, whose time is its argument at this `position`."""
        if self.model.tracer.bind(cache.function, u=self._u(self.numbers)).inputs is not None:
            self.columns |= {*self._times, *range(self._inputs.start, self._inputs.stop)}
        self.columns |= {*self._times[not cache.reads_argument[position] :]}

    @property
    def _now(self) -> list[float]:
        return self.numbers[list(self._times)].tolist()

    def _u(self, numbers: Array) -> Array | None:
        return numbers[self._inputs].copy() if self.model.inputs else None
