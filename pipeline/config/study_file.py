"""Reads a study from a YAML file, which has the command line's keys or is a Hydra config.

A study file is simpler than a Hydra config in two ways, which this module translates. It may choose
from a config group with a plain key, as in `scenario: orbit`. And its `defaults` may include files
beside it that do the same.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf

from pipeline.config import yaml_files
from pipeline.config.catalogue import FILE_OPTIONS, GROUPS
from pipeline.system.errors import UserError

MAX_INCLUDE_DEPTH = 5


@dataclass(frozen=True)
class StudyFile:
    """What a file chooses from each config group, and the values that it sets."""

    choices: dict[str, Any] = field(default_factory=dict)
    body: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        body = _read_with_includes(path, ())
        _anchor_paths(body, path.resolve().parent)
        given = {group: body.get(group) for group in GROUPS}
        if "defaults" in body:  # which chooses, unless a group is named outright
            given = {group: value for group, value in given.items() if not isinstance(value, dict)}
        choices = {group: _choice(group, value) for group, value in given.items()}
        return cls(
            {group: choice for group, choice in choices.items() if choice is not None},
            {key: v for key, v in body.items() if key not in GROUPS or isinstance(v, dict)},
        )

    def body_under(self, typed: dict[str, Any]) -> dict[str, Any]:
        """The primary config for Hydra, given the choices that were typed on the command line.

        If those replace the file's scenario or executor, the file's settings for it are dropped.
        """
        in_both = (typed.keys() & self.choices.keys()) - {"filters"}
        replaced = {group for group in in_both if typed[group] != self.choices[group]}
        body = {key: value for key, value in self.body.items() if key not in replaced}
        return {"defaults": ["default", "_self_"]} | body


def _read_with_includes(path: Path, includers: tuple[Path, ...]) -> dict[str, Any]:
    """A file's keys, merged with those of the files beside it that its `defaults` names.

    `includers` is the chain of files that led here. The other entries of `defaults` are left to
    Hydra.
    """
    own, entries = _keys_and_defaults(path)
    if path.resolve() in includers or len(includers) > MAX_INCLUDE_DEPTH:
        raise UserError(f"the defaults of {includers[0]} lead in a circle, or too deep")
    includes = {
        name: file for name in filter(_is_name, entries) if (file := _included_file(path, name))
    }
    if not includes and not includers:
        return _as_primary_config(entries, own)
    body: dict[str, Any] = {}
    remaining = []
    for name in dict.fromkeys([*filter(_is_name, entries), "_self_"]):
        if name == "_self_":
            body = _merged(_merged(body, _group_choices(entries)), own)
        elif name in includes:
            included = _read_with_includes(includes[name], (*includers, path.resolve()))
            remaining += included.pop("defaults", [])
            body = _merged(body, included)
        elif name.lstrip("/") != "default":
            remaining.append(name)
    remaining += [entry for entry in entries if not _is_name(entry) and not _group_choices([entry])]
    return {"defaults": remaining} | body if includers else _as_primary_config(remaining, body)


def _keys_and_defaults(path: Path) -> tuple[dict[str, Any], list[Any]]:
    if not path.is_file():
        raise UserError(f"there is no study file {path}")
    if not (loaded := yaml_files.load(path)):
        raise UserError(f"{path} is empty: write lines of key: value in it, or leave it out")
    own = {str(key): value for key, value in loaded.items()}
    if not isinstance(entries := own.pop("defaults", []), list):
        raise UserError(f"defaults must be a list, in {path}")
    return own, entries


def _is_name(entry: Any) -> bool:
    return isinstance(entry, str)


def _included_file(path: Path, entry: str) -> Path | None:
    """The file beside `path` that an entry of its `defaults` names, if there is one."""
    if entry == "default" or {"/", "@"} & set(entry):
        return None
    file = path.resolve().with_name(f"{entry.removesuffix('.yaml')}.yaml")
    return file if file.is_file() else None


def _group_choices(entries: list[Any]) -> dict[str, Any]:
    """The choices that a list of defaults makes, as a study file would write them."""
    pairs = (pair for entry in entries if isinstance(entry, dict) for pair in entry.items())
    choices = {str(key).removeprefix("override ").lstrip(" /"): value for key, value in pairs}
    return {group: value for group, value in choices.items() if group in GROUPS and value}


def _as_primary_config(entries: list[Any], body: dict[str, Any]) -> dict[str, Any]:
    """The body with a `defaults` list that begins with the packaged config, or the user's base."""
    if all(entry == "_self_" for entry in entries):
        return body
    has_a_base = any(_is_name(entry) and entry != "_self_" for entry in entries)
    overrides = [e for e in entries if isinstance(e, dict) and "override " in str(list(e))]
    rest = [entry for entry in entries if entry not in overrides]
    if "_self_" not in rest:
        rest.append("_self_")
    if not has_a_base:
        rest.insert(0, "default")
    return {"defaults": rest + overrides} | body


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Merge two files' keys. One may choose from a group, and the other give its settings."""
    earlier, later = dict(earlier), dict(later)
    for group in earlier.keys() & later.keys() & {"scenario", "filters", "executor"}:
        was, now = _as_settings(group, earlier[group]), _as_settings(group, later[group])
        if group == "filters":
            if not isinstance(later[group], dict):  # a list of names drops the other filters
                was = {name: was[name] for name in now if name in was}
        elif "name" in was and "name" in now and was["name"] != now["name"]:
            was = {}  # the settings were for another scenario or executor
        earlier[group], later[group] = was, now
    return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.merge(earlier, later)))


def _as_settings(group: str, value: Any) -> dict[str, Any]:
    """A group's value as a section of settings, whether it was that or just a choice."""
    if group == "filters":
        names = value if isinstance(value, dict | list) else [value]
        return {str(name): (isinstance(value, dict) and value[name]) or {} for name in names}
    name = _choice(group, value)
    return (value if isinstance(value, dict) else {}) | ({"name": name} if name else {})


def _choice(group: str, value: Any) -> Any:
    """The choice that a group's value makes, whether it is a name or a section of settings."""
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
        name = scenario.get("name") or _group_choices(body.get("defaults", [])).get("scenario")
        places += [(scenario.get("options"), key) for key in FILE_OPTIONS.get(str(name), ())]
    for owner, key in places:
        if isinstance(owner, dict) and key in owner:
            owner[key] = anchored(owner[key], folder)


def anchored(path: Any, folder: Path) -> Any:
    """Resolve a path, or each in a list, against `folder`. Other values are left as they are."""
    if isinstance(path, list):
        return [anchored(each, folder) for each in path]
    if isinstance(path, str) and path and not path.startswith("${"):
        return str(folder / Path(path).expanduser())
    return path
