"""Where tasks run: in this process, on a private Ray, or on a cluster.

    base            The `Executor` protocol that the scheduler uses, and the inline executor.
    on_ray          Starts or joins Ray, and submits tasks to it.
    worker          The function that a Ray worker runs for each task.
    slurm           Starts Ray on every node of a Slurm job.
    reaper          Ends a private Ray's processes, even if the driver is killed.
    ray_internals   The only user of Ray's private names.
    pool            Runs the chains and searches of a fit, which are not a study's tasks.

Begin with `base`. What goes into each task is decided by `pipeline.study.scheduler`. The *driver*
is the process that runs the scheduler and saves the shards.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.config.schema import ExecutorConfig
from pipeline.executors.base import Executor, InlineExecutor


@contextmanager
def open_executor(settings: ExecutorConfig) -> Iterator[Executor]:
    """Start the executor that the settings name, and shut it down when the block ends."""
    if settings.name == "inline":
        yield InlineExecutor()
        return
    from pipeline.executors import on_ray

    with on_ray.connected(settings) as executor:
        yield executor
