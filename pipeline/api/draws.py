"""The file in which `infer` keeps its draws as it goes, and from which it resumes.

It is NetCDF. The draws are in the root, for xarray, and in the group `posterior`, for ArviZ. The
group `journal` holds every log-likelihood that was computed. A run resumes by replaying those, so
the file holds no code and no state of the sampler.
"""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from pipeline.store.schema import DIGEST
from pipeline.store.shard import atomically
from pipeline.system.errors import UserError, as_input_errors, writing_to
from pipeline.system.versions import PROJECT, source_digest, versions
from spf.base.errors import InputError
from spf.fitting.journal import Journal, Mismatch
from spf.tables.netcdf_path import netcdf_path

SAVE_SECONDS = 2.0  # at least, between two saves
SAVE_SHARE = 0.05  # of the time, at most, goes into saving

Progress = Callable[[], tuple[list[Journal], xr.Dataset]]


class DrawsFile:
    """Without a `path` it keeps nothing. `problem` says in words what the draws are of."""

    def __init__(
        self, path: Path | None, problem: dict[str, str], draws: int, rng: Any, progress: Progress
    ) -> None:
        self.path, self._progress, self._draws = path, progress, draws
        self._stamp = _stamp(path)
        self._stored = _read(path) if path and self._stamp else None
        stored = self._stored.attrs if self._stored else {}
        self.seed = int(np.random.default_rng(rng).integers(2**63))
        if rng is None:
            self.seed = int(stored.get("seed", self.seed))
        release = {f"the version of {name}": version for name, version in versions().items()}
        release[f"the source of {PROJECT}"] = DIGEST + source_digest()
        self._problem = release | problem | {"the seed": f"{DIGEST}{self.seed}"}
        self._runs = self._stored.sizes["run"] if self._stored else 0
        self._is_finished = bool(stored.get("finished")) and stored["draws"] == draws
        self._due = time.monotonic() + SAVE_SECONDS
        if stored and (changes := self._changes(json.loads(stored["problem"]), stored["draws"])):
            raise _refusal(path, changes)

    def replay(self, journals: list[Journal]) -> None:
        """Hands each journal its stored rows."""
        if self._stored:
            ends = np.cumsum(self._stored["length"].values)[:-1]
            for journal, rows in zip(
                journals, np.split(self._stored["row"].values, ends), strict=True
            ):
                journal.replay(rows)

    def keep(self) -> None:
        """Saves the work so far, if the last save is long enough ago."""
        if self.path and (began := time.monotonic()) > self._due:
            self.save()
            self._due = began + max(SAVE_SECONDS, (time.monotonic() - began) / SAVE_SHARE)

    def save(self, finished: xr.Dataset | None = None) -> None:
        """Saves the `finished` draws or else the work so far, if the file lacks them."""
        if not self.path:
            return
        journals, draws = self._progress()
        rows = [journal.rows for journal in journals]
        runs = sum(map(len, rows))
        if runs == self._runs and (finished is None or self._is_finished):
            return
        if _stamp(self.path) != self._stamp:
            raise UserError(f"another program has written to {self.path}, so it is left as it is")
        journal = xr.Dataset(
            {"row": (("run", "column"), np.vstack(rows)), "length": ("part", [*map(len, rows)])},
            attrs={
                "problem": json.dumps(self._problem),
                "seed": self.seed,
                "draws": self._draws,
                "finished": int(finished is not None),
            },
        )
        draws = draws if finished is None else finished
        with writing_to(self.path.parent), atomically(self.path) as draft:
            draws.to_netcdf(name := netcdf_path(draft), engine="netcdf4")
            for group, dataset in ("posterior", draws), ("journal", journal):
                dataset.to_netcdf(name, "a", group=group, engine="netcdf4")
        self._stamp, self._runs, self._is_finished = _stamp(self.path), runs, finished is not None

    def _changes(self, problem: dict[str, str], draws: int) -> list[str]:
        found = [f"draws was {draws}, and cannot fall to {self._draws}"] * int(self._draws < draws)
        for key, now in self._problem.items():
            if (before := problem.get(key, now)) != now:
                change = (
                    "is not the same" if now.startswith(DIGEST) else f"was {before}, and is {now}"
                )
                found.append(f"{key} {change}")
        return found


@contextmanager
def open_draws(
    save: str | os.PathLike | None,
    problem: dict[str, str],
    draws: int,
    rng: Any,
    progress: Progress,
) -> Iterator[DrawsFile]:
    """The file, which no other run may then write. Ctrl-C saves what has been computed."""
    if not isinstance(save, str | os.PathLike | None):
        raise InputError(f"`save` must be the name of a file, not {save!r}")
    path = None if save is None else Path(save).expanduser().resolve()
    with as_input_errors(), _locked(path) if path else nullcontext():
        file = DrawsFile(path, problem, draws, rng, progress)
        try:
            yield file
        except Mismatch as error:
            raise _refusal(path, [str(error)]) from None
        except KeyboardInterrupt:
            file.save()
            raise


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    lock = FileLock(name := path.with_name(f".{path.name}.lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise UserError(f"another run is writing to {path}") from None
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            name.unlink()


def _stamp(path: Path | None) -> tuple[int, int] | None:
    """What changes whenever the file is written."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path and path.exists() else None


def _read(path: Path) -> xr.Dataset:
    """The journal of a file that holds nothing but what was written here."""
    with suppress(OSError, RuntimeError):
        with netCDF4.Dataset(name := netcdf_path(path)) as file:
            is_ours = file.groups.keys() == {"posterior", "journal"}
            is_ours = is_ours and file.variables.keys() == file["posterior"].variables.keys()
        if is_ours and "problem" in (journal := xr.load_dataset(name, group="journal")).attrs:
            return journal
    raise UserError(
        f"{path} is there already, and is not a file of draws that can be resumed: choose another "
        "name to save to"
    )


def _refusal(path: Path | None, changes: list[str]) -> UserError:
    return UserError(
        f"{path} holds the draws of a different problem:\n  " + "\n  ".join(changes) + "\n"
        "Choose another name to save to, or delete that file."
    )
