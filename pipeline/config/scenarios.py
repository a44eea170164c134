"""Builds the scenario that a config describes."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import spf
from pipeline.config import catalogue
from pipeline.config.fingerprint import CODE_PREFIX, digest
from pipeline.config.keys import check_arguments
from pipeline.config.schema import ScenarioConfig, Settings, StudyConfig
from pipeline.recording import read_recording
from pipeline.system import extensions, user_code
from pipeline.system.errors import UserError, as_user_errors, blaming
from spf.base.annotations import signature_of
from spf.tables.frame import frames_of
from spf.tables.keys import KEY_NAMES, Keys
from spf.tables.source import Source


def build_scenario(config: StudyConfig) -> tuple[spf.Scenario, dict[str, str]]:
    """The scenario with any recorded data in it, and a digest of each input of the user's."""
    tables = data_files(config)
    with scenario_maker(config.scenario) as (make, files):
        frame = table_for(make, config, tables)
        scenario = call_scenario(make, config.scenario.options | frame)
    if config.scenario.name in catalogue.FILE_OPTIONS:
        files[f"{CODE_PREFIX}the scenario, which come from its files"] = digest(scenario)
    if tables:
        extension = extensions.of_scenario(scenario)
        if extension and extension.data_refusal:
            raise UserError(extension.data_refusal)
        if not frame or scenario.observations is None:
            scenario = read_recording(tables, scenario, bool(frame))
        elif any(keys.std for _, keys in tables):
            raise UserError("table.std has no effect, as the scenario sets its own observations")
        for number, (source, _) in enumerate(tables, 1):
            place = f", number {number}" if len(tables) > 1 else ""
            files[f"given as data{place}"] = user_code.digest(source.path)
    return scenario, files


def scenario_with(config: StudyConfig, options: Settings) -> tuple[spf.Scenario, dict[str, str]]:
    """As `build_scenario`, with some options changed."""
    section = replace(config.scenario, options=config.scenario.options | options)
    return build_scenario(replace(config, scenario=section))


def option_values(section: ScenarioConfig) -> Settings:
    """Each option of the scenario, with the value that it is given or else its default."""
    with scenario_maker(section) as (make, _):
        parameters = signature_of(make).parameters.values()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return defaultdict(float, section.options)  # it takes any name
    return {p.name: p.default for p in parameters} | section.options


@as_user_errors()
def data_files(config: StudyConfig) -> list[tuple[Source, Keys]]:
    """Each file of the data, with the checked `table.*` settings that say how to read it.

    Those under a file's name without its ending, or under its number from 1, are its own.
    """
    paths, shared = (
        [Path(path) for path in config.data_paths],
        {str(k): v for k, v in config.table.items()},
    )
    stems, own = [path.stem for path in paths], [dict[str, Any]() for _ in paths]
    for key in [key for key in shared if key not in KEY_NAMES]:
        found = [i for i, stem in enumerate(stems) if key in (stem, str(i + 1))]
        if len(found) == 1 and isinstance(shared[key], dict):
            own[found[0]] |= shared.pop(key)
        elif len(paths) > 1 and isinstance(shared[key], dict):
            raise UserError(
                f"table.{key} must name one file, of {', '.join(stems)}, or give its number from 1"
            )
    for key in shared.keys() & {"columns", "std", "units"} if len(paths) > 1 else ():
        raise UserError(f"with several files, say which one is meant, as in table.{stems[0]}.{key}")
    return [(Source(path), Keys.of(shared | keys)) for path, keys in zip(paths, own, strict=True)]


@as_user_errors()
def table_for(
    make: Callable[..., Any], config: StudyConfig, tables: list[tuple[Source, Keys]]
) -> Settings:
    """The keyword argument `data`, if the scenario's function takes one and no option sets it.

    It is a frame, or a list of frames for a list of files.
    """
    parameter = signature_of(make).parameters.get("data")
    if parameter is None or "data" in config.scenario.options:
        return {}
    if not tables and parameter.default is parameter.empty:
        raise UserError("the scenario takes a table: give data=FILE")
    if not tables:
        return {}
    frames = frames_of(tables)
    return {"data": frames if isinstance(config.data, list) else frames[0]}


@contextmanager
def scenario_maker(section: ScenarioConfig) -> Iterator[tuple[Callable[..., Any], dict[str, str]]]:
    """Yield the function that makes the scenario, and a dict of the files that it reads.

    The dict holds their digests once the block has ended.
    """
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
    """Call a scenario's function, checking its options and its result."""
    check_arguments(make, options, "scenario.options.")
    with blaming("the scenario"):
        scenario = make(**options)
    if not isinstance(scenario, spf.Scenario):
        raise UserError(f"scenario() must return an spf.Scenario, not {type(scenario).__name__}")
    return scenario
