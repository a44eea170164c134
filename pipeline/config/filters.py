"""Makes a recipe for each filter that a config describes."""

import inspect
from pathlib import Path
from types import ModuleType

import spf
from pipeline.config import catalogue
from pipeline.config.fingerprint import CODE_PREFIX, digest_of_numbers
from pipeline.config.keys import check_arguments
from pipeline.config.presentation import PRESENTATION_KEY
from pipeline.config.recipe import STUDY_KEYS, Recipe, split_values
from pipeline.config.schema import YAML_SCALARS, Settings, StudyConfig
from pipeline.system import user_code
from pipeline.system.errors import UserError, blaming, unknown
from spf.base.annotations import signature_of


def build_recipes(config: StudyConfig) -> dict[str, Recipe]:
    return {
        name: _recipe(name, _merged_settings(name, config), config.filters[name].get("base", name))
        for name in config.filters
    }


def _merged_settings(name: str, config: StudyConfig) -> Settings:
    """A filter's settings: those of its base, then the scenario's tuning, then its own."""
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
    """Load a filter's class, from spf or from the user's file, and check its settings."""
    path, files = None, dict[str, str]()
    if "path" not in entry:
        cls = _filter_class(spf, entry["class"], name)
    else:
        path = Path(str(entry["path"])).expanduser().resolve()
        with user_code.tracking(path) as files, blaming(path.name):
            module = user_code.load_module(path)
            cls = _filter_class(module, _wanted_class(module, base, entry.get("class")), name)
        files[f"{CODE_PREFIX}the numbers in {path.name}"] = digest_of_numbers(cls)
    arguments = signature_of(cls).parameters
    study_keys = {"particles"} | (STUDY_KEYS - arguments.keys())
    reserved = {"class", "path", PRESENTATION_KEY} | study_keys
    settings = _with_defaults(
        cls, {key: v for key, v in entry.items() if key not in reserved}, name
    )
    recipe = Recipe(cls, settings, str(path) if path else None, files)
    recipe = recipe.with_keys(name, {key: entry.get(key) for key in study_keys})
    own_values = {f"at.{count}": values for count, values in recipe.values_at.items()}
    for section, values in (own_values | {"tune": recipe.tune}).items():
        given = settings | split_values(values)[0]
        check_arguments(cls, given, f"filters.{name}.{section}.", supplied="particles")
    return recipe


def _wanted_class(module: ModuleType, name: str, wanted: str | None) -> str | None:
    """The name of the class to take from the user's file, or None for its only filter.

    A user's filter with the name of a packaged one has inherited that one's `class`, which must not
    hide the class that the file defines.
    """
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
    """The module's filter class named `wanted`, or else the only one that it defines."""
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


def _with_defaults(cls: type, settings: Settings, name: str) -> Settings:
    """The settings, with every default that YAML can hold written out."""
    check_arguments(cls, settings, f"filters.{name}.", supplied="particles")
    defaults = {
        key: parameter.default
        for key, parameter in signature_of(cls).parameters.items()
        if key != "particles" and type(parameter.default) in YAML_SCALARS
    }
    for key, value in settings.items():
        kind = type(defaults.get(key))
        if kind is int and isinstance(value, float) and value.is_integer():
            settings[key] = int(value)  # as from 1e3
        elif kind is bool and not isinstance(value, bool):
            raise UserError(f"filters.{name}.{key} must be true or false, not {value!r}")
        elif kind in (int, float) and not isinstance(value, int | float | None):
            raise UserError(f"filters.{name}.{key} must be a number, not {value!r}")
    return defaults | settings
