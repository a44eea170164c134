"""Moves a few long jobs on side by side, a piece at a time: in this process, or on Ray."""

import pickle
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from operator import lt
from typing import Any, TypeVar

from pipeline.config.keys import checked_executor
from pipeline.system.errors import WorkerError, as_input_errors
from pipeline.system.pickling import by_value, pack
from pipeline.system.progress import progress_bar
from pipeline.system.threads import one_thread
from spf.base.errors import InputError

Job = TypeVar("Job")
Place = Callable[[Any], tuple[int, int]]  # how much of a job is done, and its whole


@dataclass(frozen=True)
class Pool:
    is_inline: bool
    report: Callable[[int], None]

    def drive(
        self,
        advance: Callable[[Job], Job],
        jobs: list[Job],
        place: Place,
        watch: Callable[[], None],
    ) -> None:
        """Advances the jobs in the list until all are done, and calls `watch` after each piece."""
        done = [place(job)[0] for job in jobs]
        self.report(sum(done))
        pieces = _pieces_inline if self.is_inline else _pieces_on_ray
        for index, job in pieces(advance, jobs, place):
            jobs[index], before, done[index] = job, done[index], place(job)[0]
            self.report(done[index] - before)
            watch()


@contextmanager
def open_pool(executor: str | Mapping[str, Any], total: int, is_shown: bool) -> Iterator[Pool]:
    with as_input_errors(), one_thread(), ExitStack() as stack:
        settings = checked_executor(executor)
        if settings.name != "inline":
            from pipeline.executors import on_ray

            stack.enter_context(on_ray.connected(settings))
        report = stack.enter_context(progress_bar(total, 0)) if is_shown else lambda _: None
        yield Pool(settings.name == "inline", report)


def _pieces_inline(
    advance: Callable[[Job], Job], jobs: list[Job], place: Place
) -> Iterator[tuple[int, Job]]:
    """The jobs take turns, so that they are about as far on wherever they are stopped."""
    while unfinished := [i for i, job in enumerate(jobs) if lt(*place(job))]:
        yield from ((index, advance(jobs[index])) for index in unfinished)


def _pieces_on_ray(
    advance: Callable[[Job], Job], jobs: list[Job], place: Place
) -> Iterator[tuple[int, Job]]:
    import ray

    task = ray.remote(_work)  # Ray repeats a piece whose worker died
    running = {
        task.remote(_packed((advance, job))): i for i, job in enumerate(jobs) if lt(*place(job))
    }
    while running:
        (handle,), _ = ray.wait(list(running))
        index, outcome = running.pop(handle), ray.get(handle)
        if isinstance(outcome, Exception):
            raise outcome
        if lt(*place(job := pickle.loads(outcome)[1])):
            running[task.remote(outcome)] = index
        yield index, job


def _packed(job: Any) -> bytes:
    with by_value():
        return pack(job, "the model")


def _work(packed: bytes) -> bytes | Exception:
    try:
        advance, job = pickle.loads(packed)
        with one_thread():
            job = advance(job)
        return _packed((advance, job))
    except InputError as error:
        return error
    except Exception:  # the original may not survive pickling
        return WorkerError(f"a worker met an error.\n{traceback.format_exc().strip()}")
