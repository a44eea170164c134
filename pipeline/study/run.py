"""Runs studies: config -> tasks -> executor -> shards -> results.nc."""

import hashlib
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import spf
from pipeline.config.compose import Composer, Job
from pipeline.config.input_files import recording
from pipeline.config.schema import ExecutorConfig
from pipeline.executors import open_executor
from pipeline.executors.base import Done, Executor
from pipeline.store import limits
from pipeline.store.folder import Folder
from pipeline.store.inputs import InputFile
from pipeline.store.schema import Status
from pipeline.study.scheduler import Schedule
from pipeline.study.study import Study
from pipeline.system import resources
from pipeline.system.errors import UserError
from pipeline.system.progress import console, progress_bar
from pipeline.system.threads import use_one_thread


def run_studies(override_lists: list[list[str]]) -> list[Path]:
    """Run or resume a study for each list of overrides, all on one Ray. Returns their folders."""
    composer = Composer()
    jobs = [job for overrides in override_lists for job in placed(composer.jobs(overrides))[1]]
    return run_jobs(jobs)


def run_jobs(jobs: list[Job], check: Callable[[Study], None] | None = None) -> list[Path]:
    """Check every job before computing any, so that a mistake costs no time and no results."""
    use_one_thread()
    with _warnings_as_notes():
        studies = [Study.of(job) for job in jobs]
    return run_all(studies, check)


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """What the library says of a model is for its author: a line, and no place in our source."""
    show, shown = warnings.showwarning, set()

    def note(message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
        if not issubclass(category, spf.FilterWarning):
            show(message, category, *rest, **options)
        elif str(message) not in shown:
            shown.add(str(message))
            console.print(f"Note: {message}")

    with warnings.catch_warnings(action="always", category=spf.FilterWarning):
        warnings.showwarning = note
        yield


def run_all(studies: list[Study], check: Callable[[Study], None] | None = None) -> list[Path]:
    """Run or resume the studies. `check` is the caller's chance to refuse one, before any work."""
    studies = [replace(study, input_files=study.input_files + _try(study)) for study in studies]
    with ExitStack() as locks:
        if len({study.out for study in studies}) < len(studies):
            raise UserError("two of these studies are the same, or have the same out")
        limits.check_disk({s.out: s.layout for s in studies if not _is_stored(s)})
        folders = [locks.enter_context(Folder(study.out).locked()) for study in studies]
        for study, folder in zip(studies, folders, strict=True):
            folder.check_resumable(study.layout, study.homes, study.config.redo)
            if check:
                check(study)
        pairs = zip(studies, folders, strict=True)
        for settings, group in itertools.groupby(pairs, key=lambda pair: _machines(pair[0])):
            _run_together(list(group), settings)
    return [study.out for study in studies]


def placed(jobs: list[Job]) -> tuple[Path, list[Job]]:
    """The folder for all the jobs, and each with its `out`: in a sweep, a subfolder."""
    root = Path(jobs[0].config.out or dated_folder())
    outs = [Path(job.config.out or root) / _subfolder(job) for job in jobs]
    return root, [
        replace(job, config=replace(job.config, out=str(out)))
        for job, out in zip(jobs, outs, strict=True)
    ]


def dated_folder() -> Path:
    stem = Path("outputs", datetime.now().strftime("%Y-%m-%d_%H-%M-%S")).resolve()
    candidates = (Path(f"{stem}_{n}") if n > 1 else stem for n in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def _subfolder(job: Job) -> str:
    """Named by the swept values, so that a job keeps its folder when the sweep grows."""
    name = "_".join(f"{key}-{value}" for key, value in job.swept.items())
    plain = re.sub(r"[^A-Za-z0-9_.+-]+", "_", name)[:100]
    return name if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _try(study: Study) -> list[InputFile]:
    """Meet the study's mistakes early. Returns the files that its filters have opened to start."""
    if study.config.executor.name != "cluster":
        limits.check_memory(study.layout, resources.memory())
    with recording(study.runner.filters) as input_files:
        notes = study.try_filters()
    for note in notes:
        console.print(note)
    return input_files


def _is_stored(study: Study) -> bool:
    folder = Folder(study.out)
    finished = folder.manifest.exists() and not folder.is_unfinished
    return finished and not study.config.redo and folder.layout() == study.layout


def _machines(study: Study) -> ExecutorConfig:
    return replace(study.config.executor, runs_per_task=None, time_limit=None)


def _run_together(group: list[tuple[Study, Folder]], settings: ExecutorConfig) -> None:
    with ExitStack() as stack:
        executor = None  # Ray starts only if something is missing
        for study, folder in group:
            console.print(limits.describe(study.layout) + f" in {study.out}" * study.is_kept)
            folder.begin(study.layout, study.homes, study.config.redo)
            folder.add_inputs(study.layout, study.input_files)
            settled = folder.settled(study.layout)
            if (done := settled.cells).any():
                console.print(f"Resuming: {done.sum():,} of {done.size:,} filter runs are stored.")
            schedule = Schedule(study, settled)
            if schedule.has_work:
                executor = executor or stack.enter_context(open_executor(settings))
                _compute(schedule, executor, folder, done.size, int(done.sum()))
            folder.finish(study.layout)


def _compute(schedule: Schedule, executor: Executor, folder: Folder, total: int, done: int) -> None:
    unsettled: Counter[str] = Counter()
    with progress_bar(total, done) as advance:
        for task, outcome in schedule.run(executor):
            if isinstance(outcome, Done):
                folder.add_inputs(schedule.study.layout, outcome.input_files)
                shard = outcome.shard
            else:
                console.print(f"Gave up on {task}: {outcome.reason}.")
                shard = task.given_up(outcome.status, outcome.reason)
            folder.add(shard)
            advance(len(task.runs) * len(task.cells))
            if task.cells:
                unsettled["timed out"] += int((shard.arrays["status"] == Status.TIMED_OUT).sum())
                unsettled["crashed"] += int((shard.arrays["status"] == Status.CRASHED).sum())
    for what, count in (+unsettled).items():
        console.print(f"{count:,} of the filter runs {what}. The same command tries them again.")
