"""A study in a YAML file: the command line's keys, or an ordinary Hydra config."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf

from pipeline.config import yaml_files
from pipeline.config.catalogue import FILE_OPTIONS, GROUPS
from pipeline.errors import UserError

MOST_NEIGHBOURS = 5


@dataclass(frozen=True)
class StudyFile:
    """What a file chooses from each config group, and the values that it sets."""

    choices: dict[str, Any] = field(default_factory=dict)
    body: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        body = _with_neighbours(path, ())
        given = {group: body.get(group) for group in GROUPS}
        if "defaults" in body:  # which chooses, unless a group is named outright
            given = {group: value for group, value in given.items() if not isinstance(value, dict)}
        choices = {group: _choice(group, value) for group, value in given.items()}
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


def _with_neighbours(path: Path, readers: tuple[Path, ...]) -> dict[str, Any]:
    """A file's keys, merged with those of the files beside it that its `defaults` names."""
    if not path.is_file():
        raise UserError(f"there is no study file {path}")
    if not (loaded := yaml_files.load(path)):
        raise UserError(f"{path} is empty: write lines of key: value in it, or leave it out")
    own, folder = {str(key): value for key, value in loaded.items()}, path.resolve().parent
    _anchor_paths(own, folder)
    if not isinstance(entries := own.pop("defaults", []), list):
        raise UserError(f"defaults must be a list, in {path}")
    if (
        len(readers := (*readers, path.resolve())) > MOST_NEIGHBOURS
        or readers.count(readers[-1]) > 1
    ):
        raise UserError(
            f"the defaults of {readers[0]} lead in a circle, or over {MOST_NEIGHBOURS} deep"
        )
    body: dict[str, Any] = {}
    left = []  # for Hydra
    for entry in dict.fromkeys(map(json.dumps, [*entries, "_self_"])):
        name = json.loads(entry)
        neighbour = folder / f"{str(name).removesuffix('.yaml')}.yaml"
        is_ours = isinstance(name, str) and name != "default" and not {"/", "@"} & set(name)
        if name == "_self_":
            body = _merged(body, own)
            left.append(name)
        elif is_ours and neighbour.is_file():
            theirs = _with_neighbours(neighbour, readers)
            left += [each for each in theirs.pop("defaults", []) if each not in [*left, "_self_"]]
            body = _merged(body, theirs)
        elif name not in left:
            left.append(name)
    if left == ["_self_"]:
        return body
    overrides = [each for each in left if isinstance(each, dict) and "override " in str(each)]
    left = ["default"] * (not {"default", "/default"} & set(map(str, left))) + left
    return {"defaults": [each for each in left if each not in overrides] + overrides} | body


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """A group that one names, and the other gives settings, gets both."""
    earlier, later = dict(earlier), dict(later)
    for group in earlier.keys() & later.keys() & set(GROUPS):
        was, now = (_as_settings(group, each[group]) for each in (earlier, later))
        if group == "filters" and not isinstance(later[group], dict):
            was = {name: was[name] for name in now if name in was}
        elif group != "filters" and now.get("name", was.get("name")) != was.get("name"):
            was = {}
        if group != "experiment":
            earlier[group], later[group] = was, now
    return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.merge(earlier, later)))


def _as_settings(group: str, value: Any) -> dict[str, Any]:
    if group != "filters":
        return value if isinstance(value, dict) else {"name": value}
    names = value if isinstance(value, dict | list) else [value]
    return {str(name): (isinstance(value, dict) and value[name]) or {} for name in names}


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
