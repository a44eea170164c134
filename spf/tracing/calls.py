"""Calls a user's function on plain numbers, and turns what it returns into arrays."""

import pickle
import sys
import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from inspect import Parameter
from typing import Any

import numpy as np

from spf.base.annotations import signature_of
from spf.base.arrays import Array, as_floats
from spf.base.errors import FilterWarning, ModelError
from spf.tracing.snapshot import snapshot
from spf.tracing.symbols import Symbol

# What `math`, a table or a simulator raises where NumPy would return NaN.
OUT_OF_DOMAIN = (ValueError, ArithmeticError, IndexError, AssertionError)
SEARCH_OFFSETS = (1, -1, 10, -10, 100, -100)  # in the probes' spreads, to look for a domain


def position_of_inputs(function: Any) -> int | None:
    """Where a function's parameter named u stands among the others, or None if it has none."""
    try:
        parameters = signature_of(function).parameters
    except (TypeError, ValueError):  # no function, or a built-in that does not tell
        return None
    if "u" not in parameters:
        return None
    is_keyword = parameters["u"].kind is Parameter.KEYWORD_ONLY
    return sys.maxsize if is_keyword else list(parameters).index("u")


def call_with_inputs(function: Any, position: int | None, u: Any, *arguments: Any) -> Any:
    """Call the function, with any inputs `u` at their `position` if it has one."""
    if u is None or position is None:
        return function(*arguments)
    u = copy(u)  # the function may change it in place, as in `u -= bias`
    if position > len(arguments):
        return function(*arguments, u=u)
    return function(*arguments[:position], u, *arguments[position:])


@dataclass(frozen=True)
class BoundFunction:
    """`function(*before, x, *after)`, as a function of x alone.

    If `states` is set, the input holds that many states and then a noise, which becomes the
    function's last argument. The model's `inputs`, if it takes any, go in at their `position`.
    """

    function: Callable[..., Any]
    after: tuple[Any, ...] = ()
    before: tuple[Any, ...] = ()
    states: int | None = None
    position: int | None = None
    inputs: Any = None

    def __call__(self, x: Any) -> Any:
        if self.states is None:
            arguments = *self.before, x, *self.after
        else:
            arguments = *self.before, x[: self.states], *self.after, x[self.states :]
        return call_with_inputs(self.function, self.position, self.inputs, *arguments)

    @property
    def unbound(self) -> Callable[..., Any]:
        """The function of all its arguments but the inputs."""
        if self.inputs is None:
            return self.function
        return partial(call_with_inputs, self.function, self.position, self.inputs)

    @property
    def numbers(self) -> tuple[float, ...]:
        """The times, the inputs, and last any measurement that goes `before` the state."""
        numbers = self.after if self.inputs is None else (*self.after, *self.inputs.tolist())
        return (*numbers, *self.before[0].tolist()) if self.before else numbers

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The fixed arguments, in a hashable form."""
        return (np.array(self.numbers).tobytes(),) if self.before else self.numbers

    def frozen(self) -> "BoundFunction":
        return replace(self, function=snapshot(self.function))

    def __reduce__(self) -> tuple[Any, ...]:
        """Use cloudpickle, since plain pickle would refuse a lambda."""
        import cloudpickle

        return _unpickle, (cloudpickle.dumps(tuple(vars(self).values())),)


def _unpickle(fields: bytes) -> BoundFunction:
    return BoundFunction(*pickle.loads(fields))


class Notices:
    """Gives each of a model's warnings once. `given` maps their subjects to their messages."""

    def __init__(self) -> None:
        self.given: dict[str, str] = {}

    def warn(self, subject: str, message: str) -> None:
        if subject not in self.given:
            self.given[subject] = message
            warnings.warn(message, FilterWarning, stacklevel=2)

    def forget_errors(self) -> None:
        """Forget the warnings that a function raised, so that the next run gets its own."""
        for subject in [subject for subject in self.given if subject.endswith(" raised")]:
            del self.given[subject]

    def out_of_domain(self, name: str, error: Exception, state: Array) -> None:
        if not isinstance(error, ZeroDivisionError):  # the function may have a limit there
            self.warn(
                f"{name} raised",
                f"`{name}` raised {error!r} at the state {state.tolist()}. "
                "States at which it does so count as impossible.",
            )


def components(result: Any) -> list[Any]:
    """Flatten what a model function returned for one state into a list of its components."""
    if isinstance(result, (Symbol, float)):
        return [result]
    if isinstance(result, (tuple, list)):
        return [item for part in result for item in components(part)]
    if result is None:
        raise ModelError("a model function returned None: add a `return`")
    if not hasattr(result, "__array__"):
        return [result]
    result = np.asanyarray(result)
    if sum(length > 1 for length in result.shape) > 1:
        raise ModelError(f"a model function must return a vector, not shape {result.shape}")
    return list(result.flat)


def components_of_batch(result: Any, count: int, constants: bool = True) -> Array:
    """Turn what a function returned for `count` states at once into an array (m, count).

    A single number is broadcast only if `constants` are trusted, as it may be a sum over the batch.
    """
    if isinstance(result, (tuple, list)):
        return np.vstack([components_of_batch(part, count, constants) for part in result])
    values = as_floats(result, "what a model function returns")
    if values.size == 1 and constants:
        return np.full((1, count), values.item())
    if count not in values.shape[:1] + values.shape[-1:]:
        raise ModelError(f"a function of {count} states at once returned shape {values.shape}")
    return (values if values.shape[-1] == count else values.T).reshape(-1, count)


def call_one_at_a_time(
    name: str, function: Callable[[Array], Any], points: Array, size: int, notices: Notices | None
) -> Array:
    """Call `function` on each column, and return an array (size, N).

    It holds NaN at the points that are not finite, or are outside the function's domain.
    """
    undefined = [np.nan] * size
    rows: list[list[Any]] = []
    finite: Any = np.isfinite(points).all(axis=0)
    for point, is_finite in zip(points.T.copy(), finite, strict=True):
        try:
            result = function(point) if is_finite else undefined
        except OUT_OF_DOMAIN as error:
            result = undefined
            if notices:
                notices.out_of_domain(name, error, points[:, len(rows)])
        rows.append(components(result))
        if len(rows[-1]) != size:
            raise ModelError(f"`{name}` must return {size} items, but returns {len(rows[-1])}")
    return real_numbers(name, rows).reshape(-1, size).T


def real_numbers(name: str, items: list[Any]) -> Array:
    """Convert to floats, with NaN for a complex number, such as Python gives for (−1) ** 0.5."""
    values = np.asarray(items)
    if np.iscomplexobj(values):
        values = np.where(values.imag == 0, values.real, np.nan)
    return as_floats(values, f"what `{name}` returns")


@np.errstate(all="ignore")
def first_valid_call(
    name: str, function: Callable[[Array], Any], probes: Array
) -> tuple[Array, Array]:
    """Find a point (n, 1) in the function's domain, and return it with its values.

    If there is none among or around the probes, the first error is raised, so that a bug shows as
    itself.
    """
    errors = []
    mean, spread = probes.mean(axis=1), probes.std(axis=1) + 1e-6
    for point in (*probes.T, *(mean + offset * spread for offset in SEARCH_OFFSETS)):
        try:
            result = function(point.copy())
        except OUT_OF_DOMAIN as error:
            errors.append(error)
        else:
            return point[:, None], real_numbers(name, components(result))
    raise errors[0] from None


def flattened(function: Any) -> Callable[..., Any]:
    """`function(x, t)` as a function of (x, t, u), which returns any matrix as a list of rows."""
    return partial(_call_flattened, function, position_of_inputs(function))


def _call_flattened(function: Any, position: int | None, x: Any, time: Any, u: Any = None) -> Any:
    result = call_with_inputs(function, position, u, x, time)
    return list(result) if isinstance(result, np.ndarray) and result.ndim > np.ndim(x) else result
