"""The record of the user's files on which a study's stored runs depend."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from pipeline.store.schema import DIGEST, Layout
from pipeline.system.errors import UserError
from pipeline.system.user_code import digest

UNSTEADY = "unsteady"  # the digest of a file that changed between its opening and the task's end
STUDY = "study"  # the fingerprint's section for all that is not one filter's own


class InputFile(NamedTuple):
    path: str  # absolute
    digest: str | None  # None if the runs write it, so that it is no input after all
    filter: str | None = None  # None if the model reads it


@dataclass(frozen=True)
class Inputs:
    """The digests of files, by the section of the fingerprint that they belong to, and by path.

    `homes` holds the current folder and the folders of the user's code, so that files which have
    moved along with one of those are found again. `outputs` lists the files that the runs write.
    """

    homes: dict[str, str] = field(default_factory=dict)
    digests: dict[str, dict[str, str]] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)

    def including(self, files: Iterable[InputFile]) -> "Inputs":
        """With these files too. It refuses one that differs from what earlier runs have read."""
        files = list(files)
        outputs = {*self.outputs, *(file.path for file in files if file.digest is None)}
        digests = {
            section: {path: found for path, found in known.items() if path not in outputs}
            for section, known in self.digests.items()
        }
        for path, found, name in files:
            if found is None or path in outputs:
                continue
            if found == UNSTEADY or any(k.get(path, found) != found for k in digests.values()):
                raise UserError(
                    f"the file {path} has changed since the study's first runs read it. Restore "
                    "it and repeat the command, or choose another out."
                )
            digests.setdefault(_section(name), {})[path] = found
        return Inputs(self.homes, digests, sorted(outputs))

    def without(self, filters: Collection[str]) -> "Inputs":
        dropped = set(map(_section, filters))
        return replace(self, digests={k: v for k, v in self.digests.items() if k not in dropped})

    def moved_to(self, homes: dict[str, str]) -> "Inputs":
        """The same record, with each file in the place where a run would find it today."""
        moves = [(old, homes[k]) for k, old in self.homes.items() if homes.get(k, old) != old]

        def place(path: str) -> str:
            for old, new in moves:
                if Path(path).is_relative_to(old):
                    moved = new / Path(path).relative_to(old)
                    if moved.is_file():
                        return str(moved)
            return path

        digests = {
            section: {place(path): found for path, found in known.items()}
            for section, known in self.digests.items()
        }
        return Inputs(homes, digests, sorted(map(place, self.outputs)))

    def read_again(self) -> "Inputs":
        """With today's digests. A file that is not here may be on a worker, which reports it."""
        digests = {section: dict(known) for section, known in self.digests.items()}
        for known in digests.values():
            for path in known:
                with suppress(OSError):
                    known[path] = digest(Path(path))
        return replace(self, digests=digests)

    def added_to(self, layout: Layout) -> Layout:
        """The layout, with these files in its fingerprint."""
        fingerprint = {
            section: values
            | {f"the file {path}": DIGEST + d for path, d in self.digests.get(section, {}).items()}
            for section, values in layout.fingerprint.items()
        }
        return replace(layout, fingerprint=fingerprint)


def _section(filter: str | None) -> str:
    return STUDY if filter is None else f"filters.{filter}"
