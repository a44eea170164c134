"""The structure of a program, and its derivatives by forward-mode automatic differentiation."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from spf.base.lazy import cached_property
from spf.base.timing import one_off
from spf.numerics.taylor_map import multi_indices
from spf.tracing.interpreter import CompiledProgram, can_run
from spf.tracing.operations import Operation, Step, has_series, partials, zero_safe_product
from spf.tracing.symbols import Symbol, Tape, is_number, record

MAX_STEPS = 300_000  # of the Jacobian's program. Past this, NumPy differentiates
MAX_SERIES_STEPS = 20_000  # past this, differential algebra is the quicker

Steps = Sequence[tuple[Operation, tuple[int, ...]]]
Gradient = dict[int, Any]  # by input, without its zeros


class Structure:
    """A program without the values of its constants, and without the steps that no output needs.

    A model is traced again when the time or a parameter changes, but that usually changes only
    constants. So all that is costly to work out is kept here, and shared between those programs.
    """

    def __init__(self, inputs: int, steps: Steps, constants: int, outputs: Sequence[int]) -> None:
        self.inputs, self.constants, self.outputs = inputs, constants, outputs
        self.steps = _live_steps(inputs, steps, outputs)
        self.operations = {operation for _, operation, _ in self.steps}
        self._series: dict[tuple[tuple[int, ...], int], CompiledProgram | None] = {}

    @cached_property
    def reads(self) -> list[int]:
        used = {*self.outputs, *(i for _, _, arguments in self.steps for i in arguments)}
        return [i for i in range(self.inputs) if i in used]

    @cached_property
    def is_linear(self) -> bool:
        return all(
            operation in (np.add, np.subtract)
            or (operation is np.multiply and min(arguments) < 0)
            or (operation is np.divide and arguments[1] < 0)
            for _, operation, arguments in self.steps
        )

    @cached_property
    def without_series(self) -> list[str]:
        """The names of the operations whose Taylor series is not known."""
        lacking = [
            op for _, op, slots in self.steps if not has_series(op, [slot >= 0 for slot in slots])
        ]
        return sorted({operation.__name__ for operation in lacking})

    @cached_property
    def divisors(self) -> list[int]:
        """The slots that depend on the inputs, and are divided by or raised to a fixed power."""
        divisors = [
            slots[1] if operation is np.divide else slots[0]
            for _, operation, slots in self.steps
            if (operation is np.divide and slots[1] >= 0)
            or (operation is np.power and slots[1] < 0)
        ]
        return list(dict.fromkeys(divisors))

    @cached_property
    @one_off()
    def values(self) -> CompiledProgram | None:
        """The interpreter's code for the outputs, or None if it lacks one of the operations."""
        if not can_run(self.operations):
            return None
        return CompiledProgram(self.inputs, self.constants, self.steps, self.outputs, self.divisors)

    @cached_property
    @one_off()
    def jets(self) -> CompiledProgram | None:
        """The interpreter's code for each output followed by its gradient, or None."""
        return self._derivatives(multi_indices(range(self.inputs), 1), MAX_STEPS)

    def series(self, variables: tuple[int, ...], order: int) -> CompiledProgram | None:
        """Return the code for each output's derivatives up to an order, as in `Monomials`."""
        if (variables, order) not in self._series:
            with one_off():
                terms = multi_indices(variables, order)
                self._series[variables, order] = self._derivatives(terms, MAX_SERIES_STEPS)
        return self._series[variables, order]

    def _derivatives(self, terms: list[tuple[int, ...]], limit: int) -> CompiledProgram | None:
        """Compile the derivatives for these `multi_indices`, unless they take over `limit` steps.

        The chain rule is applied to symbols, so the derivatives become further steps on the same
        tape. Higher derivatives come from differentiating those steps in turn.
        """
        if not can_run(self.operations):
            return None
        tape = Tape(self.inputs)
        tape.constants = [np.nan] * self.constants
        symbols = {slot: Symbol(tape, slot) for slot in range(-self.constants, self.inputs)}
        for slot, operation, slots in self.steps:
            symbols[slot] = record(operation, *(symbols[i] for i in slots))
        zero, slots_of = tape.slot(0.0), {terms[0]: [symbols[slot].slot for slot in self.outputs]}
        gradients: dict[int, Gradient] = {i: {i: 1.0} for term in terms for i in term}
        for term in terms[1:]:
            if not _differentiate(tape, slots_of[term[:-1]], gradients, limit):
                return None
            entries = [gradients.get(slot, {}).get(term[-1]) for slot in slots_of[term[:-1]]]
            slots_of[term] = [zero if entry is None else tape.slot(entry) for entry in entries]
        outputs = [slot for row in zip(*slots_of.values(), strict=True) for slot in row]
        divisors = [symbols[slot].slot for slot in self.divisors]
        steps = _live_steps(self.inputs, tape.steps, outputs)
        extra = tape.constants[self.constants :]
        return CompiledProgram(self.inputs, self.constants, steps, outputs, divisors, extra)


structure_of = lru_cache(maxsize=256)(Structure)


def _live_steps(inputs: int, steps: Steps, outputs: Sequence[int]) -> list[Step]:
    """Return the steps that the outputs depend on, each with the slot that it fills."""
    needed, kept = set(outputs), []
    for slot, (operation, arguments) in reversed(list(enumerate(steps, inputs))):
        if slot in needed:
            needed.update(arguments)
            kept.append((slot, operation, arguments))
    return kept[::-1]


def _differentiate(
    tape: Tape, slots: list[int], gradients: dict[int, Gradient], limit: int
) -> bool:
    """Add these slots to `gradients`. Return False if that takes the tape past `limit` steps."""
    if all(slot < tape.inputs or slot in gradients for slot in slots):
        return True
    for slot, operation, arguments in _live_steps(tape.inputs, tape.steps, slots):
        if slot not in gradients:
            result, *symbols = (Symbol(tape, i) for i in (slot, *arguments))
            inner = [gradients.get(i, {}) for i in arguments]
            gradients[slot] = _chain_rule(operation, result, symbols, inner)
        if len(tape.steps) > limit:
            return False
    return True


def _chain_rule(
    operation: Operation, result: Symbol, arguments: list[Symbol], gradients: list[Gradient]
) -> Gradient:
    """Record ∇r = Σⱼ (∂r/∂aⱼ) ∇aⱼ for a result r with arguments aⱼ."""
    if operation is np.where:  # select, as the branch not taken may be NaN
        _, chosen, otherwise = gradients
        return {
            i: record(np.where, arguments[0], chosen.get(i, 0.0), otherwise.get(i, 0.0))
            for i in chosen | otherwise
        }
    total: Gradient = {}
    for outer, gradient in zip(partials(operation, result, arguments), gradients, strict=True):
        if not is_number(outer, 0.0):
            for i, inner in gradient.items():
                term = _times(outer, inner)
                total[i] = record(np.add, total[i], term) if i in total else term
    return total


def _times(a: Any, b: Any) -> Any:
    if is_number(a, 1.0):
        return b
    return a if is_number(b, 1.0) else record(zero_safe_product, a, b)
