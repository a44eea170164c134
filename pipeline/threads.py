"""Keeps linear algebra on one thread, since several would add in varying orders."""

import os

from threadpoolctl import threadpool_limits


def use_one_thread() -> None:
    threadpool_limits(1)  # for the libraries that are loaded; the variables are for the rest
    for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM"):
        os.environ[f"{library}_THREADS"] = "1"
