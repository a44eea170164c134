"""A function of the state and the time, such as a `rate`, at whichever time an integrator asks."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.integrators.switches.search import switches_of_function, switches_of_program
from spf.numerics.functions import ModelFunction
from spf.tracing.calls import BoundFunction
from spf.tracing.composition import fixed
from spf.tracing.program import Program
from spf.tracing.tracer import Tracer

MAX_CACHED = 256
UNEVEN_SHARE = 0.382  # of a piece, so that a pulse's rise and fall do not look alike


@dataclass(frozen=True)
class TimedFunction:
    """A function f(x, t). Calling it with a time gives the function of x at that time.

    `program` is its trace with the time as the last input. If there is none, `function` is traced
    anew for each time.

    The `knots` are the ends of the interval, and the times between them at which the dynamics
    switch. There are none if the dynamics ignore the time.
    """

    name: str
    first: ModelFunction  # the function at one time, which tells its size and its kind
    program: Program | None
    function: BoundFunction | None = None
    tracer: Tracer | None = None
    knots: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, name: str, function: Any, start: float, tracer: Tracer, u: Array | None = None
    ) -> "TimedFunction":
        bound = tracer.bind(function, start, u=u)
        cache = tracer.cache_for(name, function) if bound.inputs is None else {}
        if "timed" in cache:
            return cache["timed"]
        first = tracer.at(name, function, start, u=u)
        program = tracer.with_time(name, bound) if first.is_recorded else None
        if program is None:
            return cls(name, first, None, bound, tracer)
        timed = cls(name, first, program)
        if program.smooth:  # or else its kinks may be absent at some times, which `first` shows
            cache["timed"] = timed
        return timed

    def __call__(self, time: float) -> ModelFunction:
        if self.is_constant:
            return self.first
        if (found := self._traces.get(time)) is None:
            found = self._at(time)
            if found.is_recorded and len(self._traces) < MAX_CACHED:
                self._traces[time] = found
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traces"}

    @cached_property
    def _traces(self) -> dict[float, ModelFunction]:
        """The traces by their times. Steps share their ends, and intervals are crossed again."""
        return {}

    def _at(self, time: float) -> ModelFunction:
        if self.program is not None:
            return fixed(self.program, [time])
        assert self.tracer is not None and self.function is not None
        return self.tracer(self.name, replace(self.function, after=(time,)))

    @cached_property
    def is_constant(self) -> bool:
        """Whether the function is known to ignore the time."""
        return self.program is not None and self.program.inputs - 1 not in self.program.reads

    def with_knots(self, start: float, end: float, times: Iterable[float]) -> "TimedFunction":
        """Return a copy with knots at the ends, and at those `times` that lie clearly between."""
        knots = [start]
        for time in sorted(map(float, times)):
            if math.nextafter(knots[-1], end) < time < math.nextafter(end, start):
                knots.append(time)
        return replace(self, knots=(*knots, end))

    def pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """Cut a part of the interval at the knots, and return the start and end of each piece."""
        within = self.knots[bisect_right(self.knots, start) : bisect_left(self.knots, end)]
        return list(pairwise((start, *within, end)))

    def find_switches(
        self, function: BoundFunction, start: float, end: float, around: Array, tracer: Tracer
    ) -> list[float]:
        """Find when the `function` that this was made of switches, for states near `around`."""
        if self.program is not None and self.program.smooth:
            return switches_of_program(self.program, start, end)
        # A function that is not recorded may take other branches at other states.
        states = [around] if self.first.is_recorded else [around, *tracer.probes.T]
        with tracer.monitor(self.name).watching(function.function):
            plain = function.unbound
            times = [t for x in states for t in switches_of_function(plain, x, start, end)]
        knots = self.with_knots(start, end, times).knots
        if len(knots) == 2 or not self.first.is_recorded:
            return times
        # Neighbouring rows of a table are often equal, and then nothing switches between them.
        traces = (self(low + UNEVEN_SHARE * (high - low)) for low, high in pairwise(knots))
        return [t for t, (a, b) in zip(knots[1:], pairwise(traces), strict=False) if a != b]

    def frozen(self) -> "TimedFunction":
        if self.function is None:
            return self
        return replace(self, first=self.first.frozen(), function=self.function.frozen())
