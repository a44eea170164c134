"""Where tasks run: in this process, on a private Ray, or on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.config.schema import ExecutorConfig
from pipeline.executors.base import Executor, Inline


@contextmanager
def open_executor(settings: ExecutorConfig) -> Iterator[Executor]:
    if settings.name == "inline":
        yield Inline()
        return
    from pipeline.executors import on_ray

    with on_ray.connected(settings) as executor:
        yield executor
