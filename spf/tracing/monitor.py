"""Refuses a model function whose value depends on its own earlier calls.

A function is called several times a step, so one that draws on a queue would slip out of step. One
that only counts its calls, or fills a cache, is sound. What tells them apart is the evidence: two
calls with the same arguments, between which nobody else changed anything, give different values.
"""

import queue
import random
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import ROUNDING
from spf.base.errors import ModelError
from spf.tracing.program import Program
from spf.tracing.reach import Reach

MOST_REMEMBERED = 1024  # results, by their arguments

_QUEUES = (Iterator, queue.Queue, queue.SimpleQueue)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_DRAWS = {"random", "rvs", "default_rng"}


class Call(NamedTuple):
    result: Any
    repeat: Callable[[], Any]


class Monitor:
    """Repeats the calls of one function, if it changes something that it can reach.

    Such a function is called with the previous arguments and then with the present ones again. So
    every call lies between two that are compared, and no change of value goes unseen. The previous
    call is forgotten when someone else changes what the function reaches, as by setting a control.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.may_draw = False  # whether it reaches a random generator, or names one
        self._reach: Reach | None = None
        self._previous: list[Call] = []
        self._present: list[Call] = []
        self._results: dict[Hashable, Any] = {}
        self._writes = False  # whether a call has changed anything, as in filling a cache
        self._advances = False  # whether a repeated call may too, as in counting

    def __reduce__(self) -> tuple[Any, ...]:
        return Monitor, (self.name,)

    def note(self, result: Any, repeat: Callable[[], Any], arguments: Hashable = None) -> None:
        """Tell of a call within `watching`: its result, and how to make it again."""
        self._present.append(Call(result, repeat))
        if arguments is not None and (self._writes or not self._results):
            if arguments in self._results:
                self._require_same(self._results[arguments], result)
            elif len(self._results) < MOST_REMEMBERED:
                self._results[arguments] = result

    @contextmanager
    def watching(self, function: Any, is_due: bool = False) -> Iterator[None]:
        """Put this around all calls of `function`. If `is_due`, they are repeated in any case."""
        reach = self._reach
        if reach is None or not reach.holds():
            self._previous, reach = [], None
        if reach is None or reach.function is not function:
            reach = self._look(function)
            self._results.clear()
        if not reach.is_whole:  # a change by someone else might go unseen
            self._previous, self._results = [], {}
        try:
            yield
        except Exception:  # a queue may have run dry
            self._check(reach, is_due=False)
            raise
        self._check(reach, is_due)

    def make(self, call: Callable[[], Any], arguments: Hashable = None) -> Any:
        """Make a call, and `note` it."""
        self.note(result := call(), call, arguments)
        return result

    @property
    def has_memory(self) -> bool:
        """Whether its calls have changed something, or may have."""
        return self._writes or self._advances

    def repeat_now(self) -> None:
        """Repeat the latest call, whether or not the function seems to change anything."""
        self._repeat(self._present[-1:])

    def _look(self, function: Any) -> Reach:
        reach = self._reach = Reach(function, thorough=self.has_memory)
        self.may_draw = not _DRAWS.isdisjoint(reach.names) or any(
            isinstance(thing, _GENERATORS) for thing in reach.things.values()
        )
        if not self._advances and any(isinstance(t, _QUEUES) for t in reach.things.values()):
            self._advances = True
            return self._look(function)
        return reach

    def _check(self, reach: Reach, is_due: bool) -> None:
        previous, present, self._present = self._previous, self._present, []
        self._previous = present[-1:] or previous
        if not self._advances:
            if not reach.holds():
                self._writes = True
                reach = self._look(reach.function)
                self._repeat(present)
                self._advances |= not reach.holds()
            elif is_due or self.may_draw:
                self._repeat(present)
        if self._advances:
            self._repeat(previous + present)
            self._look(reach.function)

    def _repeat(self, calls: list[Call]) -> None:
        for call in calls:
            try:
                with np.errstate(all="ignore"):
                    again = call.repeat()
            except Exception as error:
                raise self._refusal(f"raises {error!r} when it is called again") from error
            self._require_same(call.result, again)

    def _require_same(self, first: Any, second: Any) -> None:
        (form, numbers), (other_form, others) = _summary(first), _summary(second)
        if form != other_form or not (np.array_equal(numbers, others) or _agree(numbers, others)):
            raise self._refusal("gives two values")

    def _refusal(self, symptom: str) -> ModelError:
        return ModelError(
            f"`{self.name}` {symptom} for the same state and time. It is called several times a "
            "step, so its value must not depend on earlier calls: no queue or iterator of inputs, "
            "no counter, no random numbers. Look an input up by the time, as in controls[int(t)], "
            "or set a variable between calls of `step`. Dynamics that can only be drawn from are "
            "an spf.Simulator."
        )


def _agree(numbers: Any, others: Any) -> bool:
    """Up to rounding, as from a solver that starts at its last result."""
    rounding = ROUNDING * np.abs(numbers).max(where=np.isfinite(numbers), initial=0)
    return np.allclose(numbers, others, 1e-9, rounding, equal_nan=True)


def _summary(result: Any) -> tuple[Any, Any]:
    """The form and the numbers of an array, a noise, or the part of a program that is needed."""
    if result is None:  # a trace that failed
        return None, []
    if isinstance(result, np.ndarray):
        return result.shape, result
    if isinstance(result, Program):
        steps = result.form.steps
        slots = [*(slot for _, _, arguments in steps for slot in arguments), *result.outputs]
        inputs = [slot for slot in slots if 0 <= slot < result.inputs]
        constants = [result.constants[-1 - slot] for slot in slots if slot < 0]
        return ([operation for _, operation, _ in steps], inputs, len(constants)), constants
    return result.size, np.append(result.mean, result.cov)
