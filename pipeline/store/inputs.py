"""The record of the user's files on which a study's stored runs depend."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from pipeline.store.schema import DIGEST, Layout
from pipeline.system.errors import UserError
from pipeline.system.user_code import digest

CHANGED_IN_USE = "changed"  # in place of the digest of a file that changed while a task ran
STUDY_SECTION = "study"  # the fingerprint's section for all that is not one filter's own


class InputFile(NamedTuple):
    """A file that some runs have opened."""

    path: str  # absolute
    digest: str | None  # None if the runs write it, so that it is no input after all
    filter: str | None = None  # None if the model reads it


@dataclass(frozen=True)
class Inputs:
    """The files that a study's runs have read. It is stored in study.json.

    Attributes:
        base_folders: The current folder and the folders of the user's code. A file that has moved
            along with one of them is found again.
        digests: The digest of each file, by the section of the fingerprint and then by path.
        outputs: The files that the runs write, which are therefore not inputs.
    """

    base_folders: dict[str, str] = field(default_factory=dict)
    digests: dict[str, dict[str, str]] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)

    def including(self, files: Collection[InputFile]) -> "Inputs":
        """This record with more files. It refuses one that differs from what earlier runs read."""
        outputs = {*self.outputs, *(file.path for file in files if file.digest is None)}
        digests = {
            section: {path: found for path, found in known.items() if path not in outputs}
            for section, known in self.digests.items()
        }
        for path, found, name in files:
            if found is None or path in outputs:
                continue
            earlier = {known[path] for known in digests.values() if path in known}
            if found == CHANGED_IN_USE or earlier - {found}:
                raise UserError(
                    f"the file {path} has changed since the study's first runs read it. Restore "
                    "it and repeat the command, or choose another out."
                )
            digests.setdefault(_section(name), {})[path] = found
        return Inputs(self.base_folders, digests, sorted(outputs))

    def without(self, filters: Collection[str]) -> "Inputs":
        """This record without the files that these filters have read."""
        dropped = set(map(_section, filters))
        return replace(self, digests={k: v for k, v in self.digests.items() if k not in dropped})

    def moved_to(self, base_folders: dict[str, str]) -> "Inputs":
        """This record, with each file in the place where a run would find it today."""
        moves = [(old, base_folders.get(key, old)) for key, old in self.base_folders.items()]

        def place(path: str) -> str:
            for old, new in moves:
                if new != old and Path(path).is_relative_to(old):
                    moved = new / Path(path).relative_to(old)
                    if moved.is_file():
                        return str(moved)
            return path

        digests = {
            section: {place(path): found for path, found in known.items()}
            for section, known in self.digests.items()
        }
        return Inputs(base_folders, digests, sorted(map(place, self.outputs)))

    def read_again(self) -> "Inputs":
        """This record with today's digests. A missing file keeps its own: a worker may have it."""
        digests = {section: dict(known) for section, known in self.digests.items()}
        for known in digests.values():
            for path in known:
                with suppress(OSError):
                    known[path] = digest(Path(path))
        return replace(self, digests=digests)

    def added_to(self, layout: Layout) -> Layout:
        """The layout with these files in its fingerprint."""
        fingerprint = {
            section: values
            | {f"the file {path}": DIGEST + d for path, d in self.digests.get(section, {}).items()}
            for section, values in layout.fingerprint.items()
        }
        return replace(layout, fingerprint=fingerprint)


def _section(filter: str | None) -> str:
    return STUDY_SECTION if filter is None else f"filters.{filter}"
