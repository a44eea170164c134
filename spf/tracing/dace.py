"""Loads a private copy of daceypy. Only this module touches its private names.

Its C library holds one algebra for the whole process, and a change of order or of the number of
variables corrupts the polynomials that exist. So the first copy is left to the user.
"""

import importlib
import importlib.util
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from spf.base.errors import NotApplicable
from spf.base.timing import one_off

PRIVATE_NAME = "_spf_daceypy"


@cache
@one_off()
def dace() -> Any:
    """Return a module that has daceypy's `DA` and `DACEException`."""
    try:
        return _private_copy()
    except OSError as error:  # there is no temporary folder, or programs may not run from it
        if "daceypy" in sys.modules:
            raise NotApplicable(
                f"daceypy is in use in this process, and a second copy cannot be loaded ({error}): "
                "set TMPDIR to a folder from which programs may run"
            ) from error
        return importlib.import_module("daceypy")


def _private_copy() -> ModuleType:
    spec = importlib.util.find_spec("daceypy")
    assert spec is not None and spec.origin is not None
    installed = Path(spec.origin).parent
    with tempfile.TemporaryDirectory(prefix="spf-", ignore_cleanup_errors=True) as folder:
        # `core` loads the library that lies beside it. The other modules are read where they are.
        shutil.copy(installed / "core.py", folder)
        shutil.copytree(installed / "lib", Path(folder, "lib"))
        package = sys.modules[PRIVATE_NAME] = ModuleType(PRIVATE_NAME)
        package.__path__ = [folder, str(installed)]
        importlib.import_module(f"{PRIVATE_NAME}._DACEException")  # first, as daceypy itself does
        return importlib.import_module(f"{PRIVATE_NAME}._DA")
