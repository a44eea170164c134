"""Checks a composed config's keys and values. A filter's class checks its own settings."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pipeline.config import catalogue
from pipeline.config.schema import AUTO, ExecutorConfig, Settings, StudyConfig
from pipeline.config.study_file import anchored
from pipeline.system.errors import UserError, unknown
from spf.base.annotations import signature_of


def check_keys(config: Settings) -> StudyConfig:
    """Check every key against the packaged defaults, and convert each value to its type."""
    expected = catalogue.defaults()
    for group in "scenario", "executor":
        expected[group] = _packaged_section(config, group)
    expected["scenario"]["tuning"] = expected["filters"] = {}
    if isinstance(config.get("scenario"), dict):
        config["scenario"].setdefault("tuning", {})
    if config.get("table") is None:
        config["table"] = {}
    _check_section(config, expected, prefix="")
    options = config["scenario"]["options"]
    for key in options.keys() & catalogue.FILE_OPTIONS.get(config["scenario"]["name"], ()):
        options[key] = anchored(options[key], Path.cwd())
    if config["table"] and not config["data"]:
        raise UserError(
            f"table.{next(iter(config['table']))} is given, but no table: give data=FILE"
        )
    if not config["filters"]:
        raise UserError("there are no filters: list some, as in filters=[spf2,bpf]")
    for name in config["redo"]:
        if name not in config["filters"]:
            raise unknown("filter to redo", name, config["filters"])
    return StudyConfig.of(config)


def checked_executor(given: str | Mapping[str, Any]) -> ExecutorConfig:
    """An executor's settings, from its name or from a mapping of its keys."""
    keys: Settings = {"name": "local", **given} if isinstance(given, Mapping) else {"name": given}
    expected = _packaged_section({"executor": keys}, "executor")
    section = expected | keys
    _check_section(section, expected, "executor.")
    return ExecutorConfig(**section)


def check_arguments(function: Callable, given: Settings, prefix: str, supplied: str = "") -> None:
    """Refuse settings that `function` does not take, and arguments that it needs and lacks.

    `prefix` begins each key in a message, and `supplied` names an argument that the study passes
    itself.
    """
    parameters = signature_of(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    known = [p.name for p in named if p.name != supplied]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in given:
            if key not in known:
                raise unknown("key", key, known, prefix)
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in [*given, supplied]:
            raise UserError(f"{prefix}{parameter.name} has no default: give it a value")


def _packaged_section(config: Settings, group: str) -> Settings:
    """The packaged config of the scenario or executor that is chosen."""
    name = config[group].get("name") if isinstance(config.get(group), dict) else None
    if name not in catalogue.names(group):
        raise unknown(group, name, catalogue.names(group))
    return catalogue.read(f"{group}/{name}")


def _check_section(section: Settings, expected: Settings, prefix: str) -> None:
    """Check that a section has just the expected keys, and convert its values in place."""
    for key in section:
        if key not in expected:
            error = unknown("key", key, expected, prefix)
            if prefix == "scenario.":
                raise UserError(f"{error} An argument of the scenario is scenario.options.{key}.")
            raise error
    for key, default in expected.items():
        name = prefix + key
        if key not in section:
            raise UserError(f"the config has no {name}")
        if isinstance(default, dict):
            if not isinstance(section[key], dict):
                raise UserError(f"{name} holds several settings, so it cannot be {section[key]!r}")
            if default:  # an empty section takes any key
                _check_section(section[key], default, f"{name}.")
        elif name in _RULES and not (section[key] is None and default is None):
            section[key] = converted(section[key], name, name)


def converted(value: Any, like: str, name: str) -> Any:
    """Convert the value of the key `name` by the rule for the key `like`, or raise a UserError."""
    convert, description = _RULES[like]
    try:
        return convert(value)
    except (TypeError, ValueError, OverflowError):
        raise UserError(f"{name} must be {description}, not {value!r}") from None


def _number(value: Any, above: float = 0, below: float = math.inf) -> float:
    if isinstance(value, bool) or not above < value < below:
        raise ValueError
    return value


def _integer(value: Any, above: int = 0) -> int:
    if _number(value, above, 2**63) != int(value):
        raise ValueError
    return int(value)


def _counts(value: Any) -> list[int]:
    if value == []:
        raise ValueError
    return sorted({_integer(count) for count in _as_list(value)})


def _or_auto(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: AUTO if value == AUTO else convert(value)


def _range(value: Any) -> list[float]:
    low, high = value
    return [_number(low, -math.inf), _number(high, above=low)]


def _names(value: Any) -> list[str]:
    if isinstance(value, dict | bool):
        raise TypeError
    return [str(name) for name in _as_list(value) if name is not None]


def _as_list(value: Any) -> list:
    return value if isinstance(value, list) else [value]


def _label(value: Any) -> str:
    label = " ".join(str(value).split())
    if isinstance(value, list | dict) or not 0 < len(label) <= 60:
        raise ValueError
    return label


def _boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError
    return value


def _path(value: Any) -> str:
    if isinstance(value, list | dict) or value == "":
        raise TypeError
    return str(Path(str(value)).expanduser().resolve())


def _paths(value: Any) -> str | list[str]:
    if not isinstance(value, list):
        return _path(value)
    paths = list(map(_path, value))
    if not paths or len(set(paths)) < len(paths):
        raise ValueError
    return paths


_COUNT = (_integer, "a whole number, 1 or more")
_POSITIVE = (_number, "a positive number")
_BOOLEAN = (_boolean, "true or false")
_PATH = (_path, "a path")
# For each key, the function that converts its value, and what a message says it must be.
_RULES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "particles": (_or_auto(_counts), "a whole number, 1 or more, or a list of them, or auto"),
    "runs": (_or_auto(_integer), "a whole number, 1 or more, or auto"),
    "max_particles": _COUNT,
    "max_runs": _COUNT,
    "sequential.candidates": _COUNT,
    "sequential.looks": _COUNT,
    "tune.trials": _COUNT,
    "tune.runs": _COUNT,
    "burn_in": (lambda value: _integer(value, above=-1), "a whole number of steps, 0 or more"),
    "filters.runs": _COUNT,
    "filters.tune": (_range, "two numbers [low, high], the lower first"),
    "seed": (lambda value: _integer(value, above=-1), "a whole number from 0 to 2^63 - 1"),
    "data": (_paths, "a path, or a list of different paths"),
    "out": _PATH,
    "redo": (_names, "a list of filters"),
    "filters.label": (_label, "a text of 1 to 60 characters"),
    "exact": _BOOLEAN,
    "bound": _BOOLEAN,
    "smooth": _BOOLEAN,
    "report": _BOOLEAN,
    "store.covariance": _BOOLEAN,
    "lost.quantile": (lambda value: _number(value, below=1), "between 0 and 1"),
    "lost.error": _POSITIVE,
    "scenario.path": _PATH,
    "executor.address": (str, "auto or host:port"),
    "executor.workers": _COUNT,
    "executor.runs_per_task": _COUNT,
    "executor.time_limit": _POSITIVE,
}
