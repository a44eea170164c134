"""Matches labels, such as a data frame's columns or a table's headings, to a model's names."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import takewhile
from typing import Any

import numpy as np

from spf.base.arrays import as_floats
from spf.base.errors import InputError

_FILLER = re.compile(r".{1,3}|meas|measured|observed|value|reading|true")  # a unit, or says nothing
_SEPARATORS = re.compile(r"(?:[\s_()\[\]]|(?<=\w)[-.](?=\w))+")


@lru_cache(maxsize=4096)  # the search for a header compares each cell with every name
def name_key(name: str) -> str:
    """The spelling that "Range rate", "range_rate" and "RangeRate" have in common.

    Letter case and separators do not count, except that "1-11" and "11-1" stay apart.
    """
    spaced = _SEPARATORS.sub(" ", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced)


def same_names(name: str, candidates: Iterable[Any]) -> list[Any]:
    """The candidates that equal `name`, or else those that have its `name_key`."""
    candidates, key = list(candidates), name_key(name)
    exact = [each for each in candidates if each == name]
    return exact or [each for each in candidates if name_key(str(each)) == key]


def by_name(values: Any, names: Sequence[str], what: str) -> Any:
    """Puts a table's or a row's columns in the order of `names`. `what` names it in messages."""
    if type(values) is list and values and _labelled(values[0])[1]:
        return [by_name(row, names, what) for row in values]
    columns, labels = _labelled(values)
    if not labels or not names:
        return values
    if (order := order_of(labels, names, what)) is not None:
        return np.transpose([as_floats(columns[labels[i]], what) for i in order])
    if isinstance(values, dict):
        raise InputError(f"{what} has {labels}, but the model has {list(names)}")
    return values


def labels_of(values: Any) -> tuple[str, ...]:
    """The labels of a row, or of a table's columns, if any of them is text."""
    return tuple(map(str, _labelled(values)[1]))


def columns_of(values: Any) -> dict[Any, Any]:
    """The items of a row, or the columns of a table, by their labels if any of those is text."""
    columns, labels = _labelled(values)
    return {label: columns[label] for label in labels}


def order_of(labels: Sequence[Any], names: Sequence[str], what: str) -> list[int] | None:
    """Where each name stands among the labels, or None if they are to be read by position.

    Letter case and spacing do not matter. Labels that are not the names are read by position,
    unless they resemble the names of other positions.
    """
    labels = list(labels)
    fits = len(labels) == len(names)
    found = [same_names(name, labels) for name in names]
    if not fits and any(len(name) == 1 and name not in labels for name in names):
        return None  # among other columns, t is no misspelt T
    if all(len(matches) == 1 for matches in found) and len({m[0] for m in found}) == len(names):
        return [labels.index(label) for (label,) in found]
    is_numbered = all(re.fullmatch(f"[xy]{i}", name) for i, name in enumerate(names))
    if fits and not is_numbered and (wrong := _misplaced(list(map(str, labels)), list(names))):
        raise InputError(
            f"{what} has {labels}, but the model has {list(names)}. By position, "
            f"{labels[wrong[0]]!r} would be read as {names[wrong[0]]!r}: rename the labels, or "
            "pass an array in the model's order"
        )
    return None


def _labelled(values: Any) -> tuple[Any, list[Any]]:
    """The values in a form that can be indexed by label, and the labels if any of them is text."""
    if isinstance(values, np.ndarray):
        return values, list(values.dtype.names or ())
    if hasattr(values, "_asdict"):
        values = values._asdict()
    elif hasattr(values, "coords") and not hasattr(values, "keys") and values.ndim in (1, 2):
        values = values.to_pandas()
    labels = list(values.keys() if hasattr(values, "keys") else getattr(values, "columns", ()))
    return values, labels if any(isinstance(label, str) for label in labels) else []


def _misplaced(labels: list[str], names: list[str]) -> list[int]:
    """The positions of labels that plainly mean another name, or that all suggest another order."""
    means = np.array([[_means(label, name) for name in names] for label in labels])
    if wrong := np.flatnonzero(means.any(axis=1) & ~means.diagonal()).tolist():
        return wrong
    suggests = np.array([[_shares_a_prefix(label, name) for name in names] for label in labels])
    suggests |= np.equal.outer(_stems(labels), _stems(names))
    is_another_order = suggests.any(axis=0).all() and suggests.any(axis=1).all()
    return np.flatnonzero(~suggests.diagonal()).tolist() if is_another_order else []


def _means(label: str, name: str) -> bool:
    """Whether it is the name but for a typo, a unit or an ending: nroth, north (m), Northing."""
    wanted, words = "".join(_words(name)), _words(re.sub(r"[(\[].*", "", label))
    rest = [word for word in words if not _FILLER.fullmatch(word) or word in _words(name)]
    return any(
        text == wanted or (len(wanted) > 3 and (_is_a_typo(text, wanted) or text == wanted + "ing"))
        for text in ("".join(words), "".join(rest))
    )


def _is_a_typo(text: str, wanted: str) -> bool:
    """Whether one letter is missing, extra, wrong or out of place. Digits must be the same."""
    shared = sum(b.size for b in difflib.SequenceMatcher(None, text, wanted).get_matching_blocks())
    is_near = max(len(text), len(wanted)) - shared <= 1 and text[:1] == wanted[:1]
    return is_near and re.findall(r"\d", text) == re.findall(r"\d", wanted)


def _shares_a_prefix(label: str, name: str) -> bool:
    wanted = "".join(_words(name))
    return any(word.startswith(wanted) or wanted.startswith(word) for word in _words(label))


def _stems(labels: list[str]) -> list[str]:
    """The labels without the prefix and the suffix that all share: x and y, for xpos and ypos."""
    first, last = (
        len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*ends, strict=False))))
        for ends in (labels, [label[::-1] for label in labels])
    )
    return [label[first : len(label) - last].casefold() or label for label in labels]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
