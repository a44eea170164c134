"""The public interface, which is what docs/reference/api.md shows. Run this to print it."""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import spf

REFERENCE = Path(__file__).parents[2] / "docs" / "reference" / "api.md"
ENTRY = re.compile(r"^::: (\S+)\n(?: +options: \{members: \[(.*)\]\})?", re.M)


def documented():
    """Each object in the reference, and each of its members, by name."""
    found = {f"scenarios.{name}": getattr(spf.scenarios, name) for name in spf.scenarios.__all__}
    for path, members in ENTRY.findall(REFERENCE.read_text("utf-8")):
        name, owner = path.rpartition(".")[2], pkgutil.resolve_name(path)
        found[name] = owner
        found |= {f"{name}.{each}": getattr(owner, each) for each in re.findall(r"\w+", members)}
    return found


def parameters(member):
    """The name, kind and default of each parameter, or None for what is not called."""
    if not callable(member):
        return None
    try:
        given = inspect.signature(member).parameters.values()
    except ValueError:  # an exception that takes what its base does
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in given
        if p.name != "self"
    ]


def signatures():
    return {name: parameters(member) for name, member in sorted(documented().items())}


if __name__ == "__main__":
    rows = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items()]
    print("{", ",\n".join(rows), "}", sep="\n")
