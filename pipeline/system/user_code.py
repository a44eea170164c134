"""Loads the user's Python files, records what they read, and tells them from installed ones."""

import builtins
import hashlib
import os
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

from pipeline.system.audit import audited
from pipeline.system.errors import USER_PREFIX, UserError

_CACHE = Path(os.path.expanduser("~/.cache")).resolve()  # Path.home() fails for a user with none
_SYSTEM_FOLDERS = [
    Path(str(folder)).resolve()
    for folder in (
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(os.__file__).parent,
        Path(__file__).parents[1],
        Path(__file__).parents[2] / "spf",
        _CACHE,
        *("/dev", "/etc", "/proc", "/sys", "/usr/share"),
    )
]
_users_folders: set[Path] = set()  # the folders of the files that the user has named


def checksum(path: Path) -> str:
    """The SHA-256 of a file's contents."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(path: Path) -> str:
    return checksum(path)[:16]


def load_module(path: Path) -> ModuleType:
    """Run a file as a module. Use it inside `tracking`."""
    if not path.is_file():
        raise UserError(f"there is no file {path}")
    module = ModuleType(USER_PREFIX + path.stem.replace(".", "_"))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    return module


@contextmanager
def tracking(path: Path) -> Iterator[dict[str, str]]:
    """Let `path` import the modules beside it, and record the user's files that the block reads.

    On leaving, the yielded dict holds a digest of each such file, by its name. The user's modules
    are then removed from `sys.modules`, so that cloudpickle sends their code instead of their
    names, and workers need none of the files.
    """
    digests: dict[str, str] = {}
    opened: set[str] = set()
    _users_folders.add(path.resolve().parent)
    is_users_file.cache_clear()
    known = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        with _refusing_name_clash(path.parent), audited() as audit:
            yield digests
    finally:
        sys.path.remove(str(path.parent))
        # Every source is found first, as a namespace package needs its parent for that.
        sources = {name: source_of(sys.modules[name]) for name in sys.modules.keys() - known}
        for name, source in sources.items():
            if source and is_users_file(source):
                opened.add(source)
                del sys.modules[name]
    opened.update(name for name, file in audit.read.items() if not file.is_writable)
    # A file goes by its name alone, so that a study can move to another folder or machine.
    for file in sorted({path.absolute(), *map(Path, filter(is_users_file, opened))}):
        if file.is_file() and file.suffix != ".pyc":
            digests[file.name] = digests.get(file.name, "") + digest(file)


@contextmanager
def _refusing_name_clash(folder: Path) -> Iterator[None]:
    """Refuse to import the user's own module `pipeline`, as this package would come instead."""
    candidates = folder / "pipeline.py", folder / "pipeline"
    clashes = [path for path in candidates if path.exists() and is_users_file(str(path))]
    plain_import = builtins.__import__

    def checked_import(name: str, globals: Any = None, *rest: Any, **options: Any) -> ModuleType:
        importer = (globals or {}).get("__file__")
        if name.partition(".")[0] == "pipeline" and importer and is_users_file(importer):
            raise UserError(
                f"{Path(importer).name} imports `pipeline`, but spf has a package of that name, "
                f"which hides {clashes[0]}: rename yours"
            )
        return plain_import(name, globals, *rest, **options)

    with mock.patch("builtins.__import__", checked_import) if clashes else nullcontext():
        yield


def is_users_module(module: ModuleType | None) -> bool:
    """Whether a module is a script, a notebook, or a file that is not installed."""
    if module is None or module.__name__ == "__main__":
        return True
    source = source_of(module)
    return source is not None and is_users_file(source)


def source_of(module: ModuleType) -> str | None:
    """A Python module's file, or the folder of a package that has no __init__.py."""
    spec = getattr(module, "__spec__", None)
    if spec and not spec.origin:
        return next(iter(spec.submodule_search_locations or ()), None)
    file = getattr(module, "__file__", None)
    return file if file and file.endswith(".py") else None


@cache
def is_users_file(name: str) -> bool:
    """Whether a file is the user's own, and not part of Python, a package or the system.

    The nearest folder above it that is known to be one or the other decides.
    """
    path = Path(name).resolve()
    if path.parent == _CACHE and _CACHE in _users_folders:  # its subfolders are still others'
        return True
    for folder in path, *path.parents:
        if folder in _SYSTEM_FOLDERS:
            return False
        if folder in _users_folders:
            return True
    return True
