"""Reads labelled values, such as a data frame, by their labels wherever those say anything."""

import difflib
import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from spf.errors import InputError

RESEMBLES = 0.7


def by_name(values: Any, names: Sequence[str], what: str) -> Any:
    """A frame, a row of one or a dict, with its columns in the order of `names`.

    Letter case and spacing do not matter. Other labels are read by position, unless one of them
    resembles the name of another position.
    """
    if not (labels := _labels(values)) or not names:
        return values
    found = [_matches(name, labels, len(labels) == len(names) or len(name) > 1) for name in names]
    if all(len(matches) == 1 for matches in found) and len({m[0] for m in found}) == len(names):
        return np.transpose([values[label] for (label,) in found])
    is_numbered = all(re.fullmatch(f"[xy]{i}", name) for i, name in enumerate(names))
    if len(labels) == len(names) and not is_numbered:
        for position, (label, stem) in enumerate(zip(labels, _stems(labels), strict=True)):
            likeness = [max(_likeness(str(label), name), _likeness(stem, name)) for name in names]
            if max(likeness) >= RESEMBLES and max(likeness) > likeness[position]:
                raise InputError(
                    f"{what} has {labels}, but the model has {list(names)}. By position, {label!r} "
                    f"would be read as {names[position]!r}: rename the columns, or pass an array"
                )
    if isinstance(values, dict):
        raise InputError(f"{what} has {labels}, but the model has {list(names)}")
    return values


def _labels(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray):
        return list(values.dtype.names or ())
    labels = values.keys() if hasattr(values, "keys") else getattr(values, "columns", ())
    return list(labels) if any(isinstance(label, str) for label in labels) else []


def _matches(name: str, labels: list[Any], loosely: bool) -> list[Any]:
    exact = [label for label in labels if label == name]
    if exact or not loosely:  # among other columns, t is no misspelt T
        return exact
    return [label for label in labels if _words(str(label), "") == _words(name, "")]


def _stems(labels: list[Any]) -> list[str]:
    """Without the beginning and the ending that all share, as in xpos and ypos."""
    texts = list(map(str, labels))
    first, last = (
        len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*ends, strict=False))))
        for ends in (texts, [text[::-1] for text in texts])
    )
    return [text[first : len(text) - last] or text for text in texts]


def _words(text: str, joint: str = " ") -> str:
    return joint.join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()))


def _likeness(label: str, name: str) -> float:
    """From 0 to 1. A unit or an ending, as in `north (m)` or `Northing`, counts little."""
    label, name = _words(label), _words(name)
    parts = [label, *label.split()]
    likeness = max(difflib.SequenceMatcher(None, part, name).ratio() for part in parts)
    if any(part.startswith(name) and len(name) > 1 for part in parts) or name.startswith(label):
        likeness = max(likeness, 0.8)
    return (9 * likeness + difflib.SequenceMatcher(None, label, name).ratio()) / 10
