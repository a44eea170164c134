"""Checks that a user's function takes the arguments that it will be given, in their order."""

import inspect
import re
import warnings
from contextlib import suppress
from types import FunctionType
from typing import Any

from spf.base.annotations import signature_of
from spf.base.errors import FilterWarning, ModelError
from spf.tracing.bytecode import usage
from spf.tracing.calls import call_with_inputs, position_of_inputs

_STATE = re.compile(r"_*(x[_ks0t]?|x_[kt]|states?)", re.I)
_TIME = re.compile(
    r"_*|[ijkn]|t[_\d].*|t[fiknst]?|tau|(?i:.*(time|step|when|now|epoch|sec|minute|hour|day|year|"
    r"date|stamp|start|clock|index|idx|row|elapsed).*)"
)

_passed: set[tuple[Any, ...]] = set()  # a fit builds thousands of models from the same code


def check_signature(
    function: Any, name: str, *parameters: str, inputs: bool | None, advice: str = ""
) -> None:
    """Refuse a function that cannot take these `parameters`, or names them in another order.

    In a model with `inputs`, a parameter named u is given those. None says that this is not yet
    known, so either use will do.
    """
    if type(function) is not FunctionType or vars(function):
        return _check_signature(function, name, parameters, inputs, advice)
    defaults = len(function.__defaults__ or ()), *(function.__kwdefaults__ or ())
    if (key := (function.__code__, defaults, parameters, inputs)) not in _passed:
        _check_signature(function, name, parameters, inputs, advice)
        _passed.add(key)
    return None


def _check_signature(
    function: Any, name: str, parameters: tuple[str, ...], inputs: bool | None, advice: str
) -> None:
    position = position_of_inputs(function)
    if position is not None and inputs is None:
        with suppress(ModelError):
            check_signature(function, name, *parameters, inputs=True)
            return
    wanted = f"`{name}` must be a function {name}({', '.join(parameters)})"
    if position is not None:
        advice = ". Its u is given the inputs" if inputs else ". For u, give Model(inputs=[...])"
    try:
        bind = signature_of(function).bind
        call_with_inputs(bind, position, "u" if inputs else None, *parameters)
    except TypeError as error:
        raise ModelError(f"{wanted}: {error}{advice}") from None
    except ValueError:
        return  # a built-in, which does not tell
    own = [each for each in _positional_names(function) if not (inputs and each == "u")]
    names = dict(zip(parameters, own, strict=False))
    state, time = names.get("x", ""), names.get("t", "")
    # A state may well be a temperature t, and a time an abscissa x.
    if state in ("t", "time") and not _TIME.fullmatch(time) and _uses(function, time):
        raise ModelError(f"{wanted}, so its `{state}` would be given the state, not the time")
    if time in ("dt", "rng") and _uses(function, time):
        raise ModelError(f"{wanted}, so its `{time}` would be given the time")
    if _STATE.fullmatch(names.get("y", "")):
        raise ModelError(f"{wanted}, so its `{names['y']}` would be given the measurement")


def check_noise_function(noise: Any, of_state: Any, advice: str) -> None:
    """Refuse a noise function of the time that seems to expect the state, or warn if in doubt.

    `of_state` is the function that the noise goes with, whose first parameter is the state.
    """
    first, *others = *_positional_names(noise), "t"
    if first in ("t", "time") or (first == "u" and "t" in others[:-1]) or not _uses(noise, first):
        return
    message = f"`noise` is given the time as its `{first}`, and never the state{advice}"
    state, time, *_ = *_positional_names(of_state), "", ""
    if first == state or (_STATE.fullmatch(first) and first != time):
        raise ModelError(message)
    if first != time and not _TIME.fullmatch(first):
        warnings.warn(f"{message}. If the time is meant, name it t.", FilterWarning, stacklevel=4)


def _positional_names(function: Any) -> list[str]:
    try:
        parameters = signature_of(function).parameters.values()
    except ValueError:
        return []
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _uses(function: Any, parameter: str) -> bool:
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code is None or parameter in usage(code).variables
