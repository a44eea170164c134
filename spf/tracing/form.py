"""A program without its constants. Whatever is worked out for one serves every value of them."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from spf.base.lazy import cached_property
from spf.base.timing import one_off
from spf.tracing.machine import Code, can_run
from spf.tracing.operations import Operation, Step, has_series, partials, product_where_zero_wins
from spf.tracing.symbols import Symbol, Tape, is_number, record

MOST_STEPS = 300_000  # of the derivatives
MOST_STEPS_OF_A_SERIES = 20_000  # past this, differential algebra is the quicker

Steps = Sequence[tuple[Operation, tuple[int, ...]]]
Gradient = dict[int, Any]  # by input, without its zeros


class Form:
    def __init__(self, inputs: int, steps: Steps, constants: int, outputs: Sequence[int]) -> None:
        self.inputs, self.constants, self.outputs = inputs, constants, outputs
        self.steps = _needed(inputs, steps, outputs)
        self.operations = {operation for _, operation, _ in self.steps}
        self._series: dict[tuple[tuple[int, ...], int], Code | None] = {}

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
    def values(self) -> Code | None:
        """The machine's code for the outputs, if it knows every operation."""
        if not can_run(self.operations):
            return None
        return Code.of(self.inputs, self.constants, self.steps, self.outputs, self.divisors)

    @cached_property
    @one_off()
    def jets(self) -> Code | None:
        """The same for each output followed by its gradient."""
        return self._derivatives([(), *((i,) for i in range(self.inputs))], MOST_STEPS)

    def series(self, variables: tuple[int, ...], order: int) -> Code | None:
        """The same, with each one's derivatives up to an order, as `Monomials` lists them."""
        if (variables, order) not in self._series:
            with one_off():
                words = [
                    w for k in range(order + 1) for w in combinations_with_replacement(variables, k)
                ]
                self._series[variables, order] = self._derivatives(words, MOST_STEPS_OF_A_SERIES)
        return self._series[variables, order]

    def _derivatives(self, words: list[tuple[int, ...]], most: int) -> Code | None:
        """Each word lists the inputs to differentiate by, and follows the word without its last."""
        if not can_run(self.operations):
            return None
        tape = Tape(self.inputs)
        tape.constants = [np.nan] * self.constants
        symbols = {slot: Symbol(tape, slot) for slot in range(-self.constants, self.inputs)}
        for slot, operation, slots in self.steps:
            symbols[slot] = record(operation, *(symbols[i] for i in slots))
        zero, found = tape.slot(0.0), {words[0]: [symbols[slot].slot for slot in self.outputs]}
        gradients: dict[int, Gradient] = {i: {i: 1.0} for word in words for i in word}
        for word in words[1:]:
            if not _differentiate(tape, found[word[:-1]], gradients, most):
                return None
            slopes = [gradients.get(slot, {}).get(word[-1]) for slot in found[word[:-1]]]
            found[word] = [zero if slope is None else tape.slot(slope) for slope in slopes]
        outputs = [slot for row in zip(*found.values(), strict=True) for slot in row]
        divisors = [symbols[slot].slot for slot in self.divisors]
        steps = _needed(self.inputs, tape.steps, outputs)
        return Code.of(
            self.inputs, self.constants, steps, outputs, divisors, tape.constants[self.constants :]
        )


form_of = lru_cache(maxsize=256)(Form)


def _needed(inputs: int, steps: Steps, outputs: Sequence[int]) -> list[Step]:
    needed, kept = set(outputs), []
    for slot, (operation, arguments) in reversed(list(enumerate(steps, inputs))):
        if slot in needed:
            needed.update(arguments)
            kept.append((slot, operation, arguments))
    return kept[::-1]


def _differentiate(tape: Tape, slots: list[int], gradients: dict[int, Gradient], most: int) -> bool:
    """Add the gradients of these slots, unless that takes the tape past `most` steps."""
    if all(slot < tape.inputs or slot in gradients for slot in slots):
        return True
    for slot, operation, arguments in _needed(tape.inputs, tape.steps, slots):
        if slot not in gradients:
            result, *symbols = (Symbol(tape, i) for i in (slot, *arguments))
            gradients[slot] = _chain_rule(
                operation, result, symbols, [gradients.get(i, {}) for i in arguments]
            )
        if len(tape.steps) > most:
            return False
    return True


def _chain_rule(
    operation: Operation, result: Symbol, arguments: list[Symbol], gradients: list[Gradient]
) -> Gradient:
    if operation is np.where:  # select, as the branch not taken may be NaN
        _, chosen, otherwise = gradients
        return {
            i: record(np.where, arguments[0], chosen.get(i, 0.0), otherwise.get(i, 0.0))
            for i in chosen | otherwise
        }
    total: Gradient = {}
    for slope, gradient in zip(partials(operation, result, arguments), gradients, strict=True):
        for i, inner in gradient.items() if not is_number(slope, 0.0) else ():
            term = (
                inner
                if is_number(slope, 1.0)
                else slope
                if is_number(inner, 1.0)
                else record(product_where_zero_wins, slope, inner)
            )
            total[i] = record(np.add, total[i], term) if i in total else term
    return total
