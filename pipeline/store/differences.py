"""Decides whether a study may resume a stored one, and says what differs if it may not."""

from collections.abc import Collection
from pathlib import Path

from pipeline.store.schema import DIGEST, Layout
from pipeline.system.errors import UserError


def check_continues(old: Layout, new: Layout, redo: Collection[str], folder: Path) -> None:
    """Raise a UserError unless `new` is `old` with at most more runs, filters or counts.

    The filters in `redo` may differ freely. If only other filters differ, the message suggests
    adding them to `redo`.
    """
    if not (found := _differences(old, new, redo)):
        return
    changed = [name for name in new.filters if has_changed(old, new, _sections(new, name))]
    again = list(dict.fromkeys([*redo, *changed]))
    advice = "Undo the change, or choose another out."
    if not _differences(old, new, again):
        advice = (
            f"Add redo=[{','.join(again)}] to compute {' and '.join(again)} again and keep the "
            "rest, or choose another out."
        )
    raise UserError(f"{folder} holds a different study:\n  " + "\n  ".join(found) + f"\n{advice}")


def has_changed(old: Layout, new: Layout, sections: Collection[str]) -> bool:
    """Whether any of these sections differs, of those that both fingerprints have."""
    return any(_changes(old, new, section) for section in sections)


def _sections(layout: Layout, name: str) -> list[str]:
    """The sections of the fingerprint that are about one filter."""
    cells = [f"values of {cell}" for cell in layout.cells if cell.filter == name]
    return [f"filters.{name}", f"tuning of {name}", *cells]


def _differences(old: Layout, new: Layout, redo: Collection[str] = ()) -> list[str]:
    """Describe each thing that stops `new` from continuing `old`, except in the filters to redo."""
    found = [f"runs was {old.runs}, and cannot fall to {new.runs}"] if new.runs < old.runs else []
    for name, count in [cell for cell in old.cells if cell not in new.cells]:
        if name not in new.filters:
            found.append(f"filter {name} would be dropped")
        elif name not in redo and old.filters[name] == new.filters[name]:
            prefix = f"filters.{name}." if count in new.counts else ""
            found.append(f"{prefix}particles={count} would be dropped")
    if not found:
        for cell, runs in old.runs_by_cell.items():
            if cell.filter not in redo and new.runs_by_cell.get(cell, runs) < runs:
                found.append(f"{cell} had {runs} runs, which cannot fall")
    redone = {section for name in redo for section in _sections(old, name)}
    for section in old.fingerprint.keys() - redone:
        found += _changes(old, new, section)
    return sorted(set(found))  # filters may share a file


def _changes(old: Layout, new: Layout, section: str) -> list[str]:
    """Describe each value that differs in one section of the two fingerprints."""
    if section not in old.fingerprint or section not in new.fingerprint:
        return []
    was, now, found = old.fingerprint[section], new.fingerprint[section], []
    for key in was.keys() | now.keys():
        before, after = was.get(key, "unset"), now.get(key, "unset")
        if before != after:
            change = f"was {before}, and is {after}"
            found.append(f"{key} {'has changed' if DIGEST in change else change}")
    return found
