"""Loads a user's Python files, and notes what they read."""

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
_NOT_THE_USERS = [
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
_homes: set[Path] = set()  # the folders of the files that the user has named


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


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
    """Let `path` import its neighbours; on leaving, the result holds a digest of each file read.

    The user's modules are then forgotten, so cloudpickle sends their code instead of their names
    and the workers need none of the files.
    """
    digests: dict[str, str] = {}
    opened: set[str] = set()
    _homes.add(path.resolve().parent)
    is_own.cache_clear()
    known = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        with _refusing_shadows(path.parent), audited() as audit:
            yield digests
    finally:
        sys.path.remove(str(path.parent))
        forgotten = []
        for name in sys.modules.keys() - known:
            source = source_of(sys.modules[name])
            if source and is_own(source):
                opened.add(source)
                forgotten.append(name)
        for name in forgotten:
            del sys.modules[name]
    opened.update(name for name, reading in audit.read.items() if not reading.is_writable)
    # A file goes by its name alone, so that a study can move to another folder or machine.
    for file in sorted({path.absolute(), *(Path(name) for name in opened if is_own(name))}):
        if file.is_file() and file.suffix != ".pyc":
            digests[file.name] = digests.get(file.name, "") + digest(file)


@contextmanager
def _refusing_shadows(folder: Path) -> Iterator[None]:
    """A neighbour named `pipeline` cannot be imported: the user would get this package."""
    candidates = folder / "pipeline.py", folder / "pipeline"
    shadows = [path for path in candidates if path.exists() and is_own(str(path))]
    plain_import = builtins.__import__

    def checked_import(name: str, globals: Any = None, *rest: Any, **options: Any) -> ModuleType:
        importer = (globals or {}).get("__file__")
        if name.partition(".")[0] == "pipeline" and importer and is_own(importer):
            raise UserError(
                f"{Path(importer).name} imports `pipeline`, but spf has a package of that name, "
                f"which hides {shadows[0]}: rename yours"
            )
        return plain_import(name, globals, *rest, **options)

    with mock.patch("builtins.__import__", checked_import) if shadows else nullcontext():
        yield


def is_own_module(module: ModuleType | None) -> bool:
    """A script, a notebook, or a file that is not installed."""
    if module is None or module.__name__ == "__main__":
        return True
    source = source_of(module)
    return source is not None and is_own(source)


def source_of(module: ModuleType) -> str | None:
    """A Python module's file, or the folder of a package that has no __init__.py."""
    spec = getattr(module, "__spec__", None)
    if spec and not spec.origin:
        return next(iter(spec.submodule_search_locations or ()), None)
    file = getattr(module, "__file__", None)
    return file if file and file.endswith(".py") else None


@cache
def is_own(name: str) -> bool:
    """By the nearest folder above it that is known to be the user's, or not to be."""
    path = Path(name).resolve()
    for folder in path, *path.parents:
        if folder in _homes or folder in _NOT_THE_USERS:
            return folder not in _NOT_THE_USERS or (
                folder in _homes and folder == _CACHE == path.parent
            )
    return True
