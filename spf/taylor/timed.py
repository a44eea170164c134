"""A function of the state and the time, such as a `rate`, at whichever time an integrator asks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from spf.lazy import cached_property
from spf.protocols import ModelFunction
from spf.taylor.calls import Bound
from spf.taylor.program import Program
from spf.taylor.symbols import record
from spf.taylor.tracing import Tracer, trace


@dataclass(frozen=True)
class Timed:
    """`program` has the time as its last input. Without one, `function` is traced for each time."""

    name: str
    first: ModelFunction  # at the start of the interval
    program: Program | None
    function: Bound | None = None
    tracer: Tracer | None = None

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], start: float, tracer: Tracer) -> "Timed":
        first = tracer.at(name, function, start)
        if first.is_recorded and (program := tracer.with_time(name, function)):
            return cls(name, first, program)
        return cls(name, first, None, Bound(function), tracer)

    def __call__(self, time: float) -> ModelFunction:
        if self.is_constant:
            return self.first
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

    def frozen(self) -> "Timed":
        if self.function is None:
            return self
        return replace(self, first=self.first.frozen(), function=self.function.frozen())
