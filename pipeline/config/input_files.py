"""Finds the user's files on which a study's runs depend: those they open, and those they name."""

import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

import spf
from pipeline.config.fingerprint import reachable
from pipeline.store.inputs import CHANGED_IN_USE, InputFile
from pipeline.store.schema import Cell
from pipeline.system import audit, user_code

_CLOCK_TICK = 0.05  # seconds by which a file's time may lag the clock
_FILE_NAME = re.compile(r".{1,1000}\.(?!py$)[A-Za-z]\w{0,9}")  # code has its own digests
# The quoted name of a file in a format that only compiled code reads.
_BINARY_FILE = re.compile(r"""['"}]([^'"{}\n]+\.(?:nc4?|h5|hdf5?|parquet|feather|arrow))['"]""")


@contextmanager
def recording_inputs(filters: Mapping[Cell, spf.Filter]) -> Iterator[list[InputFile]]:
    """Yield a list that, on leaving, holds the user's files that the block has opened.

    A file that the block writes, or that a program it started has written, is marked as an output.
    """
    files: list[InputFile] = []
    began = time.time() - _CLOCK_TICK
    with audit.audited() as accesses:
        yield files
    files += [InputFile(path, None) for path in accesses.written if _is_users_file(path)]
    for path, opened in accesses.read.items():
        if path in accesses.written or path.endswith(".pyc") or not _is_users_file(path):
            continue
        is_changed = audit.stamp(path) != opened.stamp
        is_programs_output = accesses.has_run_programs and os.path.getmtime(path) > began
        if is_programs_output or (is_changed and opened.is_writable):
            files.append(InputFile(path, None))
        else:
            digest = CHANGED_IN_USE if is_changed else _digest(path)
            files += [
                InputFile(path, digest, name) for name in _filter_names(opened.readers, filters)
            ]


def named_files(
    things: Any, source: str | None, settings: Any, reader: str | None = None
) -> list[InputFile]:
    """The user's files whose names `things` hold, as values or as constants of their code.

    This finds the files that no audit sees: those that compiled code opens, and those that were
    read into a cache earlier. A name may be relative to the current folder, to the folder of the
    code, or to a folder that is named too.

    Args:
        things: The models, or one filter.
        source: The Python file that made them, which may have read a binary file to do so.
        settings: The options that they were made with, which may name such a file.
        reader: The filter's name, or None for the models.
    """
    texts, folders = set(_BINARY_FILE.findall(repr(settings))), {os.getcwd()}
    for item in reachable(things):
        if isinstance(item, CodeType):
            folders.add(os.path.dirname(os.path.abspath(item.co_filename)))
        elif isinstance(item, str | Path):
            texts.add(os.path.expanduser(item))
    if source:
        folders.add(os.path.dirname(os.path.abspath(source)))
        texts.update(_BINARY_FILE.findall(Path(source).read_text("utf-8", "replace")))
    names = set(filter(_FILE_NAME.fullmatch, texts))
    names |= {name.lstrip("/") for name in names}  # as in f"{folder}/gains.nc"
    if names:
        folders |= set(filter(os.path.isdir, _joined(folders, texts)))
    paths = sorted(filter(_is_users_file, _joined(folders, names)))
    return [InputFile(path, _digest(path), reader) for path in paths]


def _joined(folders: Iterable[str], names: set[str]) -> set[str]:
    return {os.path.normpath(os.path.join(folder, name)) for folder in folders for name in names}


def _filter_names(classes: set[type | None], filters: Mapping[Cell, spf.Filter]) -> set[str | None]:
    """The study's filters of these classes. None stands for any other reader, such as the model."""
    names: set[str | None] = set()
    for cls in classes:
        names |= {cell.filter for cell, each in filters.items() if type(each) is cls} or {None}
    return names


def _is_users_file(path: str) -> bool:
    return os.path.isfile(path) and user_code.is_users_file(path)


def _digest(path: str) -> str | None:
    with suppress(OSError):
        return _digest_at(path, audit.stamp(path))
    return None


@lru_cache(maxsize=4096)
def _digest_at(path: str, _: audit.Stamp | None) -> str:
    """A file's digest, cached by its stamp so that a large file is not read for each task."""
    return user_code.digest(Path(path))
