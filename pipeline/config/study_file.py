"""A study in a YAML file: the command line's keys, or an ordinary Hydra config."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from pipeline.config.catalogue import GROUPS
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
    filters = body.get("filters")
    owners = [body.get("scenario"), *(filters.values() if isinstance(filters, dict) else ())]
    for owner, key in [(body, "data"), *((owner, "path") for owner in owners)]:
        path = owner.get(key) if isinstance(owner, dict) else None
        if owner and isinstance(path, str) and not path.startswith("${"):
            owner[key] = str(folder / Path(path).expanduser())
