"""Traces a model's function into a `Program` and checks that, or else makes it a `BlackBox`."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import ModelError
from spf.distributions.protocols import Noise
from spf.numerics.functions import ModelFunction
from spf.tracing.black_box import BlackBox
from spf.tracing.calls import (
    BoundFunction,
    Notices,
    call_one_at_a_time,
    first_valid_call,
    position_of_inputs,
)
from spf.tracing.checks.hidden_state import HiddenStateMonitor
from spf.tracing.checks.purity import TraceCache
from spf.tracing.composition import fixed
from spf.tracing.explanation import explanation
from spf.tracing.noise import are_alike, trace_noise
from spf.tracing.program import Program
from spf.tracing.symbols import Tape
from spf.tracing.trace import HiddenTraceError, agrees, trace, trace_in_general

MAX_CACHED = 1024  # traces of one function

F = TypeVar("F", bound=ModelFunction)


class FunctionInfo(NamedTuple):
    """The properties of a `ModelFunction` that filters ask for before they run."""

    size: int
    reads: list[int]
    no_taylor_map: str


class Tracer:
    """Turns the functions of one model into `ModelFunction`s, each known by a name such as "move".

    A pure function is traced once, with the times and the model's `inputs` as symbols. If it needs
    those as numbers, it is traced for each value, and any other function at every step. So a model
    may look things up by the time, or read a variable that has changed, and never meets a stale
    trace. On a function's 1st, 2nd, 4th, 8th... use, the trace is compared with plain calls at the
    `probes` (n, N), which are draws from the prior. `checked` describes each function as it was
    first met.
    """

    def __init__(self, probes: Array, inputs: int = 0) -> None:
        self.probes, self.inputs = probes, inputs
        self.checked: dict[str, FunctionInfo] = {}
        self.notices = Notices()
        self.siblings: list[Tracer] = []
        self._uses: Counter[str] = Counter()
        self._monitors: dict[str, HiddenStateMonitor] = {}
        self._caches: dict[str, TraceCache] = {}
        self._inherited: dict[str, tuple[TraceCache, FunctionInfo]] = {}
        self._positions: dict[int, tuple[int | None, Any]] = {}  # of u, by each function's id
        self.plans: dict[Any, Any] = {}  # what `spf.compiled` has made of the traces

    def __getstate__(self) -> dict[str, Any]:
        dropped = "_monitors", "_caches", "_inherited", "_positions", "plans"
        return vars(self) | {name: {} for name in dropped}

    def monitor(self, name: str) -> HiddenStateMonitor:
        return self._monitors.get(name) or self._monitors.setdefault(name, HiddenStateMonitor(name))

    def sibling(self) -> "Tracer":
        """A tracer for other functions of the same model, which have the same names as these."""
        other = Tracer(self.probes, self.inputs)
        other.notices = self.notices
        self.siblings.append(other)
        return other

    def inherit(self, other: "Tracer") -> None:
        """Reuse another model's traces for the functions that the two models have in common."""
        if other is not self and (len(other.probes), other.inputs) == (
            len(self.probes),
            self.inputs,
        ):
            for name in other._caches.keys() & other.checked.keys():
                self._inherited[name] = other._caches[name], other.checked[name]
            for own, theirs in zip(self.siblings, other.siblings, strict=False):
                own.inherit(theirs)

    def bind(
        self, function: Any, *after: Any, u: Array | None = None, **more: Any
    ) -> BoundFunction:
        """The function with these arguments after the state, and the inputs if it takes them."""
        if u is None or not self.inputs:
            return BoundFunction(function, after, **more)
        if id(function) not in self._positions:
            self._positions[id(function)] = position_of_inputs(function), function
        if (position := self._positions[id(function)][0]) is None:
            return BoundFunction(function, after, **more)
        return BoundFunction(function, after, position=position, inputs=u[: self.inputs], **more)

    def at(
        self,
        name: str,
        function: Any,
        *times: float,
        u: Array | None = None,
        noise: Noise | None = None,
    ) -> ModelFunction:
        """Return `function(x, *times)` as a function of x, or of [x; v] if it takes a `noise`."""
        key, entries = self._look_up(name, function, times, u)
        if noise is not None:
            key = key, noise.size
        if (found := entries.get(key)) is None:
            states = None if noise is None else len(self.probes)
            bound = self.bind(function, *times, u=u, states=states)
            typical = None if noise is None else noise.mean + noise.gaussian.std
            if self._caches[name].is_pure:
                found = self._from_general_trace(name, bound, typical, entries)
            found = found or self(name, bound, typical)
            if found.is_recorded:
                entries[key] = found
        return found

    def given(
        self, name: str, function: Any, value: Array, time: float, u: Array | None
    ) -> ModelFunction:
        """Return `function(value, x, time)` as a function of x."""
        cache, bound = self.cache(name, function), self.bind(function, time, u=u, before=(value,))
        found = cache.is_pure and self._from_general_trace(name, bound, None, cache.entries)
        return found or self(name, bound)

    def cache(self, name: str, function: Any) -> TraceCache:
        """The function's cache, which is a new one if the function has changed."""
        cache = self._caches.get(name)
        if cache is None or cache.function is not function or not cache.is_valid():
            cache = self._caches[name] = TraceCache(function)
            if name in self._inherited:
                other, info = self._inherited.pop(name)
                if cache.is_equivalent(other):
                    cache.entries = other.entries
                    self.checked.setdefault(name, info)
        return cache

    def cache_for(self, name: str, function: Any) -> dict[Any, Any]:
        """Return a dict whose items last for as long as the function is pure and unchanged."""
        return self._look_up(name, function, (), None)[1]

    def with_time(self, name: str, function: BoundFunction) -> Program | None:
        """Trace `function(x, t)` with the time as its last input, or return None if that fails."""
        entries, size = self.cache_for(name, function.function), len(self.probes)
        if (key := ("general", size)) not in entries:
            call, monitor = partial(trace_in_general, function, size), self.monitor(name)
            with monitor.watching(function.function):
                if program := call():
                    monitor.note(program, call)
            entries[key] = program
        program = entries[key]
        return program if function.inputs is None else program and fixed(program, function.inputs)

    def noise(
        self,
        name: str,
        function: Any,
        check: Callable[[Any], Noise],
        *times: float,
        u: Array | None = None,
    ) -> Noise:
        """Return `check(function(*times))`, the noise that a user's function gives for a step.

        A pure function that makes a Gaussian is traced too, and checked as any other trace is.
        """
        key, entries = self._look_up(name, function, times, u, 0)
        if key not in entries:
            monitor, bound = self.monitor(name), self.bind(function, *times, u=u)
            with self.checking(name) as is_due:
                traced = (general := entries.get("general")) and general.at(bound.numbers)
                if is_due or not traced:
                    with monitor.watching(function, is_due and key is None):
                        plain = monitor.make(lambda: check(bound.unbound(*times)), bound.arguments)
                    if (
                        key is not None
                        and "general" not in entries
                        and self._caches[name].is_valid()
                    ):
                        general = entries["general"] = trace_noise(bound)
                        traced = general and general.at(bound.numbers)
                    if traced and not are_alike(traced, plain):
                        traced = entries["general"] = None
                entries[key] = check(traced) if traced else plain
        return entries[key]

    def _look_up(
        self, name: str, function: Any, times: tuple[float, ...], u: Array | None, position: int = 1
    ) -> tuple[Any, dict[Any, Any]]:
        """Return the key for the times and inputs, and the cache's entries if it is pure.

        The first of the `times` stands at this `position` among the function's arguments.
        """
        if not (cache := self.cache(name, function)).is_pure:
            return None, {}
        if len(cache.entries) > MAX_CACHED:
            cache.entries.popitem()
        if u is not None and (bound := self.bind(function, *times, u=u)).inputs is not None:
            return bound.numbers, cache.entries
        key = times if cache.reads_argument[position] else times[1:]  # most ignore t
        return key, cache.entries

    def _from_general_trace(
        self, name: str, function: BoundFunction, noise: Array | None, entries: dict[Any, Any]
    ) -> Program | None:
        """The one trace for all times and inputs, at these. It is None if they must be numbers."""
        probes = self._probes_with(noise)
        if (key := ("general", len(probes), *map(len, function.before))) not in entries:
            entries[key] = trace_in_general(function, len(probes))
        if entries[key] is None:
            return None
        program = fixed(entries[key], function.numbers)
        with self.checking(name) as is_due:
            if is_due and not agrees(function, program, probes):
                entries[key], self._uses[name] = None, 0
                return None
        return self._described(name, program)

    def _probes_with(self, noise: Array | None) -> Array:
        if noise is None:
            return self.probes
        return np.vstack([self.probes, np.repeat(noise[:, None], self.probes.shape[1], axis=1)])

    def _described(self, name: str, function: F) -> F:
        if name not in self.checked:
            self.checked[name] = FunctionInfo(function.size, function.reads, function.no_taylor_map)
        return function

    def __call__(
        self, name: str, function: BoundFunction, noise: Array | None = None
    ) -> ModelFunction:
        """Trace `function`. `noise` holds typical values of any inputs that follow the state."""
        found: ModelFunction
        probes = self._probes_with(noise)
        tape, monitor = Tape(len(probes)), self.monitor(name)
        with self.checking(name) as is_due, monitor.watching(function.function):
            try:
                found = trace(function, len(probes), tape)
            except Exception as error:
                found = self._black_box(name, function, probes, is_due, error, tape.may_batch)
            else:
                monitor.note(found, partial(trace, function, len(probes)), function.arguments)
                has_failed_before = f"{name} is called" in self.notices.given
                if (is_due or has_failed_before) and not agrees(function, found, probes):
                    found = self._black_box(name, function, probes, True, HiddenTraceError(), True)
        return self._described(name, found)

    @contextmanager
    def checking(self, name: str) -> Iterator[bool]:
        """Count a use, and tell whether to check this one. After a failure the next is due too."""
        self._uses[name] += 1
        try:
            yield self._uses[name].bit_count() == 1
        except BaseException:
            self._uses[name] = 0
            raise

    def _black_box(
        self,
        name: str,
        function: BoundFunction,
        probes: Array,
        is_due: bool,
        failure: Exception,
        may_batch: bool,
    ) -> BlackBox:
        """Wrap a function whose trace ended in `failure`, and warn of that once."""
        try:
            point, values = first_valid_call(name, function, probes)
            size = len(values)
        except (ValueError, ArithmeticError, AssertionError) as error:
            # A function that worked before may have a domain that has moved away from the prior.
            if name not in self.checked or isinstance(error, ModelError):
                raise
            size, values = self.checked[name].size, None
        rows, spreads = tuple(range(size)), probes.std(axis=1)
        box = BlackBox(name, function, rows, size, spreads, None, may_batch, self.monitor(name))
        if values is not None:
            repeat = partial(call_one_at_a_time, name, function, point, size, None)
            box.monitor.note(values[:, None], repeat, function.arguments)
            if is_due:
                box.monitor.repeat_now()
        subject = f"{name} is called"
        if subject not in self.notices.given:
            is_batched = box.find_layout(probes, box.call_singly(probes)) is not None
            self.notices.warn(subject, explanation(name, failure, is_batched))
        return replace(box, notices=self.notices)
