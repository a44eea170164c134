"""Records one call of a function as a `Program`, and compares that with plain calls."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.timing import one_off
from spf.numerics.functions import ModelFunction
from spf.tracing.calls import OUT_OF_DOMAIN, BoundFunction, components
from spf.tracing.program import Program
from spf.tracing.symbols import Tape


class HiddenTraceError(Exception):
    """The trace did not raise, but is wrong: the function caught an error, or tested a type."""


def trace(function: Callable[[Any], Any], size: int, tape: Tape | None = None) -> Program:
    """Record `function` of a vector of `size` numbers, on a new tape unless one is given."""
    tape = tape or Tape(size)
    outputs = tuple(map(tape.slot, components(function(tape.symbols()))))
    if tape.refused:
        raise HiddenTraceError
    return Program.of(tape, outputs)


def trace_in_general(function: BoundFunction, size: int) -> Program | None:
    """Trace with the function's `numbers` as further symbols, after the `size` of the state.

    It returns None if the function needs them as numbers, say for a look-up.
    """
    end = size + len(function.after)

    def of_all(z: Any) -> Any:
        last = len(z) - sum(map(len, function.before))
        inputs = None if function.inputs is None else z[end:last]
        before = (z[last:],) if function.before else ()
        return replace(function, after=tuple(z[size:end]), inputs=inputs, before=before)(z[:size])

    try:
        program = trace(of_all, size + len(function.numbers))
        steps = program.structure.steps
    except Exception:
        return None
    # A comparison of the time alone is Python's bool, of which `~` gives −1 or −2.
    negated = [
        replace(program, outputs=slots) for _, step, slots in steps if step is np.logical_not
    ]
    return None if any(set(each.reads) <= set(range(size, end)) for each in negated) else program


@one_off()
@np.errstate(all="ignore")
def agrees(function: BoundFunction, program: ModelFunction, probes: Array) -> bool:
    """Tell whether a trace gives the values of plain calls at the probes."""
    try:
        plain = np.array([components(function(point.copy())) for point in probes.T], dtype=float).T
    except OUT_OF_DOMAIN:
        return False
    traced, finite = program(probes), np.isfinite(plain)
    rounding = 1e-9 * np.abs(plain, where=finite, out=np.zeros_like(plain)).max(axis=1)[:, None]
    rounding += 1e-13 * np.abs(probes).max()
    return plain.shape == traced.shape and bool((abs(plain - traced) <= rounding)[finite].all())
