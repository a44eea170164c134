"""Reads a user's YAML file, keeping paths and labels as text, and refuses one too large."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from pipeline.system.errors import UserError

MAX_BYTES, MAX_VALUES, MAX_DEPTH = 1_000_000, 50_000, 24
# The keys whose values are text, even if they look like numbers, as the folder 2024_01_15 does.
TEXT_KEY = re.compile(
    r"out|data|hydra\.(run|sweep)\.dir|scenario\.path|filters\.[^.]+\.(path|label)"
    r"|table\.([^.]+\.)?(time|sheet|date_format|(columns|std|where)\..+)"
)
_NULL, _TEXT = "tag:yaml.org,2002:null", "tag:yaml.org,2002:str"


def load(path: Path) -> Any:
    """Read a file as plain dicts and lists, without resolving its interpolations."""
    with path.open(encoding="utf-8-sig") as file:
        text = file.read(MAX_BYTES + 1)
    check_size(text, str(path))
    if (root := yaml.compose(text, yaml.SafeLoader)) is None:
        return None
    if not isinstance(root, yaml.MappingNode):
        raise UserError(f"{path} must hold lines of key: value")
    for node in _text_nodes(root, ""):
        node.tag, node.style = _TEXT, "'"
    return OmegaConf.to_container(OmegaConf.create(yaml.serialize(root, allow_unicode=True)))


def _text_nodes(node: yaml.Node, key: str) -> Iterator[yaml.ScalarNode]:
    """The scalars under `node` whose keys match `TEXT_KEY`."""
    if isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            yield from _text_nodes(value, f"{key}.{name.value}".removeprefix("."))
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _text_nodes(item, key)
    elif isinstance(node, yaml.ScalarNode) and TEXT_KEY.fullmatch(key) and node.tag != _NULL:
        yield node


def check_size(text: str, name: str) -> None:
    """Refuse a text that is too long, or has too many values or levels with its aliases expanded.

    A few lines of aliases can stand for billions of values, so they are counted without being
    expanded.
    """
    sizes: dict[str | None, tuple[int, int]] = {}  # each anchor's count of values, and its depth
    open_nodes: list[tuple[str | None, int, int]] = []  # the anchor, count and depth at its start
    count = deepest = 0
    for event in yaml.parse(text, yaml.SafeLoader) if len(text) <= MAX_BYTES else ():
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, count, deepest))
            sizes[event.anchor] = MAX_VALUES, MAX_DEPTH  # if it holds itself
            count, deepest = count + 1, len(open_nodes)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, outer = open_nodes.pop()
            sizes[anchor] = count - before, deepest - len(open_nodes)
            deepest = max(deepest, outer)
        elif isinstance(event, yaml.AliasEvent):
            values, depth = sizes.get(event.anchor, (1, 0))
            count, deepest = count + values, max(deepest, len(open_nodes) + depth)
        elif isinstance(event, yaml.ScalarEvent):
            values = 1 + len(event.value) // 100  # a long text counts as several
            sizes[event.anchor] = values, 0
            count += values
        if count > MAX_VALUES or deepest > MAX_DEPTH:
            break
    if len(text) > MAX_BYTES or count > MAX_VALUES or deepest > MAX_DEPTH:
        raise UserError(
            f"{name} is too large: a config may have {MAX_BYTES // 10**6} MB, {MAX_VALUES:,} "
            f"values with its aliases written out, and {MAX_DEPTH} levels"
        )
