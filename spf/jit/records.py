"""Placeholders for named tuples and tuples of them, in which a kernel is given many arrays."""

from functools import cache
from typing import Any, get_type_hints

from spf.jit import objects
from spf.jit.buffers import BitGenerator, Buffer, Callback, parse_axes
from spf.jit.builder import branch_if
from spf.jit.values import FLOAT64, INT64, Value


class Record:
    """A `NamedTuple` whose fields are each annotated with a spec, as in `Annotated[Array, "n"]`.

    A field may also be a number, a `Callback`, a `BitGenerator`, another such tuple, or
    `tuple[Another, ...]`. Arrays are never converted, so a kernel may write to them. Their lengths
    are not checked.
    """

    def __init__(self, item: Value, kind: Any) -> None:
        self._item, self._kind = item, kind

    def __getattr__(self, name: str) -> Any:
        field = objects.tuple_item(self._item, self._kind._fields.index(name))
        return placeholder(field, _specs(self._kind)[name])

    def unpacked(self) -> tuple[list[Value], type]:
        return [self._item], self._kind

    @staticmethod
    def packed(values: list[Value], kind: type) -> "Record":
        return Record(values[0], kind)


class Records:
    """A tuple of records of one kind."""

    def __init__(self, item: Value, kind: type) -> None:
        self._item, self._kind = item, kind

    def __getitem__(self, position: Any) -> Any:
        return Record(objects.tuple_item(self._item, position), self._kind)


def placeholder(item: Value, spec: Any) -> Any:
    """What stands for a Python object inside a kernel. It leaves if the object is not as `spec`."""
    if spec in (Callback, BitGenerator):
        return spec(item)
    if spec in (float, int):
        return objects.unbox(item, FLOAT64 if spec is float else INT64)
    if isinstance(spec, str):
        kind, axes = parse_axes(spec)
        branch_if((~objects.is_array(item, len(axes), kind)).read(), "mismatch")
        return Buffer.of(item, len(axes), kind)
    if getattr(spec, "__origin__", None) is tuple:
        return Records(item, spec.__args__[0])
    return Record(item, spec)


@cache
def _specs(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {name: getattr(hint, "__metadata__", [hint])[0] for name, hint in hints.items()}
