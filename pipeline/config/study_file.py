"""A study in a YAML file: the command line's keys, or an ordinary Hydra config."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from pipeline.config.catalogue import FILE_OPTIONS, GROUPS
from pipeline.errors import UserError


@dataclass(frozen=True)
class StudyFile:
    """What a file chooses from each config group, and the values that it sets."""

    choices: dict[str, Any] = field(default_factory=dict)
    body: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        if not path.is_file():
            raise UserError(f"there is no study file {path}")
        loaded = OmegaConf.to_container(OmegaConf.load(path))
        if not isinstance(loaded, dict):
            raise UserError(f"{path} must hold lines of key: value")
        body = {str(key): value for key, value in loaded.items()}
        _anchor_paths(body, path.resolve().parent)
        if "defaults" in body:
            return cls(body=body)
        choices = {group: _choice(group, body.get(group)) for group in GROUPS}
        return cls(
            {group: choice for group, choice in choices.items() if choice is not None},
            {key: v for key, v in body.items() if key not in GROUPS or isinstance(v, dict)},
        )

    def body_under(self, typed: dict[str, Any]) -> dict[str, Any]:
        """A primary config, less the scenario or executor that the command line has replaced."""
        replaced = {
            group
            for group in typed.keys() & self.choices.keys() - {"filters"}
            if typed[group] != self.choices[group]
        }
        body = {key: value for key, value in self.body.items() if key not in replaced}
        return {"defaults": ["default", "_self_"]} | body


def _choice(group: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if group == "filters":
        for name in value:
            value[name] = value[name] or {}  # a bare `bpf:` must not erase the packaged settings
        return list(value)
    return value.get("name", "file" if "path" in value else None)


def _anchor_paths(body: dict[str, Any], folder: Path) -> None:
    """Make the file's paths independent of where the command is typed."""
    filters, scenario = body.get("filters"), body.get("scenario")
    owners = [scenario, *(filters.values() if isinstance(filters, dict) else ())]
    places = [(body, "data"), *((owner, "path") for owner in owners)]
    if isinstance(scenario, dict):
        name = scenario.get("name") or _chosen_in(body.get("defaults"))
        places += [(scenario.get("options"), key) for key in FILE_OPTIONS.get(str(name), ())]
    for owner, key in places:
        if isinstance(owner, dict) and key in owner:
            owner[key] = anchored(owner[key], folder)


def _chosen_in(defaults: Any) -> Any:
    """The scenario that a Hydra config's list of defaults names."""
    entries = [e for e in defaults if isinstance(e, dict)] if isinstance(defaults, list) else []
    return next((v for e in entries for k, v in e.items() if str(k).endswith("scenario")), None)


def anchored(path: Any, folder: Path) -> Any:
    """A path, or each in a list. Whatever else is left for its own check."""
    if isinstance(path, list):
        return [anchored(each, folder) for each in path]
    if isinstance(path, str) and path and not path.startswith("${"):
        return str(folder / Path(path).expanduser())
    return path
