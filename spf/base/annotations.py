"""Inspects a user's functions and classes, whatever names their annotations use.

From Python 3.14 an annotation is evaluated only on demand (PEP 649), so it may use a name that is
imported for type checkers alone. `inspect` raises a NameError for that unless it is told not to.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

if sys.version_info >= (3, 14):
    from annotationlib import Format

    def signature_of(function: Callable[..., Any]) -> inspect.Signature:
        return inspect.signature(function, annotation_format=Format.FORWARDREF)

    def annotations_of(owner: Any) -> dict[str, Any]:
        return inspect.get_annotations(owner, format=Format.FORWARDREF)

    def make_picklable(function: Callable[..., Any]) -> None:
        """Turn annotations that cannot be evaluated into text, since cloudpickle reads them."""
        try:
            inspect.get_annotations(function)
        except NameError:
            function.__annotations__ = inspect.get_annotations(function, format=Format.STRING)

else:
    signature_of, annotations_of = inspect.signature, inspect.get_annotations

    def make_picklable(function: Callable[..., Any]) -> None:
        """Do nothing, as the annotations were evaluated when the function was defined."""
