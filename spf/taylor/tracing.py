"""Record a model function as a `Program`, and hold the record to plain calls."""

import inspect
import linecache
import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from spf.arrays import Array
from spf.clock import one_off
from spf.errors import ModelError
from spf.taylor.program import Program, interned
from spf.taylor.symbols import Symbol, Symbols, Tape

Function = Callable[[Any], Any]


def check_signature(function: Any, name: str, *parameters: str) -> None:
    try:
        inspect.signature(function).bind(*parameters)
    except TypeError as error:
        wanted = f"{name}({', '.join(parameters)})"
        raise ModelError(f"`{name}` must be a function {wanted}: {error}") from None
    except ValueError:
        pass  # a built-in, which does not tell


def trace(function: Function, size: int) -> Program:
    """Record `function` of a vector of `size` numbers.

    Callers trace anew at every step. That takes microseconds, and lets a model look things up by
    time, or depend on a variable that has changed, without ever meeting a stale record.
    """
    tape = Tape(size)
    x = np.empty(size, dtype=object)
    for slot in range(size):
        x[slot] = Symbol(tape, slot)
    outputs = tuple(map(tape.slot, components(function(x.view(Symbols)))))
    return interned(Program(size, tuple(tape.steps), tuple(tape.constants), outputs))


def components(result: Any) -> list[Any]:
    """The items that a model function returned, one a component."""
    if isinstance(result, (Symbol, float)):
        return [result]
    if isinstance(result, np.ndarray):
        if sum(length > 1 for length in result.shape) > 1:
            raise ModelError(f"a model function must return a vector, not shape {result.shape}")
        return list(result.flat)
    if isinstance(result, (tuple, list)):
        return [item for part in result for item in components(part)]
    if result is None:
        raise ModelError("a model function returned None: add a `return`")
    return [result]


class Tracer:
    """Traces one model's functions, and checks each at the `probes` (n, N) on use 1, 2, 4, 8..."""

    def __init__(self, probes: Array) -> None:
        self.probes = probes
        self.checked: dict[str, Program] = {}
        self._uses: Counter[str] = Counter()

    def __call__(self, name: str, function: Function, noise: Array | None = None) -> Program:
        """`noise` holds plausible values of any further inputs that follow the state."""
        probes = self.probes
        if noise is not None:
            probes = np.vstack([probes, np.repeat(noise[:, None], probes.shape[1], axis=1)])
        try:
            program = trace(function, len(probes))
        except ModelError:
            raise
        except Exception as error:
            failure = error
        else:
            self._uses[name] += 1
            if self._uses[name].bit_count() == 1:
                _compare(name, function, program, probes)
                self.checked.setdefault(name, program)
            return program
        function(probes[:, 0].copy())  # a plain bug shows here, with its own traceback
        raise ModelError(_cannot_trace(name, failure)) from failure


@one_off()
@np.errstate(all="ignore")
def _compare(name: str, function: Function, program: Program, probes: Array) -> None:
    plain = np.array([components(function(point.copy())) for point in probes.T], dtype=float).T
    traced = program(probes)
    finite = np.isfinite(plain)
    rounding = 1e-9 * np.abs(plain, where=finite, out=np.zeros_like(plain)).max(axis=1)[:, None]
    rounding += 1e-13 * np.abs(probes).max()
    if plain.shape != traced.shape or not (abs(plain - traced) <= rounding)[finite].all():
        raise ModelError(
            f"`{name}` gives other values on a batch than on single states. It must depend on its "
            "arguments alone: no random numbers, no memory of earlier calls, no tests of type."
        )


def _cannot_trace(name: str, error: BaseException) -> str:
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("numpy", "scipy", "spf")
    ]
    place = ""
    for file, line in frames[-1:]:
        place = f" in `{linecache.getline(file, line).strip()}` ({file}:{line})"
    # NumPy reports a refused float as "setting an array element with a sequence".
    reason = error.__cause__ if isinstance(error, ValueError) and error.__cause__ else error
    advice = "; build that array with np.stack, not np.array" if "ufunc" in str(reason) else ""
    return f"`{name}` cannot be batched{place}: {reason}{advice}"
