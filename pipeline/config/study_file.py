"""A study in a YAML file: the command line's keys, or an ordinary Hydra config."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf

from pipeline.config import yaml_files
from pipeline.config.catalogue import FILE_OPTIONS, GROUPS
from pipeline.system.errors import UserError

MOST_NEIGHBOURS = 5


@dataclass(frozen=True)
class StudyFile:
    """What a file chooses from each config group, and the values that it sets."""

    choices: dict[str, Any] = field(default_factory=dict)
    body: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        body = _with_neighbours(path, ())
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
    own, entries = _keys_and_defaults(path)
    if path.resolve() in readers or len(readers) > MOST_NEIGHBOURS:
        raise UserError(f"the defaults of {readers[0]} lead in a circle, or too deep")
    neighbours = {
        name: file for name in filter(_is_name, entries) if (file := _neighbour(path, name))
    }
    if not neighbours and not readers:
        return _for_hydra(entries, own)
    body: dict[str, Any] = {}
    left = []
    for name in dict.fromkeys([*filter(_is_name, entries), "_self_"]):
        if name == "_self_":
            body = _merged(_merged(body, _overridden(entries)), own)
        elif name in neighbours:
            theirs = _with_neighbours(neighbours[name], (*readers, path.resolve()))
            left += theirs.pop("defaults", [])
            body = _merged(body, theirs)
        elif name.lstrip("/") != "default":
            left.append(name)
    left += [entry for entry in entries if not _is_name(entry) and not _overridden([entry])]
    return {"defaults": left} | body if readers else _for_hydra(left, body)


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


def _neighbour(path: Path, entry: str) -> Path | None:
    if entry == "default" or {"/", "@"} & set(entry):
        return None
    file = path.resolve().with_name(f"{entry.removesuffix('.yaml')}.yaml")
    return file if file.is_file() else None


def _overridden(entries: list[Any]) -> dict[str, Any]:
    """The choices that a list of defaults makes, as a study file would write them."""
    pairs = (pair for entry in entries if isinstance(entry, dict) for pair in entry.items())
    choices = {str(key).removeprefix("override ").lstrip(" /"): value for key, value in pairs}
    return {group: value for group, value in choices.items() if group in GROUPS and value}


def _for_hydra(entries: list[Any], body: dict[str, Any]) -> dict[str, Any]:
    """With the packaged defaults first, unless it names a whole config to build on."""
    if all(entry == "_self_" for entry in entries):
        return body
    has_a_base = any(_is_name(entry) and entry != "_self_" for entry in entries)
    overrides = [e for e in entries if isinstance(e, dict) and "override " in str(list(e))]
    rest = [entry for entry in entries if entry not in overrides]
    rest += ["_self_"] * ("_self_" not in rest)
    return {"defaults": ["default"] * (not has_a_base) + rest + overrides} | body


def _merged(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """A group that one names, and the other gives settings, gets both."""
    earlier, later = dict(earlier), dict(later)
    for group in earlier.keys() & later.keys() & set(GROUPS) - {"experiment"}:
        was, now = (_as_settings(group, each[group]) for each in (earlier, later))
        if group == "filters" and not isinstance(later[group], dict):
            was = {name: was[name] for name in now if name in was}
        elif (
            group != "filters" and len({each["name"] for each in (was, now) if "name" in each}) > 1
        ):
            was = {}
        earlier[group], later[group] = was, now
    return cast(dict[str, Any], OmegaConf.to_container(OmegaConf.merge(earlier, later)))


def _as_settings(group: str, value: Any) -> dict[str, Any]:
    if group == "filters":
        names = value if isinstance(value, dict | list) else [value]
        return {str(name): (isinstance(value, dict) and value[name]) or {} for name in names}
    name = _choice(group, value)
    return (value if isinstance(value, dict) else {}) | ({"name": name} if name else {})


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
        name = scenario.get("name") or _overridden(body.get("defaults", [])).get("scenario")
        places += [(scenario.get("options"), key) for key in FILE_OPTIONS.get(str(name), ())]
    for owner, key in places:
        if isinstance(owner, dict) and key in owner:
            owner[key] = anchored(owner[key], folder)


def anchored(path: Any, folder: Path) -> Any:
    """A path, or each in a list. Whatever else is left for its own check."""
    if isinstance(path, list):
        return [anchored(each, folder) for each in path]
    if isinstance(path, str) and path and not path.startswith("${"):
        return str(folder / Path(path).expanduser())
    return path
