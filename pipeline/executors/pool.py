"""Runs a few long jobs, such as Markov chains, side by side: in this process, or on Ray."""

import pickle
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from pipeline.config.keys import checked_executor
from pipeline.system.errors import WorkerError, as_input_errors
from pipeline.system.pickling import by_value, pack
from pipeline.system.progress import progress_bar
from pipeline.system.threads import one_thread
from spf.base.errors import InputError


class BatchedJob(Protocol):
    """A job that holds all its state, and goes on for a few seconds at each `run_batch`."""

    total_steps: int

    @property
    def steps_done(self) -> int: ...

    def run_batch(self) -> None: ...


J = TypeVar("J", bound=BatchedJob)


@dataclass(frozen=True)
class Pool:
    """`report` is told the number of steps that each batch has done."""

    is_inline: bool
    report: Callable[[int], None]

    def run(self, jobs: list[J], checkpoint: Callable[[], None]) -> None:
        """Finishes the jobs. After each batch it updates the list and calls `checkpoint`."""
        done = [job.steps_done for job in jobs]
        self.report(sum(done))
        for index, job in _batches_inline(jobs) if self.is_inline else _batches_on_ray(jobs):
            self.report(job.steps_done - done[index])
            jobs[index], done[index] = job, job.steps_done
            checkpoint()


@contextmanager
def open_pool(executor: str | Mapping[str, Any], total: int, is_shown: bool) -> Iterator[Pool]:
    """A pool for `total` steps in all, with a progress bar if `is_shown`."""
    with as_input_errors(), one_thread(), ExitStack() as stack:
        settings = checked_executor(executor)
        if settings.name != "inline":
            from pipeline.executors import on_ray

            stack.enter_context(on_ray.connected(settings))
        report = stack.enter_context(progress_bar(total, 0)) if is_shown else lambda _: None
        yield Pool(settings.name == "inline", report)


def _unfinished(jobs: list[J]) -> list[int]:
    return [index for index, job in enumerate(jobs) if job.steps_done < job.total_steps]


def _batches_inline(jobs: list[J]) -> Iterator[tuple[int, J]]:
    """The jobs take turns, so that they are about as far on wherever they are stopped."""
    while unfinished := _unfinished(jobs):
        for index in unfinished:
            jobs[index].run_batch()
            yield index, jobs[index]


def _batches_on_ray(jobs: list[J]) -> Iterator[tuple[int, J]]:
    import ray

    task = ray.remote(_run_batch)  # Ray repeats a batch whose worker died
    running = {task.remote(_packed(jobs[index])): index for index in _unfinished(jobs)}
    while running:
        (handle,), _ = ray.wait(list(running))
        index, outcome = running.pop(handle), ray.get(handle)
        if isinstance(outcome, Exception):
            raise outcome
        job = pickle.loads(outcome)
        if job.steps_done < job.total_steps:
            running[task.remote(outcome)] = index
        yield index, job


def _packed(job: BatchedJob) -> bytes:
    with by_value():
        return pack(job, "the model")


def _run_batch(packed: bytes) -> bytes | Exception:
    try:
        job = pickle.loads(packed)
        with one_thread():
            job.run_batch()
        return _packed(job)
    except InputError as error:
        return error
    except Exception:  # the original may not survive pickling
        return WorkerError(f"a worker met an error.\n{traceback.format_exc().strip()}")
