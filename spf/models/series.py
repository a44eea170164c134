"""The data of a run, from the arrays or the frames that a user gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spf.base.annotations import signature_of
from spf.base.arrays import Array, as_floats
from spf.base.errors import InputError, NotApplicable
from spf.base.labels import by_name, columns_of
from spf.models.labelled_times import has_time, times_of
from spf.models.logs import Log, are_frames, logs_of, merged


class Series(NamedTuple):
    """The `observations` (steps, m), their `times` (steps,), and any `inputs` (steps, k)."""

    observations: Array
    times: Array
    inputs: Array | None = None

    def inputs_at(self, step: int) -> Array | None:
        return None if self.inputs is None else self.inputs[step]


def inputs_keyword(inputs: Any, method: Any = None) -> dict[str, Any]:
    """The argument `inputs=` if there are any, which a user's own `method` may not take."""
    if inputs is None:
        return {}
    if method is not None:
        try:
            signature_of(method).bind_partial(inputs=inputs)
        except TypeError:
            raise NotApplicable(
                f"the model has inputs, so `{method.__qualname__}` needs a parameter `inputs`"
            ) from None
    return {"inputs": inputs}


def checked_series(
    observations: Any,
    times: ArrayLike | None,
    inputs: Any,
    start: float,
    measured: Sequence[str],
    input_names: Sequence[str],
) -> Series:
    """`Model.checked_data`, for a model with this `start` and these names."""
    if are_frames(observations):
        if times is not None:
            raise InputError("a list of frames has its own times: leave `times` out")
        frames = [*observations, *([] if inputs is None else [inputs])]
        return _of_logs(logs_of(frames, [*measured, *input_names]), start, measured, input_names)
    if input_names and inputs is None and (columns := columns_of(observations)):
        if times is None and has_time(observations, measured):
            return checked_series([observations], None, None, start, measured, input_names)
        inputs = observations if len(columns) > len(measured) else None

    if times is None:
        times = times_of(observations, measured)
    table = _checked_table(observations, measured, "observations")
    steps = len(table)
    times = start + np.arange(1, steps + 1) if times is None else checked_times(times, start)
    if len(times) != steps:
        raise InputError(f"there are {len(times)} `times` for {steps} rows of `observations`")
    if input_names and inputs is not None and has_time(inputs, input_names):
        own = times_of(inputs, input_names)
        if inputs is not observations and not np.array_equal(own, times):  # type: ignore[arg-type]
            logs = [Log(times, dict(zip(measured, table.T, strict=True)))]
            return _of_logs(logs + logs_of([inputs], input_names), start, measured, input_names)
    return Series(table, times, checked_input_table(inputs, input_names, steps))


def checked_times(times: ArrayLike, start: float) -> Array:
    """The times as floats (steps,), or an error that says what is wrong with them."""
    if np.asarray(times).dtype.kind in "mM":
        raise InputError("`times` must be plain numbers: convert dates to seconds since `start`")
    times = as_floats(times, "`times`")
    if times.ndim != 1 or np.count_nonzero(np.isfinite(times)) < times.size:
        raise InputError("`times` must be a vector of finite numbers, one a step")
    if len(times) and times[0] < start:
        raise InputError(
            f"the first time, {times[0]:.15g}, is before the model's start, {start:.15g}: "
            "set Model(start=...) to the time at which the prior holds"
        )
    is_decreasing = times[1:] < times[:-1]
    if np.count_nonzero(is_decreasing):
        k = is_decreasing.argmax()
        raise InputError(
            f"`times` must not decrease, but step {k + 2} goes from {times[k]:g} to "
            f"{times[k + 1]:g}: sort the rows by time"
        )
    return times


def checked_input_table(inputs: Any, names: Sequence[str], steps: int) -> Array | None:
    """The inputs as (steps, k), or None for a model that has none."""
    if not _are_given(inputs, names):
        return None
    table = _checked_table(inputs, names, "inputs")
    if len(table) != steps:
        raise InputError(
            f"there are {len(table)} rows of `inputs` for {steps} steps. For inputs at times of "
            "their own, give a frame with a column `time`"
        )
    return table


def checked_inputs(inputs: Any, names: Sequence[str]) -> Array | None:
    """One step's inputs (k,), or None for a model that has none."""
    if not _are_given(inputs, names):
        return None
    u = as_floats(by_name(inputs, names, "`inputs`"), "`inputs`").reshape(-1)
    if len(u) != len(names) or np.isinf(u).any():
        raise InputError(
            f"a step's `inputs` must be a finite number for each of {list(names)}: {u}"
        )
    return u


def _are_given(inputs: Any, names: Sequence[str]) -> bool:
    if names and inputs is None:
        raise InputError(f"the model has the inputs {list(names)}: give their values as `inputs=`")
    if not names and inputs is not None:
        raise InputError("`inputs` were given, but the model has none: name them in Model(inputs=)")
    return bool(names)


def _checked_table(values: Any, names: Sequence[str], what: str) -> Array:
    table = as_floats(by_name(values, names, f"`{what}`"), f"`{what}`")
    if table.ndim == 1 and len(names) <= 1:
        table = table[:, None]
    if table.ndim != 2 or len(names) not in (0, table.shape[1]):
        raise InputError(
            f"`{what}` must have shape (steps, {len(names)}), a row a step, "
            f"for {list(names)}, but has shape {table.shape}"
        )
    if np.count_nonzero(np.isinf(table)):
        raise InputError(f"`{what}` holds an infinity: mark what is missing with NaN")
    return table


def _of_logs(
    logs: Sequence[Log], start: float, measured: Sequence[str], input_names: Sequence[str]
) -> Series:
    if not measured:
        raise InputError("frames are read by name: give the Likelihood its `names`")
    observations, times, inputs = merged(logs, measured, input_names, start)
    return Series(
        _checked_table(observations, measured, "observations"),
        checked_times(times, start),
        _checked_table(inputs, input_names, "inputs") if input_names else None,
    )
