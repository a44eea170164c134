"""Finds and reads the configs that come with the package, which are in conf/."""

from pathlib import Path
from typing import Any

import yaml

import spf
from pipeline.system import extensions

GROUPS = ("scenario", "filters", "executor", "experiment")
# For each packaged scenario that reads files, the options that name them.
FILE_OPTIONS = {
    scenario: options
    for extension in extensions.installed()
    for scenario, options in extension.file_options.items()
}

_HYDRAS_KEYS = "defaults", "hydra"
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def names(group: str) -> list[str]:
    """The packaged choices in a config group, such as "filters"."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def read(name: str) -> dict[str, Any]:
    """Read one packaged config, such as "executor/local"."""
    return yaml.safe_load(_text(name))


def defaults() -> dict[str, Any]:
    """A study's keys with their defaults, except for those that the config groups supply."""
    return {key: value for key, value in read("default").items() if key not in _HYDRAS_KEYS}


def describe(group: str, name: str) -> str:
    """The config's opening comment, or else the first line of its class's or function's help."""
    for line in _text(f"{group}/{name}").splitlines():
        if line.startswith("# ") and "@package" not in line:
            return line.removeprefix("# ")
    described = None
    if group == "filters":
        described = getattr(spf, read(f"filters/{name}")[name]["class"])
    elif group == "scenario":
        described = getattr(spf.scenarios, name)
    return (described.__doc__ or "").strip().partition("\n")[0] if described else ""


def _text(name: str) -> str:
    return (CONF / f"{name}.yaml").read_text(encoding="utf-8")
