"""Notes the files that Python opens, by an audit hook (PEP 578).

Compiled code that opens a file by itself, as netCDF4, h5py and pyarrow do, raises no audit event.
"""

import os
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import spf
from spf.jit.cache import SUFFIX as KERNEL_SUFFIX

_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_EVENTS = {"open", "sqlite3.connect", "os.rename", "os.system", "subprocess.Popen"}

Stamp = tuple[int, int, int]


@dataclass
class Reading:
    """A file that was opened for reading."""

    stamp: Stamp | None  # when it was first opened
    is_writable: bool = False  # as a database or a memory map usually is
    readers: set[type | None] = field(default_factory=set)  # filters' classes; None for other code


@dataclass
class Audit:
    """What a block of code has done with files, by their absolute paths."""

    other_threads: set[int | None]
    read: dict[str, Reading] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    has_run_programs: bool = False

    def note(self, event: str, arguments: tuple) -> None:
        match event, arguments:
            case "open", (path, _, flags):
                self._note_file(path, flags)
            case "sqlite3.connect", (path,):
                self._note_file(path, os.O_RDWR)
            case "os.rename", (_, path, *_):
                self._note_file(path, os.O_WRONLY)
            case _:
                self.has_run_programs = True

    def _note_file(self, given: Any, flags: int) -> None:
        if isinstance(given, int):
            return
        path = os.path.abspath(os.fsdecode(given))
        if flags & _WRITING:
            self.written.add(path)
        elif not path.endswith(KERNEL_SUFFIX) and not _is_showing_source():
            reading = self.read.setdefault(path, Reading(stamp(path)))
            reading.is_writable |= bool(flags & os.O_RDWR)
            reading.readers.add(_calling_filter())


_audits: list[Audit] = []


@contextmanager
def audited() -> Iterator[Audit]:
    """Listen to this thread, and to the threads that it starts."""
    threads = {thread.ident for thread in threading.enumerate()}
    _audits.append(audit := Audit(other_threads=threads - {threading.get_ident()}))
    try:
        yield audit
    finally:
        _audits[:] = [other for other in _audits if other is not audit]


def stamp(path: str) -> Stamp | None:
    """A file's size and times, which change with its content. None if there is no such file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _is_showing_source() -> bool:
    """A warning or a traceback opens a script to quote it, which does not make it an input."""
    return any(_module_of(frame) == "linecache" for frame in _callers())


def _calling_filter() -> type | None:
    """The class of the filter whose own code is running. spf calls a model's functions itself."""
    for frame in _callers():
        if _module_of(frame).startswith("spf."):
            break
        if issubclass(caller := type(frame.f_locals.get("self")), spf.Filter):
            return caller
    return None


def _callers() -> Iterator[FrameType]:
    """From the innermost outwards."""
    return (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _hook(event: str, arguments: tuple) -> None:
    if event in _EVENTS:
        for audit in _audits:
            if threading.get_ident() not in audit.other_threads:
                audit.note(event, arguments)


sys.addaudithook(_hook)
