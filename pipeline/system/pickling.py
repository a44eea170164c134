"""Pickles that take the user's code along to workers."""

import io
import marshal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from pipeline.system.errors import UserError
from pipeline.system.user_code import is_own_module, source_of
from spf.base.annotations import make_picklable


def pack(thing: object, subject: str) -> bytes:
    """A pickle that holds the user's code itself, with the file names that tracebacks need."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, CodeType):
                return marshal.loads, (marshal.dumps(obj),)
            if isinstance(obj, FunctionType):
                make_picklable(obj)
            return super().reducer_override(obj)

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(thing)
    except Exception as error:  # whatever an object's own pickling raises
        raise UserError(
            f"{subject} cannot be sent to workers ({error}). Create that object where it is used, "
            "or use executor=inline."
        ) from None
    return buffer.getvalue()


@contextmanager
def by_value() -> Iterator[None]:
    """Within this, `pack` holds the code of the user's imported modules too."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in sys.modules.copy().items()
        if name not in registered
        and getattr(module, "__name__", None) == name
        and source_of(module)
        and is_own_module(module)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
