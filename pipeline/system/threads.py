"""Keeps linear algebra on one thread. Several would sum in varying orders, and change the bits."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from threadpoolctl import threadpool_limits

_VARIABLES = [
    f"{name}_THREADS" for name in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
]


def use_one_thread() -> None:
    """Limit this process, and those that it starts, to one thread for good."""
    threadpool_limits(1)  # for the libraries that are loaded; the variables are for the rest
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the user's own process to one thread for a block, and then restore its settings."""
    import scipy.linalg  # noqa: F401  (its own library must be loaded to be limited)

    with threadpool_limits(1), mock.patch.dict(os.environ, dict.fromkeys(_VARIABLES, "1")):
        yield
