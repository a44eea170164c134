"""Writes YAML from which Hydra reads back the same values."""

import re
from typing import Any

import yaml

_LIKE_A_NUMBER = re.compile(r"[-+]?[0-9_.]+([eE][-+]?[0-9]+)?")


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        """Quote a text such as 1e3, which OmegaConf takes for a number where PyYAML does not."""
        style = "'" if _LIKE_A_NUMBER.fullmatch(text) else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def as_yaml(config: Any) -> str:
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def escaped(config: Any) -> Any:
    """The config with each `${` escaped, so that no text is read back as an interpolation."""
    if isinstance(config, dict):
        return {key: escaped(value) for key, value in config.items()}
    if isinstance(config, list):
        return [escaped(value) for value in config]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", config) if isinstance(config, str) else config
