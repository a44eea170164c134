"""A function of the state and the time, such as a `rate`, at whichever time an integrator asks."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from spf.base.arrays import Array
from spf.base.lazy import cached_property
from spf.integrators import switches
from spf.numerics.functions import ModelFunction
from spf.tracing.calls import Bound
from spf.tracing.program import Program
from spf.tracing.symbols import record
from spf.tracing.tracer import Tracer, trace

MOST_RECORDS = 256
UNEVEN_SHARE = 0.382  # of a piece, so that a pulse's two slopes do not look alike


@dataclass(frozen=True)
class Timed:
    """`program` has the time as its last input. Without one, `function` is traced for each time.

    The `knots` are the ends of the interval, and the times between at which the dynamics switch.
    There are none if the dynamics ignore the time.
    """

    name: str
    first: ModelFunction  # at one time
    program: Program | None
    function: Bound | None = None
    tracer: Tracer | None = None
    knots: tuple[float, ...] = ()

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], start: float, tracer: Tracer) -> "Timed":
        kept = tracer.kept(name, function)
        if "timed" in kept:
            return kept["timed"]
        first = tracer.at(name, function, start)
        if not (first.is_recorded and (program := tracer.with_time(name, function))):
            return cls(name, first, None, Bound(function), tracer)
        timed = cls(name, first, program)
        if program.smooth:  # or else its kinks may be absent at some times, which `first` shows
            kept["timed"] = timed
        return timed

    def __call__(self, time: float) -> ModelFunction:
        if self.is_constant:
            return self.first
        if (found := self._records.get(time)) is None:
            found = self._at(time)
            if found.is_recorded and len(self._records) < MOST_RECORDS:
                self._records[time] = found
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_records"}

    @cached_property
    def _records(self) -> dict[float, ModelFunction]:
        """By their times, as steps share their ends, and an interval is often crossed again."""
        return {}

    def _at(self, time: float) -> ModelFunction:
        if (program := self.program) is not None:
            return trace(
                lambda x: program.replay([*x, time], lambda op, values: record(op, *values)),
                program.inputs - 1,
            )
        assert self.tracer is not None and self.function is not None
        return self.tracer(self.name, replace(self.function, after=(time,)))

    @cached_property
    def is_constant(self) -> bool:
        return self.program is not None and self.program.inputs - 1 not in self.program.reads

    def with_knots(self, start: float, end: float, times: Iterable[float]) -> "Timed":
        knots = [start]
        for time in sorted(map(float, times)):
            if math.nextafter(knots[-1], end) < time < math.nextafter(end, start):
                knots.append(time)
        return replace(self, knots=(*knots, end))

    def pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """A part of the interval, cut at the knots."""
        within = self.knots[bisect_right(self.knots, start) : bisect_left(self.knots, end)]
        return list(pairwise((start, *within, end)))

    def find_switches(
        self, function: Callable[..., Any], start: float, end: float, around: Array, tracer: Tracer
    ) -> list[float]:
        """Where the `function` that this was made of switches, for states near `around`."""
        if self.program is not None and self.program.smooth:
            return switches.of_program(self.program, start, end)
        # A function that is not recorded may take other branches at other states.
        states = [around] if self.first.is_recorded else [around, *tracer.probes.T]
        with tracer.monitor(self.name).watching(function):
            times = [t for x in states for t in switches.of_function(function, x, start, end)]
        knots = self.with_knots(start, end, times).knots
        if len(knots) == 2 or not self.first.is_recorded:
            return times
        # Neighbouring rows of a table are often equal, and then nothing switches between them.
        records = (self(low + UNEVEN_SHARE * (high - low)) for low, high in pairwise(knots))
        return [t for t, (a, b) in zip(knots[1:], pairwise(records), strict=False) if a != b]

    def frozen(self) -> "Timed":
        if self.function is None:
            return self
        return replace(self, first=self.first.frozen(), function=self.function.frozen())
