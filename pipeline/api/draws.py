"""Runs `spf.infer`'s sampler, and keeps its draws in a file from which it can resume.

The file is NetCDF. The draws are in the root, for xarray, and in the group `posterior`, for ArviZ.
The group `journal` holds every log-likelihood that was computed. A run resumes by replaying those,
so the file holds no code and no state of the sampler.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from pipeline.executors.pool import open_pool
from pipeline.store.locking import locked
from pipeline.store.schema import DIGEST
from pipeline.store.shard import atomically
from pipeline.system.errors import UserError, as_input_errors, writing_to
from pipeline.system.versions import PROJECT, source_digest, versions
from spf.base.errors import InputError
from spf.base.netcdf_path import netcdf_path
from spf.fitting.journal import ReplayMismatch
from spf.fitting.mcmc.sampler import PosteriorSampler

SAVE_SECONDS = 2.0  # at least, between two saves
SAVE_SHARE = 0.05  # of the time, at most, goes into saving


def run_sampler(
    sampler: PosteriorSampler,
    rng: int | np.random.Generator | None,
    executor: str | Mapping[str, Any],
    save: str | os.PathLike | None,
    progress: bool,
) -> xr.Dataset:
    """Runs the chains on the executor. If there is a file to `save` to, it resumes from that."""
    if not isinstance(save, str | os.PathLike | None):
        raise InputError(f"`save` must be the name of a file, not {save!r}")
    seed = int(np.random.default_rng(rng).integers(2**63))
    steps = sampler.chain_count * (sampler.warmup + sampler.draws)

    def run(seed: int, stored: list[np.ndarray], checkpoint: Callable[[], None]) -> xr.Dataset:
        with open_pool(executor, steps, progress) as pool:
            return sampler.run(seed, stored, lambda jobs: pool.run(jobs, checkpoint), checkpoint)

    if save is None:
        return run(seed, [], lambda: None)
    path = Path(save).expanduser().resolve()
    with as_input_errors(), _locked(path):
        file = DrawsFile(path, sampler, seed, prefer_stored_seed=rng is None)
        try:
            draws = run(file.seed, file.stored_rows, file.checkpoint)
        except ReplayMismatch as error:
            raise _refusal(path, [str(error)]) from None
        except KeyboardInterrupt:
            file.save()
            raise
        file.save(draws)
    return draws


class DrawsFile:
    """The file of one sampler's draws. It refuses a file that holds those of another problem."""

    def __init__(
        self, path: Path, sampler: PosteriorSampler, seed: int, prefer_stored_seed: bool
    ) -> None:
        self.path, self.sampler, self._stamp = path, sampler, _stamp(path)
        stored = _read_journal(path) if self._stamp else None
        self.seed = int(stored.seed) if stored and prefer_stored_seed else seed
        self._problem = {f"the version of {name}": version for name, version in versions().items()}
        self._problem[f"the source of {PROJECT}"] = DIGEST + source_digest()
        self._problem |= sampler.fingerprint() | {"the seed": f"{DIGEST}{self.seed}"}
        self.stored_rows: list[np.ndarray] = []
        self._runs, self._is_finished = 0, False
        if stored:
            if changes := self._changes(json.loads(stored.problem), stored.draws):
                raise _refusal(path, changes)
            self.stored_rows = np.split(stored["row"].values, stored["length"].values.cumsum()[:-1])
            self._runs = stored.sizes["run"]
            self._is_finished = bool(stored.finished) and stored.draws == sampler.draws
        self._due = time.monotonic() + SAVE_SECONDS

    def checkpoint(self) -> None:
        """Saves the work so far, if the last save is long enough ago."""
        began = time.monotonic()
        if began > self._due:
            self.save()
            self._due = began + max(SAVE_SECONDS, (time.monotonic() - began) / SAVE_SHARE)

    def save(self, finished: xr.Dataset | None = None) -> None:
        """Saves the `finished` draws or else the work so far, if the file lacks them."""
        rows = [journal.rows for journal in self.sampler.journals]
        runs = sum(map(len, rows))
        if runs <= self._runs and (finished is None or self._is_finished):
            return
        if _stamp(self.path) != self._stamp:
            raise UserError(f"another program has written to {self.path}, so it is left as it is")
        journal = xr.Dataset(
            {"row": (("run", "column"), np.vstack(rows)), "length": ("part", [*map(len, rows)])},
            attrs={
                "problem": json.dumps(self._problem),
                "seed": self.seed,
                "draws": self.sampler.draws,
                "finished": int(finished is not None),
            },
        )
        draws = self.sampler.draws_so_far() if finished is None else finished
        with writing_to(self.path.parent), atomically(self.path) as draft:
            name = netcdf_path(draft)
            draws.to_netcdf(name, engine="netcdf4")
            draws.to_netcdf(name, "a", group="posterior", engine="netcdf4")
            journal.to_netcdf(name, "a", group="journal", engine="netcdf4")
        self._stamp, self._runs, self._is_finished = _stamp(self.path), runs, finished is not None

    def _changes(self, problem: dict[str, str], draws: int) -> list[str]:
        """How the present problem differs from the stored one, in words."""
        changes = []
        if self.sampler.draws < draws:
            changes.append(f"draws was {draws}, and cannot fall to {self.sampler.draws}")
        for key, now in self._problem.items():
            before = problem.get(key, now)
            if before != now:
                how = "is not the same" if now.startswith(DIGEST) else f"was {before}, and is {now}"
                changes.append(f"{key} {how}")
        return changes


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    name = path.with_name(f".{path.name}.lock")
    with locked(path, name, name.with_suffix(".running")):
        try:
            yield
        finally:
            with suppress(OSError):
                name.unlink()


def _stamp(path: Path) -> tuple[int, int] | None:
    """What changes whenever the file is written."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def _read_journal(path: Path) -> xr.Dataset:
    """The journal of a file that holds nothing but what was written here."""
    with suppress(OSError, RuntimeError):
        name = netcdf_path(path)
        with netCDF4.Dataset(name) as file:
            is_ours = file.groups.keys() == {"posterior", "journal"}
            is_ours = is_ours and file.variables.keys() == file["posterior"].variables.keys()
        if is_ours and "problem" in (journal := xr.load_dataset(name, group="journal")).attrs:
            return journal
    raise UserError(
        f"{path} is there already, and is not a file of draws that can be resumed: choose another "
        "name to save to"
    )


def _refusal(path: Path, changes: list[str]) -> UserError:
    return UserError(
        f"{path} holds the draws of a different problem:\n  " + "\n  ".join(changes) + "\n"
        "Choose another name to save to, or delete that file."
    )
