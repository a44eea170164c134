"""Writes files into an output folder without ever replacing one of the user's.

Files are written into a temporary folder of drafts, and are then moved into place together. A list
of checksums beside them tells which files spf wrote, and whether they have been edited since.
"""

import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pipeline.store.shard import atomically
from pipeline.system.errors import UserError, writing_to
from pipeline.system.progress import console
from pipeline.system.user_code import checksum

CHECKSUMS = "spf-checksums.json"
BACKUP = "earlier-report"

Checksums = dict[str, list[str]]  # by name. A file has two while it is being replaced


@dataclass(frozen=True)
class Outputs:
    """The files that spf keeps in `folder`, each named by its path from there.

    The files in `unlisted` are spf's by their content, but have no checksum. Nothing tells whether
    they were edited, so they are moved into a subfolder when their place is needed.
    """

    folder: Path
    unlisted: Collection[str] = ()

    def check(self, names: Iterable[str]) -> None:
        """Refuse unless files of these names can be written with no loss."""
        checksums = self._checksums()
        with writing_to(self.folder):
            found = {self._obstacle(name, checksums) for name in names}
        if obstacles := sorted(filter(None, found)):
            those = "those files" if len(obstacles) > 1 else "that file"
            advice = f"Move or rename {those} and repeat the command, or write to another folder."
            raise UserError("\n".join([*obstacles, advice]))

    @contextmanager
    def drafts(self, kind: str, superseding: Iterable[str] = ()) -> Iterator[Path]:
        """Yield an empty folder, whose files are moved into place if the block succeeds.

        Files of spf's that match a pattern in `superseding`, and have no draft, are then removed.
        """
        with (
            writing_to(self.folder),
            tempfile.TemporaryDirectory(
                prefix=f".spf-{kind}-", dir=self.folder, ignore_cleanup_errors=True
            ) as drafts,
        ):
            yield Path(drafts)
            self._move_into_place(Path(drafts), superseding)

    def discard_drafts(self, kind: str) -> None:
        """Remove the drafts that a killed process has left."""
        for drafts in self.folder.glob(f".spf-{kind}-*"):
            shutil.rmtree(drafts, ignore_errors=True)

    def _move_into_place(self, drafts: Path, superseding: Iterable[str]) -> None:
        new = {name: [_flushed_checksum(drafts / name)] for name in _files(drafts, ["**/*"])}
        self.check(new)
        old = self._checksums()
        stale = _files(self.folder, superseding) - new.keys()
        stale = {name for name in stale if not self._obstacle(name, old)}
        # However the moves are interrupted, each file has one of the checksums in the list.
        self._update_checksums({name: old.get(name, []) + new[name] for name in new})
        self._back_up({*new, *stale}.intersection(self.unlisted) - old.keys())
        for name in new:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(drafts / name, self.folder / name)  # a subfolder may be on another disk
        for name in stale:
            (self.folder / name).unlink(missing_ok=True)
        self._update_checksums(new, without=stale)

    def _obstacle(self, name: str, checksums: Checksums) -> str | None:
        """A sentence on why a file of this name cannot be written, or None if it can."""
        path = self.folder / name
        for parent in (self.folder / each for each in Path(name).parents):
            if os.path.lexists(parent) and not parent.is_dir():
                return f"{parent} is in the way: spf needs a folder of that name."
        if path.is_symlink():
            return f"{path} is in the way: it is a link, which spf did not make."
        if path.is_file() and name in checksums:
            is_edited = checksum(path) not in checksums[name]
            return f"{path} has changed since spf wrote it." if is_edited else None
        if path.exists() and name not in self.unlisted:
            return f"{path} is in the way: spf has no record of writing it."
        return None

    def _back_up(self, names: Collection[str]) -> None:
        """Move these files into a new subfolder."""
        if not names:
            return
        backup = unused_path(self.folder / BACKUP, "-")
        for name in names:
            (backup / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(self.folder / name, backup / name)
        console.print(f"The earlier report is kept in {backup}, in case you have edited it.")

    def _checksums(self) -> Checksums:
        path = self.folder / CHECKSUMS
        if not os.path.lexists(path):
            return {}
        try:
            return dict(json.loads(path.read_bytes())["sha256"])
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise UserError(
                f"{path} cannot be read as spf's list of its files ({error}): restore it, or write "
                "to another folder"
            ) from None

    def _update_checksums(self, changed: Checksums, without: Collection[str] = ()) -> None:
        """Update the list. It is read anew, as a study may run while its report is written."""
        kept = {name: known for name, known in self._checksums().items() if name not in without}
        text = json.dumps({"sha256": kept | changed}, indent=1, sort_keys=True)
        with atomically(self.folder / CHECKSUMS) as draft:
            draft.write_text(text, encoding="utf-8")


def unused_path(path: Path, separator: str) -> Path:
    """This path if nothing is there, or else the first free one with a number from 2 appended."""
    numbered = (Path(f"{path}{separator}{n}") for n in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))


def _flushed_checksum(path: Path) -> str:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    return checksum(path)


def _files(folder: Path, patterns: Iterable[str]) -> set[str]:
    paths = (path for pattern in patterns for path in folder.glob(pattern))
    return {path.relative_to(folder).as_posix() for path in paths if path.is_file()}
