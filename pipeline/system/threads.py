"""Keeps linear algebra on one thread, since several would add in varying orders."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from threadpoolctl import threadpool_limits

_VARIABLES = [
    f"{name}_THREADS" for name in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
]


def use_one_thread() -> None:
    threadpool_limits(1)  # for the libraries that are loaded; the variables are for the rest
    os.environ.update(dict.fromkeys(_VARIABLES, "1"))


@contextmanager
def one_thread() -> Iterator[None]:
    """For a process that is not ours to keep. Its environment is restored too."""
    import scipy.linalg  # noqa: F401  (its own library must be loaded to be limited)

    with threadpool_limits(1), mock.patch.dict(os.environ, dict.fromkeys(_VARIABLES, "1")):
        yield
