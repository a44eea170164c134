"""Records the files that Python opens, by an audit hook (PEP 578).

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

Stamp = tuple[int, int, int]  # a file's size, modification time and status-change time


@dataclass
class OpenedFile:
    """A file that was opened for reading."""

    stamp: Stamp | None  # as it was when first opened
    is_writable: bool = False  # as a database or a memory map usually is
    readers: set[type | None] = field(default_factory=set)  # filters' classes; None for other code


@dataclass
class Audit:
    """The files that a block of code has read and written, by their absolute paths."""

    ignored_threads: set[int | None]
    read: dict[str, OpenedFile] = field(default_factory=dict)
    written: set[str] = field(default_factory=set)
    has_run_programs: bool = False

    def record(self, event: str, arguments: tuple) -> None:
        match event, arguments:
            case "open", (path, _, flags):
                self._record_file(path, flags)
            case "sqlite3.connect", (path,):
                self._record_file(path, os.O_RDWR)
            case "os.rename", (_, path, *_):
                self._record_file(path, os.O_WRONLY)
            case _:
                self.has_run_programs = True

    def _record_file(self, name: Any, flags: int) -> None:
        if isinstance(name, int):
            return
        path = os.path.abspath(os.fsdecode(name))
        if flags & _WRITING:
            self.written.add(path)
        elif not path.endswith(KERNEL_SUFFIX) and not _is_showing_source():
            opened = self.read.setdefault(path, OpenedFile(stamp(path)))
            opened.is_writable |= bool(flags & os.O_RDWR)
            opened.readers.add(_calling_filter())


_audits: list[Audit] = []


@contextmanager
def audited() -> Iterator[Audit]:
    """Record the file accesses of this thread, and of the threads that it starts in the block."""
    threads = {thread.ident for thread in threading.enumerate()}
    audit = Audit(ignored_threads=threads - {threading.get_ident()})
    _audits.append(audit)
    try:
        yield audit
    finally:
        _audits[:] = [other for other in _audits if other is not audit]


def stamp(path: str) -> Stamp | None:
    """A file's size and times, which change with its content, or None if it does not exist."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _is_showing_source() -> bool:
    """Whether a warning or a traceback is opening a script to quote it, which is not an input."""
    return any(_module_of(frame) == "linecache" for frame in _callers())


def _calling_filter() -> type | None:
    """The class of the filter whose own code is running, if any.

    The search stops at the library's first frame. The library calls a model's functions on a
    filter's behalf, and what those read belongs to the model.
    """
    for frame in _callers():
        if _module_of(frame).startswith("spf."):
            break
        caller = type(frame.f_locals.get("self"))
        if issubclass(caller, spf.Filter):
            return caller
    return None


def _callers() -> Iterator[FrameType]:
    """The frames of the call stack, from the innermost outwards."""
    return (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _hook(event: str, arguments: tuple) -> None:
    if event in _EVENTS:
        for audit in _audits:
            if threading.get_ident() not in audit.ignored_threads:
                audit.record(event, arguments)


sys.addaudithook(_hook)
