"""Record a model function as a `Program` and hold the record to plain calls, or else call it."""

import linecache
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import ModelError
from spf.base.lazy import cached_property
from spf.base.timing import one_off
from spf.distributions.protocols import Noise
from spf.numerics.functions import ModelFunction
from spf.tracing.black_box import BlackBox
from spf.tracing.callers import package_at
from spf.tracing.calls import OUT_OF_DOMAIN, Bound, Notices, components, one_at_a_time, real_numbers
from spf.tracing.monitor import Monitor
from spf.tracing.program import Program
from spf.tracing.purity import Memo
from spf.tracing.symbols import Symbol, Symbols, Tape

MOST_KEPT = 1024  # traces of one function
FURTHER = (1, -1, 10, -10, 100, -100)  # where else to look for a function's domain, in spreads


class Swallowed(Exception):
    """The function caught the error of a refused operation, so the record is of its handler."""


def trace(function: Callable[[Any], Any], size: int, tape: Tape | None = None) -> Program:
    """Record `function` of a vector of `size` numbers, on a new tape unless one is given."""
    tape = tape or Tape(size)
    x = np.empty(size, dtype=object)
    for slot in range(size):
        x[slot] = Symbol(tape, slot)
    outputs = tuple(map(tape.slot, components(function(x.view(Symbols)))))
    if tape.refused:
        raise Swallowed
    return Program(size, tuple(tape.steps), tuple(tape.constants), outputs)


class Facts(NamedTuple):
    size: int
    reads: list[int]
    no_taylor_map: str


class Tracer:
    """Traces one model's functions, and checks each at the `probes` (n, N) on use 1, 2, 4, 8...

    A function is traced anew at every step unless it is sealed. So a model may look things up by
    time, or read a variable that has changed, and never meets a stale record. `checked` tells of
    each function as it was first met.
    """

    def __init__(self, probes: Array) -> None:
        self.probes = probes
        self.checked: dict[str, Facts] = {}
        self._uses: Counter[str] = Counter()

    @cached_property
    def notices(self) -> Notices:
        return Notices()

    def __getstate__(self) -> dict[str, Any]:
        transient = "_memos", "_legacy", "_monitors"
        return {name: value for name, value in vars(self).items() if name not in transient}

    @cached_property
    def _monitors(self) -> dict[str, Monitor]:
        return {}

    def monitor(self, name: str) -> Monitor:
        return self._monitors.get(name) or self._monitors.setdefault(name, Monitor(name))

    @cached_property
    def _memos(self) -> dict[str, Memo]:
        return {}

    @cached_property
    def _legacy(self) -> dict[str, tuple[Memo, Facts]]:
        return {}

    def inherit(self, other: "Tracer") -> None:
        """Another model's traces will serve for the functions that the two have in common."""
        if other is not self and len(other.probes) == len(self.probes):
            names = other._memos.keys() & other.checked.keys()
            self._legacy.update({name: (other._memos[name], other.checked[name]) for name in names})

    def _recall(
        self, name: str, function: Any, arguments: tuple[float, ...], skipped: int = 1
    ) -> tuple[Any, dict[Any, Any]]:
        """A key, and a dict that holds what was kept under it if that is still right."""
        memo = self._memos.get(name)
        if memo is None or memo.function is not function or not memo.holds():
            memo = self._memos[name] = Memo(function)
            if (legacy := self._legacy.pop(name, None)) and memo.is_like(legacy[0]):
                memo.kept = legacy[0].kept
                self.checked.setdefault(name, legacy[1])
        if not memo.is_sealed:
            return None, {}
        if len(memo.kept) > MOST_KEPT:
            memo.kept.popitem()
        return arguments if memo.arguments[skipped] else arguments[1:], memo.kept  # most ignore t

    def at(self, name: str, function: Any, *times: float) -> ModelFunction:
        """`function(x, *times)`, as a function of x."""
        key, kept = self._recall(name, function, times)
        if (found := kept.get(key)) is None:
            found = self(name, Bound(function, times))
            if found.is_recorded:
                kept[key] = found
        return found

    def kept(self, name: str, function: Any) -> dict[Any, Any]:
        """A dict whose items last for as long as the function is sealed and unchanged."""
        return self._recall(name, function, ())[1]

    def with_time(self, name: str, function: Any) -> Program | None:
        """`function(x, t)`, as a function of x and then t, if it can be traced so."""
        kept = self.kept(name, function)
        if "with time" not in kept:
            call = partial(trace_with_time, function, len(self.probes))
            with (monitor := self.monitor(name)).watching(function):
                if program := call():
                    monitor.note(program, call)
            kept["with time"] = program
        return kept["with time"]

    def noise(
        self, name: str, function: Any, check: Callable[[Any], Noise], *times: float
    ) -> Noise:
        """`check(function(*times))`."""
        key, kept = self._recall(name, function, times, 0)
        if key not in kept:
            monitor = self.monitor(name)
            with self.checking(name) as is_due, monitor.watching(function, is_due and key is None):
                kept[key] = monitor.make(lambda: check(function(*times)), times)
        return kept[key]

    def __call__(self, name: str, function: Bound, noise: Array | None = None) -> ModelFunction:
        """`noise` holds plausible values of any further inputs that follow the state."""
        probes = self.probes
        if noise is not None:
            probes = np.vstack([probes, np.repeat(noise[:, None], probes.shape[1], axis=1)])
        found: ModelFunction
        tape, monitor = Tape(len(probes)), self.monitor(name)
        with self.checking(name) as is_due, monitor.watching(function.function):
            try:
                found = trace(function, len(probes), tape)
            except Exception as error:
                found = self._black_box(name, function, probes, is_due, error, tape.may_batch)
            else:
                monitor.note(found, partial(trace, function, len(probes)), function.arguments)
                has_misled = f"{name} is called" in self.notices.given
                if (is_due or has_misled) and not _agrees(function, found, probes):
                    found = self._black_box(name, function, probes, True, Swallowed(), True)
        if name not in self.checked:
            self.checked[name] = Facts(found.size, found.reads, found.no_taylor_map)
        return found

    def checking(self, name: str) -> "_Check":
        """Count a use, and tell whether to check this one. After a failure the next is due too."""
        return _Check(self._uses, name)

    def _black_box(
        self,
        name: str,
        function: Bound,
        probes: Array,
        is_due: bool,
        failure: Exception,
        may_batch: bool,
    ) -> BlackBox:
        try:
            point, values = first_values(name, function, probes)
            size = len(values)
        except (
            ValueError,
            ArithmeticError,
            AssertionError,
        ) as error:  # its domain may have left the prior behind
            if name not in self.checked or isinstance(error, ModelError):
                raise
            size, values = self.checked[name].size, None
        rows, spreads = tuple(range(size)), probes.std(axis=1)
        box = BlackBox(name, function, rows, size, spreads, None, may_batch, self.monitor(name))
        if values is not None:
            repeat = partial(one_at_a_time, name, function, point, size, None)
            box.monitor.note(values[:, None], repeat, function.arguments)
            if is_due:
                box.monitor.repeat_now()
        if (subject := f"{name} is called") not in self.notices.given:
            is_batched = box.layout(probes, box.singly(probes)) is not None
            self.notices.warn(subject, _explanation(name, failure, is_batched))
        return replace(box, notices=self.notices)


class _Check(NamedTuple):
    uses: Counter[str]
    name: str

    def __enter__(self) -> bool:
        self.uses[self.name] += 1
        return self.uses[self.name].bit_count() == 1

    def __exit__(self, failure: object, *_: object) -> None:
        if failure:
            self.uses[self.name] = 0


@np.errstate(all="ignore")
def first_values(name: str, function: Callable[[Array], Any], probes: Array) -> tuple[Array, Array]:
    """A probe (n, 1) in the function's domain, and its values. A plain bug shows as itself."""
    errors = []
    mean, spread = probes.mean(axis=1), probes.std(axis=1) + 1e-6
    for point in (*probes.T, *(mean + reach * spread for reach in FURTHER)):
        try:
            result = function(point.copy())
        except OUT_OF_DOMAIN as error:
            errors.append(error)
        else:
            return point[:, None], real_numbers(name, components(result))
    raise errors[0] from None


@one_off()
@np.errstate(all="ignore")
def _agrees(function: Bound, program: ModelFunction, probes: Array) -> bool:
    try:
        plain = np.array([components(function(point.copy())) for point in probes.T], dtype=float).T
    except OUT_OF_DOMAIN:
        return False
    traced, finite = program(probes), np.isfinite(plain)
    rounding = 1e-9 * np.abs(plain, where=finite, out=np.zeros_like(plain)).max(axis=1)[:, None]
    rounding += 1e-13 * np.abs(probes).max()
    return plain.shape == traced.shape and bool((abs(plain - traced) <= rounding)[finite].all())


def _explanation(name: str, failure: Exception, is_batched: bool) -> str:
    is_hidden = isinstance(failure, Swallowed)
    cause = ": it tests its argument's type, or catches errors" if is_hidden else _why(failure)
    if is_batched:
        effect = "It is called on whole batches, and its derivatives come from differences."
    else:
        effect = (
            "Until then it is called on one state at a time, which is slow, and its derivatives "
            "come from differences."
        )
    return f"`{name}` cannot be traced{cause}. {effect}"


def _why(error: BaseException) -> str:
    """The user's line that stopped the trace, the operation in it, and what to write instead."""
    place, library = "", ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        if (package := package_at(frame)) not in ("numpy", "scipy", "spf"):
            source = linecache.getline(code.co_filename, line).strip()
            place, library = f" at {code.co_filename}:{line}" + f", `{source}`" * bool(source), ""
        elif package == "scipy" and not library:
            owner = frame.f_locals.get("self")
            member = code.co_name if owner is None else f"{type(owner).__name__}.{code.co_name}"
            library = f"{module.partition('._')[0]}'s {member.removesuffix('.__call__')}"
    if library:
        return (
            f"{place}: {library} needs plain numbers. For speed, write the formula in NumPy "
            "(np.interp and scipy.special are traced), or at least so that x[0], x[1], ... may "
            "be arrays, as in table((x[0], x[1]))"
        )
    # NumPy reports a refused float as "setting an array element with a sequence".
    reason = error.__cause__ if isinstance(error, ValueError) and error.__cause__ else error
    if "ufunc" in str(reason):
        return f"{place}: {reason}; build that array with np.stack, not np.array"
    advice = "" if "; use " in str(reason) else "; use NumPy's elementwise functions for speed"
    return f"{place}: {reason}{advice}"


def trace_with_time(function: Callable[..., Any], size: int) -> Program | None:
    """None if the function needs the time as a plain number, say to look something up."""
    try:
        program = trace(lambda z: function(z[:size], z[size]), size + 1)
    except Exception:
        return None
    negated = [slots[0] for _, step, slots in program.form.steps if step is np.logical_not]
    # A comparison of the time alone is Python's bool, of which `~` gives −1 or −2.
    return None if any(replace(program, outputs=(s,)).reads == [size] for s in negated) else program
