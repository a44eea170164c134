"""Refuses a model function with hidden state: one whose value depends on its earlier calls.

A function is called several times a step, so one that takes its inputs from a queue would slip out
of step. One that only counts its calls, or fills a cache, does no harm. So a function is refused
only on evidence: two calls with the same arguments, between which nobody else changed anything,
give different values.
"""

import queue
import random
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import EPSILON
from spf.base.errors import ModelError
from spf.tracing.checks.dependencies import Dependencies
from spf.tracing.program import Program

MAX_REMEMBERED = 1024  # results, by their arguments

_QUEUES = (Iterator, queue.Queue, queue.SimpleQueue)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_RANDOM_NAMES = {"random", "rvs", "default_rng"}


class _Call(NamedTuple):
    result: Any
    repeat: Callable[[], Any]


class HiddenStateMonitor:
    """Repeats and compares the calls of one function, if it changes something that it can reach.

    Such a function is called again with the previous arguments, and then with the present ones. So
    every call lies between two that are compared, and no change of value goes unseen. The previous
    call is forgotten when someone else changes what the function reads, as by setting a control.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.may_draw = False  # whether it reaches a random generator, or names one
        self._dependencies: Dependencies | None = None
        self._previous: list[_Call] = []
        self._present: list[_Call] = []
        self._results: dict[Hashable, Any] = {}
        self._has_written = False  # whether a call has changed anything, as in filling a cache
        self._always_writes = False  # whether a repeated call may too, as in counting

    def __reduce__(self) -> tuple[Any, ...]:
        return HiddenStateMonitor, (self.name,)

    def note(self, result: Any, repeat: Callable[[], Any], arguments: Hashable = None) -> None:
        """Record a call that was made within `watching`: its result, and how to repeat it."""
        self._present.append(_Call(result, repeat))
        if arguments is not None and (self._has_written or not self._results):
            if arguments in self._results:
                self._require_same(self._results[arguments], result)
            elif len(self._results) < MAX_REMEMBERED:
                self._results[arguments] = result

    @contextmanager
    def watching(self, function: Any, is_due: bool = False) -> Iterator[None]:
        """Enclose calls of `function`, and check them at the end. `is_due` forces a repeat."""
        dependencies = self._dependencies
        if dependencies is None or not dependencies.are_unchanged():
            self._previous, dependencies = [], None
        if dependencies is None or dependencies.function is not function:
            dependencies = self._record_dependencies(function)
            self._results.clear()
        if not dependencies.is_complete:  # a change by someone else might go unseen
            self._previous, self._results = [], {}
        try:
            yield
        except Exception:  # a queue may have run dry
            self._check(dependencies, is_due=False)
            raise
        self._check(dependencies, is_due)

    def make(self, call: Callable[[], Any], arguments: Hashable = None) -> Any:
        """Make a call, and `note` it."""
        result = call()
        self.note(result, call, arguments)
        return result

    @property
    def has_memory(self) -> bool:
        """Whether the function's calls have changed something, or may have."""
        return self._has_written or self._always_writes

    def repeat_now(self) -> None:
        """Repeat the latest call, whether or not the function seems to change anything."""
        self._repeat(self._present[-1:])

    def _record_dependencies(self, function: Any) -> Dependencies:
        dependencies = self._dependencies = Dependencies(function, thorough=self.has_memory)
        objects = dependencies.objects.values()
        has_generator = any(isinstance(item, _GENERATORS) for item in objects)
        self.may_draw = has_generator or not _RANDOM_NAMES.isdisjoint(dependencies.names)
        if not self._always_writes and any(isinstance(item, _QUEUES) for item in objects):
            self._always_writes = True
            return self._record_dependencies(function)
        return dependencies

    def _check(self, dependencies: Dependencies, is_due: bool) -> None:
        """Repeat as many of the calls as the function's side effects so far call for."""
        previous, present, self._present = self._previous, self._present, []
        self._previous = present[-1:] or previous
        if not self._always_writes:
            if not dependencies.are_unchanged():
                self._has_written = True
                dependencies = self._record_dependencies(dependencies.function)
                self._repeat(present)
                self._always_writes |= not dependencies.are_unchanged()
            elif is_due or self.may_draw:
                self._repeat(present)
        if self._always_writes:
            self._repeat(previous + present)
            self._record_dependencies(dependencies.function)

    def _repeat(self, calls: list[_Call]) -> None:
        for call in calls:
            try:
                with np.errstate(all="ignore"):
                    again = call.repeat()
            except Exception as error:
                raise self._refusal(f"raises {error!r} when it is called again") from error
            self._require_same(call.result, again)

    def _require_same(self, first: Any, second: Any) -> None:
        (structure, numbers), (other_structure, others) = _summary(first), _summary(second)
        if structure != other_structure or not _agree(numbers, others):
            raise self._refusal("gives two values")

    def _refusal(self, symptom: str) -> ModelError:
        return ModelError(
            f"`{self.name}` {symptom} for the same state and time. It is called several times a "
            "step, so its value must not depend on earlier calls: no queue or iterator of inputs, "
            "no counter, no random numbers. Declare controls in Model(inputs=[...]), and take them "
            "as a parameter u. Dynamics that can only be drawn from are an spf.Simulator."
        )


def _agree(numbers: Any, others: Any) -> bool:
    """Compare up to rounding, which a solver that starts from its last result may change."""
    if np.array_equal(numbers, others):  # the usual case, and much the quicker test
        return True
    rounding = EPSILON * np.abs(numbers).max(where=np.isfinite(numbers), initial=0)
    return np.allclose(numbers, others, 1e-9, rounding, equal_nan=True)


def _summary(result: Any) -> tuple[Any, Any]:
    """Split an array, a noise or a program into a structure and numbers, for comparison."""
    if result is None:  # a trace that failed
        return None, []
    if isinstance(result, np.ndarray):
        return result.shape, result
    if isinstance(result, Program):
        steps = result.structure.steps
        slots = [*(slot for _, _, arguments in steps for slot in arguments), *result.outputs]
        inputs = [slot for slot in slots if 0 <= slot < result.inputs]
        constants = [result.constants[-1 - slot] for slot in slots if slot < 0]
        return ([operation for _, operation, _ in steps], inputs, len(constants)), constants
    return result.size, np.append(result.mean, result.cov)
