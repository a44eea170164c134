"""Composes configs with Hydra, and expands sweeps into jobs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pipeline.config import arguments as parsing
from pipeline.config import catalogue, hydra_internals, yaml_files
from pipeline.config.catalogue import CONF, GROUPS
from pipeline.config.keys import check_keys
from pipeline.config.schema import Settings, StudyConfig
from pipeline.config.study_file import StudyFile
from pipeline.system.errors import UserError, unknown
from pipeline.system.time_limit import TimedOut, cpu_limit

MAX_SECONDS = 20  # of CPU time for one job, which ordinarily takes a hundredth of that


@dataclass(frozen=True)
class Job:
    """One study of a command.

    Attributes:
        swept: In a sweep, the settings that distinguish this job from the others.
        is_dated: Whether the config reads the clock, so that the same command would not repeat it.
    """

    config: StudyConfig
    swept: Settings
    is_dated: bool = False


class Composer:
    """Composes the configs of jobs.

    In rising order of precedence, the values come from the packaged configs, the user's config
    `folders`, the study file, and the command line.
    """

    def __init__(self, study_file: Path | None = None, folders: Sequence[Path] = ()) -> None:
        for folder in folders:
            if not folder.is_dir():
                raise UserError(f"there is no config folder {folder}")
        beside = [study_file.resolve().parent] if study_file else []
        self.loader = hydra_internals.config_loader([*folders, CONF, *beside])
        self._keys_with_folders = {
            key
            for key in catalogue.defaults()
            if any((folder / key).is_dir() for folder in [*folders, *beside])
        }
        self._previous = OmegaConf.create()  # its cache keeps `${now:}` the same for every job
        with _hydra_errors():
            self.study_file = StudyFile.read(study_file) if study_file else StudyFile()

    def jobs(self, arguments: Sequence[str], multirun: bool = False) -> list[Job]:
        """One job, or one for each combination of the swept values."""
        with _hydra_errors():
            overrides = [self._parse(argument) for argument in arguments]
            configured, params = self._configured_sweep(overrides)
            if multirun or configured:
                overrides[:0] = [self._parse(f"{key}={value}") for key, value in params.items()]
            elif sweeps := [o.input_line for o in overrides if o.is_sweep_override()]:
                raise UserError(f"{sweeps[0]} has several values: add -m to sweep, or write [a,b]")
            last = {override.key_or_group: override for override in overrides}
            fixed = [o for o in last.values() if not o.is_sweep_override()]
            swept = [o for o in last.values() if o.is_sweep_override()]
            combinations = hydra_internals.combinations(parsing.checked_sweeps(swept))
        return [self._job(fixed, list(map(self._parse, chosen))) for chosen in combinations]

    def hydra_settings(self, arguments: Sequence[str]) -> Settings:
        """Hydra's own part of the config."""
        with _hydra_errors():
            composed, _ = self._compose([self._parse(argument) for argument in arguments])
            return cast(Settings, OmegaConf.to_container(composed.hydra, enum_to_str=True))

    def show_info(self, topic: str, arguments: Sequence[str]) -> None:
        """Print what Hydra's --info prints."""
        with _hydra_errors():
            name, lines, _ = self._translate([self._parse(argument) for argument in arguments])
            hydra_internals.show_info(self.loader, topic, name, lines)

    def _configured_sweep(self, overrides: list[Override]) -> tuple[bool, Settings]:
        """Whether `hydra.mode` asks for a sweep, and the values of `hydra.sweeper.params`."""
        deciding = [
            o
            for o in overrides
            if (o.is_hydra_override() or o.key_or_group == "experiment")
            and not o.is_sweep_override()
        ]
        if not deciding and self.study_file == StudyFile():
            return False, {}
        hydra = self._compose(deciding)[0].hydra
        return hydra.mode == RunMode.MULTIRUN, hydra.sweeper.params or {}

    def _job(self, fixed: list[Override], swept: list[Override]) -> Job:
        with _hydra_errors():
            composed, selected = self._compose(fixed + swept)
            OmegaConf.copy_cache(self._previous, composed)
            with hydra_internals.hydra_resolvers(composed):
                folder = composed.hydra.sweep.dir if swept else composed.hydra.run.dir
                config = {str(key): _resolved(composed[key]) for key in composed if key != "hydra"}
            self._previous = composed
        config["out"] = config.get("out") or folder or None
        if selected is not None:
            _select_filters(config, selected, fixed + swept)
        is_dated = bool(OmegaConf.get_cache(composed).get("now"))
        return Job(check_keys(config), {o.key_or_group: o.value() for o in swept}, is_dated)

    def _parse(self, argument: str) -> Override:
        return parsing.parse(argument, self.loader)

    def _compose(self, overrides: list[Override]) -> tuple[DictConfig, list[str] | None]:
        """The composed config, and the names of the filters if they were listed."""
        # Hydra would take data=... for a choice from a config group, if a folder is named data.
        clashing = [
            o for o in overrides if o.key_or_group in self._keys_with_folders and not o.is_delete()
        ]
        name, lines, selected = self._translate([o for o in overrides if o not in clashing])
        composed = self.loader.load_configuration(name, lines, RunMode.RUN)
        for override in clashing:
            OmegaConf.update(composed, override.key_or_group, override.value(), force_add=True)
        return composed, selected

    def _translate(self, overrides: list[Override]) -> tuple[str, list[str], list[str] | None]:
        """The config name and overrides for Hydra, and the filters' names if they were listed.

        Every key is let through, with or without a `+`: a filter's settings are known only once
        its class is loaded, and `check_keys` can suggest the nearest.
        """
        typed = {o.key_or_group: o.value() for o in overrides if o.key_or_group in GROUPS}
        if any(o.key_or_group == "scenario.path" for o in overrides):
            typed.setdefault("scenario", "file")
        choices = self.study_file.choices | typed
        selected = _filter_names(choices.pop("filters")) if "filters" in choices else None
        lines = [self._group_override(group, choice) for group, choice in choices.items()]
        if selected is not None:
            packaged = self.loader.get_group_options("filters")
            lines.append(f"filters=[{','.join(name for name in selected if name in packaged)}]")
        lines += [_forced(o) for o in overrides if o.key_or_group not in GROUPS]
        ConfigStore.instance().store("_study_", self.study_file.body_under(typed))
        return "_study_", lines, selected

    def _group_override(self, group: str, choice: object) -> str:
        """The override that makes a choice in a config group, if that choice exists."""
        options = self.loader.get_group_options(group)
        if choice not in options:
            raise unknown(group, choice, options)
        return f"{group}={choice}"


def _resolved(value: Any) -> Any:
    if not OmegaConf.is_config(value):
        return value
    return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)


def _forced(override: Override) -> str:
    """The override with Hydra's `++`, which sets a key whether or not it exists."""
    line = str(override.input_line)
    return line if override.is_delete() or override.is_hydra_override() else "++" + line.lstrip("+")


def _filter_names(choice: object) -> list[str]:
    names = [str(name) for name in (choice if isinstance(choice, list) else [choice])]
    for name in names:
        if names.count(name) > 1:
            raise UserError(
                f"filter '{name}' is listed twice. Give the second its own name, as in "
                f"filters=[{name},other] filters.other.base={name}"
            )
    return names


def _select_filters(config: Settings, selected: list[str], overrides: list[Override]) -> None:
    """Keep only the listed filters. A file may have settings for others, but an argument not."""
    for override in overrides:
        group, *rest = override.key_or_group.split(".")
        if group == "filters" and rest and rest[0] not in selected:
            raise UserError(
                f"{override.key_or_group} is set, but '{rest[0]}' is not in "
                f"filters=[{','.join(selected)}]"
            )
    described = config.get("filters") or {}
    config["filters"] = {name: described.get(name) or {} for name in selected}


@contextmanager
def _hydra_errors() -> Iterator[None]:
    """Limit the size of configs and the time to compose them, and make failures UserErrors."""
    try:
        with (
            hydra_internals.checking_files(yaml_files.check_size, yaml_files.MAX_BYTES + 1),
            cpu_limit(MAX_SECONDS, "composing the config"),
        ):
            yield
    except TimedOut as error:
        raise UserError(f"{error}: do its interpolations nest?") from None
    except RecursionError:
        raise UserError("the config is nested too deeply") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
        raise UserError(str(error).partition("\n\nConfig search path")[0].strip()) from None
