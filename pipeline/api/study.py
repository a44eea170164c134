"""Runs `spf.study`: a study of objects that exist already, in the user's own process."""

import dataclasses
import os
import shutil
from collections.abc import Mapping
from typing import Any

import numpy as np

import spf
from pipeline.api.results import MAX_LOADED_BYTES, Results
from pipeline.config import catalogue
from pipeline.config.fingerprint import CODE_PREFIX, digest, digests_of
from pipeline.config.keys import check_keys, checked_executor
from pipeline.config.recipe import Recipe
from pipeline.config.schema import YAML_SCALARS, Settings, StudyConfig
from pipeline.study.design import Design
from pipeline.study.run import run_all
from pipeline.study.study import Study
from pipeline.system.errors import UserError, as_input_errors, unknown, writing_to_scratch
from pipeline.system.pickling import by_value
from pipeline.system.threads import one_thread
from spf.base.annotations import signature_of
from spf.base.reprs import format_list
from spf.base.scratch import folder_until_exit


@dataclasses.dataclass(frozen=True, kw_only=True)
class CopyingRecipe(Recipe):
    """A recipe that copies the user's filter object with each particle count and tuned value."""

    original: spf.Filter

    def build(self, particles: int) -> spf.Filter:
        original: Any = self.original
        make = type(original)
        changes = dict(self.values_at.get(particles, {}))
        if self.has_particles and particles != getattr(original, "particles", None):
            changes["particles"] = particles
        if not changes:
            return original
        try:  # a constructor may size other things by the count
            names = signature_of(self.cls).parameters.keys() - {"particles"}
            settings = {name: getattr(original, name) for name in names}
        except AttributeError as error:
            raise UserError(
                f"{self.cls.__name__} cannot be copied with other {format_list(list(changes))}, as "
                f"it does not keep each argument under that name ({error}): make it a dataclass"
            ) from None
        if self.has_particles:
            settings["particles"] = getattr(original, "particles", particles)
        fresh, copied = vars(make(**settings)), make(**settings | changes)
        for name, value in vars(original).items():  # what was set after it was made
            if name not in fresh or not _is_same(value, fresh[name]):
                vars(copied)[name] = value
        return copied


@as_input_errors()
def run_study(
    scenario: spf.Scenario,
    filters: Mapping[str, spf.Filter],
    particles: Any,
    by_filter: Mapping[str, Mapping[str, Any]],
    executor: str | Mapping[str, Any],
    settings: Settings,
) -> Results:
    """Run or resume a study. The arguments are `spf.study`'s, with the rest in `settings`.

    `by_filter` holds the filters' `label`, `model` and `tune`, each by name.
    """
    _check_objects(scenario, filters)
    for key, by_name in by_filter.items():
        if not isinstance(by_name, Mapping):
            raise UserError(f"give each filter's {key} in a dict by its name, and not {by_name!r}")
    ladders = _plain(particles) if isinstance(particles, Mapping) else {}
    for name in set(ladders).union(*by_filter.values()) - filters.keys():
        raise unknown("filter", name, filters)
    is_shared = particles is not None and not isinstance(particles, Mapping)
    if is_shared:
        settings = settings | {"particles": particles}
    config = _config(filters, executor, settings)
    # A resumed study may judge lost runs differently, and may add particle counts.
    parts = {f"filter {name}": _state_without(each, "particles") for name, each in filters.items()}
    parts |= {f"model {name}": (type(m), {"model": m}) for name, m in by_filter["model"].items()}
    parts["the scenario"] = _state_without(scenario, "lost_error", "burn_in")
    with digests_of(parts if config.out else {}) as digests:
        recipes = {}
        for name, given in filters.items():
            own = {CODE_PREFIX + name: digests.get(f"filter {name}", "")}
            if name in by_filter["model"]:
                own[f"{CODE_PREFIX}the model of {name}"] = digests.get(f"model {name}", "")
            recipe = dataclasses.replace(_recipe(given, own), model=by_filter["model"].get(name))
            counts = ladders.get(name)
            if counts is None and recipe.has_particles and not is_shared:
                counts = _plain(getattr(given, "particles", None))
            keys = {key: _plain(by_filter[key].get(name)) for key in ("label", "tune")}
            recipes[name] = recipe.with_keys(name, keys | {"particles": counts})
            for key in recipes[name].tune.keys() - signature_of(type(given)).parameters.keys():
                raise unknown("setting to tune", key, recipe.settings)
        files = {f"{CODE_PREFIX}the scenario": digests.get("the scenario", "")}
        design = Design(config, scenario, recipes, files=files)
        with one_thread(), by_value():
            study = Study.designed(design)
            if not config.out:
                return _run_in_temporary_folder(study)
            (study,) = run_all([study])
            return Results(Results.load(study.out).dataset, study.out, study.design)


def _run_in_temporary_folder(study: Study) -> Results:
    with writing_to_scratch():
        folder = str(folder_until_exit())
    config = dataclasses.replace(study.config, out=folder)
    design = dataclasses.replace(study.design, config=config)
    (study,) = run_all([dataclasses.replace(study, design=design, is_permanent=False)])
    dataset = Results.load(study.out).dataset
    if dataset.nbytes <= MAX_LOADED_BYTES:
        shutil.rmtree(folder)
    return Results(dataset, None, study.design)


def _check_objects(scenario: object, filters: object) -> None:
    if not isinstance(scenario, spf.Scenario):
        raise UserError(f"a study needs spf.Scenario(model, times), not {type(scenario).__name__}")
    if not isinstance(filters, Mapping):
        raise UserError('`filters` must be a dict by name, as in {"bpf": spf.BPF()}')
    for name, given in filters.items():
        if not (isinstance(name, str) and name.strip()):
            raise UserError(f"a filter's name must be some text, not {name!r}")
        if not isinstance(given, spf.Filter):
            raise UserError(f"filter {name} must be an instance, such as spf.BPF(), not {given!r}")


def _config(filters: Mapping[str, Any], executor: Any, settings: Settings) -> StudyConfig:
    """The study's config, checked by the same rules as the command line's."""
    config = catalogue.defaults()
    config["scenario"] = catalogue.read("scenario/file")
    config["executor"] = catalogue.read("executor/inline")
    settings = settings | {"tune": config["tune"] | settings["tune"]}
    checked = check_keys(config | _plain(settings) | {"filters": {name: {} for name in filters}})
    return dataclasses.replace(checked, executor=checked_executor(_plain(executor)))


def _recipe(given: spf.Filter, digests: dict[str, str]) -> Recipe:
    """The recipe for a filter object. Those settings that YAML can hold are recorded with it."""
    names = [n for n in signature_of(type(given)).parameters if n not in ("particles", "label")]
    settings = {n: getattr(given, n) for n in names if type(getattr(given, n, ...)) in YAML_SCALARS}
    is_packaged = getattr(spf, type(given).__name__, None) is type(given)
    source = None if is_packaged else type(given).__module__
    return CopyingRecipe(type(given), settings, source, digests, original=given)


def _is_same(first: object, second: object) -> bool:
    return first is second or digest(first) == digest(second)


def _state_without(given: object, *names: str) -> tuple[type, Settings]:
    return type(given), {key: value for key, value in vars(given).items() if key not in names}


def _plain(value: Any) -> Any:
    """The value in the types that YAML would give: dicts, lists and Python's scalars."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | set | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
