"""A study's `out` folder: what is done, what is missing, and who may write there."""

import json
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from pipeline.store import locking
from pipeline.store.differences import check_continues
from pipeline.store.inputs import InputFile, Inputs
from pipeline.store.netcdf import read_results, write_results
from pipeline.store.outputs import Outputs
from pipeline.store.schema import FORMAT_VERSION, VARIABLES, Layout, is_complete
from pipeline.store.shard import Shard
from pipeline.store.yaml_writer import as_yaml, escaped
from pipeline.system.errors import UserError, writing_to

_DRAFTS = "study"  # tells a study's folders of drafts from a report's


class Completed(NamedTuple):
    """The parts of a study that are stored, and need no more work."""

    cells: np.ndarray  # booleans, by cell and run
    bound: bool  # the Cramér-Rao bound, or the reason why there is none
    posteriors: np.ndarray  # booleans, by run: the exact posterior, or the reason why there is none


class Folder:
    """The files of one study.

    Its results are those of results.nc, if that exists, overlaid by the shards in partial/ in the
    order of their numbers. A run of a study calls, while the folder is `locked`:

        check_resumable, begin, completed, then add for each shard, and finish

    Every file is replaced atomically, so the process may be killed at any point.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.results = path / "results.nc"
        self.config = path / "config.yaml"
        self.manifest = path / "study.json"
        self.partial = path / "partial"
        self._outputs = Outputs(path)
        self._inputs = Inputs()
        self._next_shard = 0

    @property
    def is_unfinished(self) -> bool:
        return self.manifest.exists() and (self.partial.exists() or not self.results.exists())

    @contextmanager
    def locked(self) -> Iterator["Folder"]:
        """Keep other writers out, and remove the drafts that a killed one has left."""
        with locking.held(self.path):
            self._outputs.discard_drafts(_DRAFTS)
            yield self

    def layout(self) -> Layout:
        """The layout of the stored study."""
        return self._read_manifest()[0]

    def check_resumable(
        self, layout: Layout, base_folders: dict[str, str], redo: Collection[str]
    ) -> None:
        """Refuse, touching nothing, unless `layout` is the stored study or a larger one."""
        if not self.manifest.exists():
            for path in (self.results, self.config, self.partial):
                if os.path.lexists(path):
                    raise UserError(f"{path} is in the way, and cannot be resumed: use another out")
        elif self._holds_runs():
            stored, inputs = self._read_manifest()
            inputs = inputs.moved_to(base_folders)
            today = inputs.read_again().added_to(layout)
            check_continues(inputs.added_to(stored), today, redo, self.path)
            if stored == layout and not (redo or self.is_unfinished):
                return
        if locking.is_being_written(self.results):
            raise unreadable_error(self.results, BlockingIOError())
        replaced = [self.manifest, self.results]
        if not self._has_config(layout):
            replaced.append(self.config)
        self._outputs.check(path.name for path in replaced)

    def begin(self, layout: Layout, base_folders: dict[str, str], redo: Collection[str]) -> None:
        """Record that this is the study from now on, and drop the runs of the filters to `redo`.

        The steps are ordered so that the stored study stays sound if they are interrupted.
        """
        stored, inputs = self._read_manifest() if self._holds_runs() else (None, Inputs())
        self._inputs = inputs.without(redo).moved_to(base_folders)
        with writing_to(self.path):
            if stored is None:
                self._clear_partial()
            elif redo:
                self._store_results(stored, without=redo)
            if self.results.exists() and stored != layout:
                self.partial.mkdir(exist_ok=True)  # results.nc is about to be out of date
        if (stored, inputs) != (layout, self._inputs):
            self._write_manifest(layout, self._inputs)
        if not self._has_config(layout) and not (stored == layout and self.config.exists()):
            self._write(self.config, as_yaml(_config_of(layout)))

    def add_inputs(self, layout: Layout, files: Collection[InputFile]) -> None:
        """Record the files that some runs have read, before their shard is added."""
        if (inputs := self._inputs.including(files)) != self._inputs:
            self._write_manifest(layout, inputs)
            self._inputs = inputs

    def completed(self, layout: Layout) -> Completed:
        """Find what is stored already. Call it before `add`, as it also numbers the next shard."""
        rows = {cell: row for row, cell in enumerate(layout.cells)}
        cells = np.zeros((len(rows), layout.runs), dtype=bool)
        posteriors = np.zeros(layout.runs, dtype=bool)
        bound = False
        names = "status", "bound_status", "posterior_log_likelihood", "posterior_reason"
        for shard in self._shards(layout, names):
            shard = shard.only(rows)
            arrays, runs = shard.arrays, slice(shard.runs.start, shard.runs.stop)
            if "bound_status" in arrays:
                bound = bool(is_complete(arrays["bound_status"]))
            for cell, status in zip(shard.cells, arrays.get("status", ()), strict=True):
                cells[rows[cell], runs] = is_complete(status)
            if "posterior_log_likelihood" in arrays:
                posteriors[runs] |= ~np.isnan(arrays["posterior_log_likelihood"]).all(axis=1)
            if "posterior_reason" in arrays:
                posteriors[runs] |= arrays["posterior_reason"] != b""
        self._next_shard = max((int(path.stem) + 1 for path in self._shard_files()), default=0)
        return Completed(cells, bound, posteriors)

    def add(self, shard: Shard) -> None:
        """Save a shard in partial/."""
        with writing_to(self.path):
            self.partial.mkdir(exist_ok=True)
            shard.save(self.partial / f"{self._next_shard:08}.npz")
        self._next_shard += 1

    def gather(self, layout: Layout, path: Path, without: Collection[str] = ()) -> None:
        """Write all the results so far to one NetCDF file, leaving out the filters in `without`."""
        cells = [cell for cell in layout.cells if cell.filter not in without]
        write_results(path, layout, (shard.only(cells) for shard in self._shards(layout)))

    def finish(self, layout: Layout) -> None:
        """Gather the shards into results.nc, and delete them."""
        if self.is_unfinished:
            self._store_results(layout)

    def _store_results(self, layout: Layout, without: Collection[str] = ()) -> None:
        with self._outputs.drafts(_DRAFTS) as drafts:
            self.gather(layout, drafts / self.results.name, without)
        self._clear_partial()

    def _read_manifest(self) -> tuple[Layout, Inputs]:
        try:
            stored = json.loads(self.manifest.read_text(encoding="utf-8"))
            check_format(stored.pop("format_version"), self.manifest)
            inputs = Inputs(**stored.pop("inputs", {}))
            return Layout(**stored), inputs
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            raise UserError(
                f"{self.manifest} is damaged, or was not written by spf: choose another out"
            ) from None

    def _write_manifest(self, layout: Layout, inputs: Inputs) -> None:
        manifest = {"format_version": FORMAT_VERSION, **asdict(layout), "inputs": asdict(inputs)}
        self._write(self.manifest, json.dumps(manifest))

    def _has_config(self, layout: Layout) -> bool:
        """Whether config.yaml holds just these settings, as when the user has edited and run it."""
        with suppress(OSError, yaml.YAMLError):
            return yaml.safe_load(self.config.read_bytes()) == _config_of(layout)
        return False

    def _write(self, path: Path, text: str) -> None:
        with self._outputs.drafts(_DRAFTS) as drafts:
            (drafts / path.name).write_text(text, encoding="utf-8")

    def _shards(self, layout: Layout, names: Collection[str] = VARIABLES) -> Iterator[Shard]:
        """All stored results, oldest first. Only the named variables are read from results.nc."""
        if self.results.exists():
            try:
                yield from read_results(self.results, layout.runs_per_block, names)
            except (OSError, RuntimeError, IndexError) as error:
                raise unreadable_error(self.results, error) from None
        yield from self._partial_shards()

    def _partial_shards(self) -> Iterator[Shard]:
        return filter(None, map(Shard.load, self._shard_files()))

    def _shard_files(self) -> list[Path]:
        return sorted(self.partial.glob("[0-9]" * 8 + ".npz"))

    def _holds_runs(self) -> bool:
        return self.results.exists() or any(shard.cells for shard in self._partial_shards())

    def _clear_partial(self) -> None:
        # In order, so that an interruption cannot leave a shard without those that replace it.
        for path in [*self._shard_files(), *self.partial.glob(".*.draft")]:
            path.unlink()
        with suppress(OSError):
            self.partial.rmdir()


def _config_of(layout: Layout) -> object:
    return escaped(yaml.safe_load(layout.attributes["config"]))


def unreadable_error(path: Path, error: Exception) -> UserError:
    """The error that explains why a results.nc cannot be read."""
    if locking.is_being_written(path):
        return UserError(
            f"another program has {path} open for writing: close it there, and try again"
        )
    if isinstance(error, OSError) and (error.errno or 0) > 0:  # NetCDF's own are negative
        return UserError(f"cannot read {path}: {error.strerror}")
    return UserError(
        f"cannot read {path}: it is damaged, or another program is writing to it. If none is, "
        "move it aside, and the same command computes the study again"
    )


def check_format(version: object, path: Path) -> None:
    """Refuse a file that spf did not write, or that a later release wrote in a newer format."""
    if not isinstance(version, int | np.integer):
        raise UserError(f"{path} was not written by spf: it has no format_version")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade scout-particle-filter"
        )
