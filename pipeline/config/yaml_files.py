"""Reads YAML so that Hydra gets back just what was meant."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from pipeline.system.errors import UserError

MOST_BYTES, MOST_VALUES, DEEPEST = 1_000_000, 50_000, 24
# The keys whose values are text, even if they look like numbers, as the folder 2024_01_15 does.
TEXT_KEY = re.compile(
    r"out|data|hydra\.(run|sweep)\.dir|scenario\.path|filters\.[^.]+\.(path|label)"
    r"|table\.(time|sheet|date_format|(columns|std|where)\..+)"
)
_NULL, _TEXT = "tag:yaml.org,2002:null", "tag:yaml.org,2002:str"


def load(path: Path) -> Any:
    """As plain dicts and lists, with the interpolations still in them."""
    with path.open(encoding="utf-8-sig") as file:
        text = file.read(MOST_BYTES + 1)
    check_size(text, str(path))
    if (root := yaml.compose(text, yaml.SafeLoader)) is None:
        return None
    if not isinstance(root, yaml.MappingNode):
        raise UserError(f"{path} must hold lines of key: value")
    for node in _texts(root, ""):
        node.tag, node.style = _TEXT, "'"
    return OmegaConf.to_container(OmegaConf.create(yaml.serialize(root, allow_unicode=True)))


def _texts(node: yaml.Node, key: str) -> Iterator[yaml.ScalarNode]:
    if isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            yield from _texts(value, f"{key}.{name.value}".removeprefix("."))
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _texts(item, key)
    elif isinstance(node, yaml.ScalarNode) and TEXT_KEY.fullmatch(key) and node.tag != _NULL:
        yield node


def check_size(text: str, name: str) -> None:
    """Count the values as they would be with every alias written out, but without doing that."""
    sizes: dict[str | None, tuple[int, int]] = {}  # an anchor's values, and their depth
    open_nodes: list[tuple[str | None, int, int]] = []  # each anchor, and two counts so far
    count = deepest = 0
    for event in yaml.parse(text, yaml.SafeLoader) if len(text) <= MOST_BYTES else ():
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, count, deepest))
            sizes[event.anchor] = MOST_VALUES, DEEPEST  # if it holds itself
            count, deepest = count + 1, len(open_nodes)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, outer = open_nodes.pop()
            sizes[anchor], deepest = (
                (count - before, deepest - len(open_nodes)),
                max(deepest, outer),
            )
        elif isinstance(event, yaml.AliasEvent):
            values, depth = sizes.get(event.anchor, (1, 0))
            count, deepest = count + values, max(deepest, len(open_nodes) + depth)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = (values := 1 + len(event.value) // 100), 0
            count += values
        if count > MOST_VALUES or deepest > DEEPEST:
            break
    if len(text) > MOST_BYTES or count > MOST_VALUES or deepest > DEEPEST:
        raise UserError(
            f"{name} is too large: a config may have {MOST_BYTES // 10**6} MB, {MOST_VALUES:,} "
            f"values with its aliases written out, and {DEEPEST} levels"
        )
