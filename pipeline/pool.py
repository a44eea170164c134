"""Moves a few long jobs on side by side, a piece at a time: in this process, or on Ray."""

import pickle
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from pipeline.config.keys import checked_executor
from pipeline.errors import WorkerError, as_input_errors
from pipeline.packing import by_value, pack
from pipeline.progress import progress_bar
from pipeline.threads import one_thread
from spf.errors import InputError

Job = TypeVar("Job")
Place = Callable[[Any], tuple[int, int]]  # how much of a job is done, and its whole


@dataclass(frozen=True)
class Pool:
    is_inline: bool
    report: Callable[[int], None]

    def drive(self, advance: Callable[[Job], Job], jobs: list[Job], place: Place) -> list[Job]:
        """The jobs, each advanced until it is done."""
        if not self.is_inline:
            return self._drive_on_ray(advance, jobs, place)
        for index, job in enumerate(jobs):
            while (before := place(job))[0] < before[1]:
                jobs[index] = job = advance(job)
                self.report(place(job)[0] - before[0])
        return jobs

    def _drive_on_ray(
        self, advance: Callable[[Job], Job], jobs: list[Job], place: Place
    ) -> list[Job]:
        import ray

        task, done = ray.remote(_work), [0] * len(jobs)  # Ray repeats a piece whose worker died
        running = {task.remote(_packed((advance, job, place))): i for i, job in enumerate(jobs)}
        while running:
            (handle,), _ = ray.wait(list(running))
            index, outcome = running.pop(handle), ray.get(handle)
            if isinstance(outcome, Exception):
                raise outcome
            packed, (now, whole) = outcome
            self.report(now - done[index])
            if now < whole:
                running[task.remote(packed)], done[index] = index, now
            else:
                jobs[index] = pickle.loads(packed)[1]
        return jobs


@contextmanager
def open_pool(executor: str | Mapping[str, Any], total: int, is_shown: bool) -> Iterator[Pool]:
    with as_input_errors(), one_thread(), ExitStack() as stack:
        settings = checked_executor(executor)
        if settings.name != "inline":
            from pipeline.executors import on_ray

            stack.enter_context(on_ray.connected(settings))
        report = stack.enter_context(progress_bar(total, 0)) if is_shown else lambda _: None
        yield Pool(settings.name == "inline", report)


def _packed(job: Any) -> bytes:
    with by_value():
        return pack(job, "the model")


def _work(packed: bytes) -> tuple[bytes, tuple[int, int]] | Exception:
    try:
        advance, job, place = pickle.loads(packed)
        with one_thread():
            job = advance(job)
        return _packed((advance, job, place)), place(job)
    except InputError as error:
        return error
    except Exception:  # the original may not survive pickling
        return WorkerError(f"a worker met an error.\n{traceback.format_exc().strip()}")
