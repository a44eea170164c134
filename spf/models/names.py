"""Checks the names of a vector's components, and finds components by name or position."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from spf.base.errors import ModelError
from spf.geometry.space import Space


def checked_names(
    names: Sequence[str] | None, size: int, letter: str, what: str
) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i}" for i in range(size))
    if not are_names(names) or len(names) != size:
        raise ModelError(
            f"`names` must list {size} different strings for the {what}: got {names!r}"
        )
    return tuple(map(str, names))


def are_names(names: Any) -> bool:
    """Whether they are a list of different strings."""
    is_list = hasattr(names, "__len__") and not isinstance(names, str)
    return is_list and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)


def positions(items: Sequence[int | str], names: Sequence[str], what: str) -> tuple[int, ...]:
    """The positions of `items` that are given by position or by name."""
    found = []
    for item in [items] if isinstance(items, str | int) else items:
        is_position = isinstance(item, Integral) and type(item) is not bool
        if isinstance(item, str) and item in names:
            found.append(names.index(item))
        elif is_position and -len(names) <= int(item) < len(names):
            found.append(int(item) % len(names))
        else:
            raise ModelError(
                f"{what} lists {item!r}: use a position from 0, or one of {list(names)}"
            )
    return tuple(dict.fromkeys(found))


def checked_space(angles: Any, rotations: Any, names: Sequence[str], whose: str = "") -> Space:
    """The space of the components with these `names`, from a user's `angles` and `rotations`."""
    what = f"{whose}`rotations`"
    if not hasattr(rotations, "__len__") or not all(map(_is_triple, rotations)):
        raise ModelError(f"{what} must be a list of triples, as in [(0, 1, 2)]: got {rotations!r}")
    triples = tuple(positions(triple, names, what) for triple in rotations)
    space = Space(positions(angles, names, f"{whose}`angles`"), triples)
    if len(set(space.curved_rows)) < len(space.angles) + 3 * len(triples):
        raise ModelError(f"{what} lists a component twice, or one that is among the `angles`")
    return space


def _is_triple(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str) and len(item) == 3
