"""The results of one task, and the .npz file that holds them until the study ends."""

import os
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline.store.schema import VARIABLES, Cell

Arrays = dict[str, np.ndarray]

_READ_ERRORS = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True)
class Shard:
    """Variables of results.nc for some cells on consecutive runs.

    In each array, one axis over `cells` stands for the dimensions `filter` and `particles`.
    """

    runs: range
    cells: tuple[Cell, ...]
    arrays: Arrays

    def only(self, cells: Collection[Cell]) -> "Shard":
        """This shard without any other cells than these."""
        kept = [row for row, cell in enumerate(self.cells) if cell in cells]
        if len(kept) == len(self.cells):
            return self
        arrays = {
            name: array[kept] if VARIABLES[name].per_cell else array
            for name, array in self.arrays.items()
            if kept or not VARIABLES[name].per_cell
        }
        return Shard(self.runs, tuple(self.cells[row] for row in kept), arrays)

    def save(self, path: Path) -> None:
        labels = {
            "_runs": np.array([self.runs.start, self.runs.stop]),
            "_filters": np.array([cell.filter for cell in self.cells], dtype=str),
            "_particles": np.array([cell.particles for cell in self.cells], dtype=int),
        }
        with atomically(path) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **labels, **self.arrays)

    @classmethod
    def load(cls, path: Path) -> "Shard | None":
        """Read a shard. It is None if the file is damaged, so that its runs are computed again."""
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    return None
            with np.load(path) as stored:
                arrays = dict(stored)
            runs = range(*arrays.pop("_runs"))
            cells = map(Cell, arrays.pop("_filters").tolist(), arrays.pop("_particles").tolist())
        except _READ_ERRORS:
            return None
        return cls(runs, tuple(cells), arrays)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` once it is complete and on the disk."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
