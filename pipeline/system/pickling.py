"""Pickles objects together with the user's code, so that workers need none of the user's files."""

import io
import marshal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from pipeline.system.errors import UserError
from pipeline.system.user_code import is_users_module, source_of
from spf.base.annotations import make_picklable


def pack(thing: object, subject: str) -> bytes:
    """Pickle `thing` with the user's code in it. If that fails, the UserError names `subject`.

    Code objects are marshalled whole, so that a worker's traceback still has their file names.
    """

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
    """Make `pack` include the code of the user's imported modules, and not just their names."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in sys.modules.copy().items()
        if name not in registered
        and getattr(module, "__name__", None) == name
        and source_of(module)
        and is_users_module(module)
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
