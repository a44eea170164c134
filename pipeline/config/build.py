"""Builds the scenario and the filters that a config describes."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import spf
from pipeline.config import catalogue, user_code
from pipeline.config.behaviour import behaviour
from pipeline.config.fingerprint import CODE, digest, digest_of_arrays
from pipeline.config.recipe import Recipe
from pipeline.config.schema import ScenarioConfig, Settings, StudyConfig
from pipeline.errors import UserError, as_user_errors, blaming, unknown
from pipeline.recording import read_recording
from pipeline.store.schema import BEHAVIOUR
from spf.orbits.tracking import Tracking
from spf.tables.frame import frame_of
from spf.tables.keys import Keys
from spf.tables.source import Source


def build_scenario(config: StudyConfig) -> tuple[spf.Scenario, dict[str, str]]:
    """The scenario, and a digest of each thing of the user's that went into it."""
    source = Source(Path(config.data)) if config.data else None
    with scenario_maker(config.scenario) as (make, files):
        frame = table_for(make, config, source)
        scenario = call_scenario(make, config.scenario.options | frame)
    if config.scenario.name in catalogue.FILE_OPTIONS:
        files[f"{CODE}the scenario, which come from its files"] = digest(scenario)
    if source:
        if isinstance(scenario, Tracking):
            raise UserError("a satellite's measurements come from its `tdm`: leave `data` out")
        if not frame or scenario.observations is None:
            scenario = read_recording(source, scenario, table_keys(config), bool(frame))
        elif "std" in config.table:
            raise UserError("table.std has no effect, as the scenario sets its own observations")
        scenario.model.tracer.notices.given.update(zip(source.doubts, source.doubts, strict=True))
        files["given as data"] = user_code.digest(source.path)
    if config.scenario.path:
        files[f"{CODE}the model's arrays"] = digest_of_arrays(scenario.model, scenario.truth_model)
        files[BEHAVIOUR] = behaviour(scenario)
    return scenario, files


@as_user_errors()
def table_keys(config: StudyConfig) -> Keys:
    return Keys.of(config.table)


@as_user_errors()
def table_for(make: Callable[..., Any], config: StudyConfig, source: Source | None) -> Settings:
    """The argument `data`, if the scenario has such a parameter and no option sets it."""
    parameter = inspect.signature(make).parameters.get("data")
    if parameter is None or "data" in config.scenario.options:
        return {}
    if source is None and parameter.default is parameter.empty:
        raise UserError("the scenario takes a table: give data=FILE")
    return {"data": frame_of(source, table_keys(config))} if source else {}


@contextmanager
def scenario_maker(section: ScenarioConfig) -> Iterator[tuple[Callable[..., Any], dict[str, str]]]:
    """The function that makes it, and a dict that holds the files' digests on leaving."""
    if section.name != "file":
        yield getattr(spf.scenarios, section.name), {}
        return
    if section.path is None:
        raise UserError("scenario=file needs scenario.path=your_file.py")
    with user_code.tracking(path := Path(section.path)) as files:
        with blaming(path.name):
            make = getattr(user_code.load_module(path), "scenario", None)
        if not callable(make):
            raise UserError(f"{path} must define scenario(**options) -> spf.Scenario")
        yield make, files


def call_scenario(make: Callable[..., Any], options: Settings) -> spf.Scenario:
    _check_arguments(make, options, "scenario.options.")
    with blaming("the scenario"):
        scenario = make(**options)
    if not isinstance(scenario, spf.Scenario):
        raise UserError(f"scenario() must return an spf.Scenario, not {type(scenario).__name__}")
    return scenario


def build_recipes(config: StudyConfig) -> dict[str, Recipe]:
    return {
        name: _recipe(name, _entry(name, config), config.filters[name].get("base", name))
        for name in config.filters
    }


def _entry(name: str, config: StudyConfig) -> Settings:
    """The filter's own settings over the scenario's, over those of the filter it is based on."""
    entry, tuning = config.filters[name], config.scenario.tuning
    if not isinstance(entry, dict):
        raise UserError(f"filters.{name} holds several settings, so it cannot be {entry!r}")
    packaged = catalogue.names("filters")
    if "base" not in entry:
        if entry.keys() & {"class", "path"}:
            return tuning.get(name, {}) | entry
        if name in packaged:
            raise UserError(f"filters.{name} has settings, but is not listed in filters=[...]")
        error = unknown("filter", name, packaged)
        raise UserError(f"{error} For your own, set filters.{name}.path or filters.{name}.base.")
    base = entry["base"]
    own = [key for key, other in config.filters.items() if "path" in other and key != name]
    if base in packaged and base not in own:
        inherited = catalogue.read(f"filters/{base}")[base] | tuning.get(base, {})
    elif base in own:
        inherited = {key: value for key, value in config.filters[base].items() if key != "label"}
    else:
        raise unknown("filter", base, packaged + own)
    return {key: value for key, value in (inherited | entry).items() if key != "base"}


def _recipe(name: str, entry: Settings, base: str) -> Recipe:
    path, files = None, dict[str, str]()
    if "path" not in entry:
        cls = _filter_class(spf, entry["class"], name)
    else:
        path = Path(str(entry["path"])).expanduser().resolve()
        with user_code.tracking(path) as files, blaming(path.name):
            module = user_code.load_module(path)
            cls = _filter_class(module, _own_class(module, base, entry.get("class")), name)
        files[f"{CODE}the arrays of {path.name}"] = digest_of_arrays(cls)
    arguments = inspect.signature(cls).parameters
    ours = {"class", "path", "particles"} | ({"label"} - arguments.keys())
    settings = _complete(cls, {key: v for key, v in entry.items() if key not in ours}, name)
    recipe = Recipe(cls, settings, str(path) if path else None, files)
    return recipe.presented(
        name, entry.get("particles"), entry.get("label") if "label" in ours else None
    )


def _own_class(module: ModuleType, name: str, wanted: str | None) -> str | None:
    """A user's filter may have a packaged one's name, and so be handed that one's class."""
    is_packaged = name in catalogue.names("filters")
    if not is_packaged or wanted != catalogue.read(f"filters/{name}")[name]["class"]:
        return wanted
    defined = [
        cls
        for _, cls in inspect.getmembers(module, inspect.isclass)
        if cls.__module__ == module.__name__ and issubclass(cls, spf.Filter)
    ]
    return None if defined and getattr(module, str(wanted), None) not in defined else wanted


def _filter_class(module: ModuleType, wanted: str | None, name: str) -> type[spf.Filter]:
    classes = {
        key: value
        for key, value in inspect.getmembers(module, inspect.isclass)
        if issubclass(value, spf.Filter) and not inspect.isabstract(value)
    }
    if wanted is not None:
        if str(wanted) not in classes:
            raise unknown("filter class", wanted, classes)
        return classes[wanted]
    defined = [key for key, value in classes.items() if value.__module__ == module.__name__]
    if not defined:
        raise UserError(f"{module.__file__} must define a subclass of spf.Filter, with its `step`")
    if len(defined) > 1:
        raise UserError(
            f"{module.__file__} defines {' and '.join(defined)}: choose with filters.{name}.class"
        )
    return classes[defined[0]]


def _complete(cls: type, settings: Settings, name: str) -> Settings:
    """The settings, with every default that YAML can hold written out."""
    _check_arguments(cls, settings, f"filters.{name}.", supplied="particles")
    defaults = {
        key: parameter.default
        for key, parameter in inspect.signature(cls).parameters.items()
        if key != "particles" and type(parameter.default) in (bool, int, float, str, type(None))
    }
    for key, value in settings.items():
        kind = type(defaults.get(key))
        if kind is int and isinstance(value, float) and value.is_integer():
            settings[key] = int(value)  # 1e3
        elif kind is bool and not isinstance(value, bool):
            raise UserError(f"filters.{name}.{key} must be true or false, not {value!r}")
        elif kind in (int, float) and not isinstance(value, int | float | None):
            raise UserError(f"filters.{name}.{key} must be a number, not {value!r}")
    return defaults | settings


def _check_arguments(function: Callable, given: Settings, prefix: str, supplied: str = "") -> None:
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    known = [p.name for p in named if p.name != supplied]
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for key in given:
            if key not in known:
                raise unknown("key", key, known, prefix)
    for parameter in named:
        if parameter.default is parameter.empty and parameter.name not in [*given, supplied]:
            raise UserError(f"{prefix}{parameter.name} has no default: give it a value")
