"""Checks that a user's function takes the arguments that it will be given, in their order."""

import dis
import inspect
import re
import warnings
from typing import Any

from spf.errors import FilterWarning, ModelError

# What a parameter's name says that it is. Other names say nothing.
_MEANINGS = {
    "x": re.compile(r"_*(x[_ks0t]?|x_[kt]|states?)", re.I),
    "t": re.compile(r"_*(t|time)"),
    "dt": re.compile(r"dt"),
    "rng": re.compile(r"rng"),
}
_WORDS = {"x": "the state", "t": "the time", "dt": "the interval", "y": "the measurement"}
_MAY_BE_TIME = re.compile(
    r"_*|[ijkn]|t[_\d].*|t[a-z]?|tau|.*(time|step|when|now|epoch|sec|minute|hour|day|year|date|"
    r"stamp|start|clock|index|idx|row|elapsed).*",
    re.I,
)


def check_signature(function: Any, name: str, *parameters: str, advice: str = "") -> None:
    """Also refuse one whose own names show that it expects, say, the state where the time comes."""
    wanted = f"`{name}` must be a function {name}({', '.join(parameters)})"
    try:
        inspect.signature(function).bind(*parameters)
    except TypeError as error:
        raise ModelError(f"{wanted}: {error}{advice}") from None
    except ValueError:
        return  # a built-in, which does not tell
    own = _names(function)
    for given, written in zip(parameters, own, strict=False):
        meant = next((key for key, names in _MEANINGS.items() if names.fullmatch(written)), given)
        # A state may well be a temperature t, unless the function has another name for it.
        is_pun = given == "x" and not {"x", "y", "state"} & set(own)
        if (
            meant != given
            and given != "v"
            and not is_pun
            and (given == "x" or _uses(function, written))
        ):
            raise ModelError(
                f"{wanted}, so its `{written}` would be given {_WORDS.get(given, given)}, not "
                f"{_WORDS.get(meant, meant)}{advice}"
            )


def check_noise_function(noise: Any, of_state: Any, *parameters: str, advice: str) -> None:
    """`of_state` is the function that the noise goes with, whose first parameter is the state."""
    check_signature(noise, "noise", *parameters, advice=advice)
    for written in _names(noise)[:1]:
        if _MAY_BE_TIME.fullmatch(written) or not _uses(noise, written):
            return
        doubt = f"`noise` is given the time as its `{written}`, and never the state{advice}"
        if [written] == _names(of_state)[:1]:
            raise ModelError(doubt)
        warnings.warn(f"{doubt}. If the time is meant, name it t.", FilterWarning, stacklevel=4)


def _names(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def _uses(function: Any, parameter: str) -> bool:
    if (code := getattr(inspect.unwrap(function), "__code__", None)) is None:
        return True
    loaded = [step.argval for step in dis.get_instructions(code) if "FAST" in step.opname]
    return parameter in code.co_cellvars or any(
        parameter in (names if isinstance(names, tuple) else [names]) for names in loaded
    )
