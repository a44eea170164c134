"""Runs or resumes studies: config → tasks → executor → shards → results.nc."""

import functools
import hashlib
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import spf
from pipeline.config.compose import Composer, Job
from pipeline.config.input_files import recording_inputs
from pipeline.config.schema import ExecutorConfig
from pipeline.executors import open_executor
from pipeline.store import limits
from pipeline.store.folder import Folder
from pipeline.store.outputs import unused_path
from pipeline.study.rounds import resumed, run_rounds
from pipeline.study.study import Study
from pipeline.system import resources
from pipeline.system.errors import UserError
from pipeline.system.progress import console
from pipeline.system.threads import use_one_thread

SLIGHT_RUNS, SLIGHT_STEPS, SLIGHT_PARTICLES = 8, 1000, 10_000  # the steps are those of all filters


def run_studies(override_lists: list[list[str]]) -> list[Path]:
    """Run or resume a study for each list of overrides, all on one Ray. Returns their folders."""
    composer = Composer()
    jobs = [
        job for overrides in override_lists for job in assign_folders(composer.jobs(overrides))[1]
    ]
    return run_jobs(jobs)


def run_jobs(jobs: list[Job], check: Callable[[Study], None] | None = None) -> list[Path]:
    """Build and run each job's study. All are built first, so that a mistake costs no time."""
    use_one_thread()
    with _warnings_as_notes():
        studies = [Study.of(job) for job in jobs]
    return [study.out for study in run_all(studies, check)]


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Print each of the library's warnings about a model once, as a plain line."""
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


def run_all(studies: list[Study], check: Callable[[Study], None] | None = None) -> list[Study]:
    """Run or resume the studies, and return them with the runs and values that they arrived at.

    Everything that could refuse a study is checked before any is computed: its filters, the memory,
    the disk, the lock on its folder, and what the folder holds. `check` may refuse one too.
    Consecutive studies with the same executor share it.
    """
    studies = [_check_early(study) for study in studies]
    with ExitStack() as locks:
        if len({study.out for study in studies}) < len(studies):
            raise UserError("two of these studies are the same, or have the same out")
        limits.check_disk({s.out: s.layout for s in studies if not _is_stored(s)})
        folders = [locks.enter_context(Folder(study.out).locked()) for study in studies]
        studies = list(map(resumed, studies, folders))
        for study, folder in zip(studies, folders, strict=True):
            folder.check_resumable(study.layout, study.base_folders, study.config.redo)
            if check:
                check(study)
        pairs, ended = zip(studies, folders, strict=True), list[Study]()
        for settings, group in itertools.groupby(pairs, key=lambda pair: _executor_key(pair[0])):
            ended += _run_on_one_executor(list(group), settings)
    return ended


def assign_folders(jobs: list[Job]) -> tuple[Path, list[Job]]:
    """The folder for all the jobs, and the jobs with their `out` set. A sweep's are subfolders."""
    root = Path(jobs[0].config.out or dated_folder())
    outs = [Path(job.config.out or root) / _subfolder(job) for job in jobs]
    return root, [
        replace(job, config=replace(job.config, out=str(out)))
        for job, out in zip(jobs, outs, strict=True)
    ]


def dated_folder() -> Path:
    """A path in outputs/ that is named after the present time, and is not yet used."""
    return unused_path(Path("outputs", datetime.now().strftime("%Y-%m-%d_%H-%M-%S")).resolve(), "_")


def _subfolder(job: Job) -> str:
    """A name from the job's swept values, so that it keeps its folder when the sweep grows."""
    name = "_".join(f"{key}-{value}" for key, value in job.swept.items())
    plain = re.sub(r"[^A-Za-z0-9_.+-]+", "_", name)[:100]
    return name if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _check_early(study: Study) -> Study:
    """Check the memory and start each filter. The result knows the files that those opened."""
    if study.config.executor.name != "cluster":
        limits.check_memory(study.layout, resources.memory())
    with recording_inputs(study.runner.filters) as input_files:
        notes = study.start_filters()
    for note in notes:
        console.print(note)
    return replace(study, input_files=study.input_files + input_files)


def _is_stored(study: Study) -> bool:
    """Whether the study's folder holds just this study, finished."""
    folder = Folder(study.out)
    finished = folder.manifest.exists() and not folder.is_unfinished
    return finished and not study.config.redo and folder.layout() == study.layout


def _executor_key(study: Study) -> ExecutorConfig:
    """The settings that two studies must have in common to share an executor."""
    return replace(study.config.executor, runs_per_task=None, time_limit=None)


def _are_slight(studies: list[Study]) -> bool:
    """Whether they would be done before Ray has started, and hold no code that could crash."""
    runs, steps = 0, 0
    for study in studies:
        design, scenario = study.design, study.config.scenario
        is_packaged = scenario.name in spf.scenarios.__all__ and not (
            scenario.path or scenario.options
        )
        is_packaged &= all(
            type(each).__module__.startswith("spf.") for each in study.runner.filters.values()
        )
        is_open = (
            design.is_adaptive or design.untuned or max(study.layout.counts) > SLIGHT_PARTICLES
        )
        if is_open or not is_packaged or study.config.executor != ExecutorConfig(name="local"):
            return False
        runs += study.layout.runs
        steps += sum(design.plan.values()) * len(study.layout.times)
    return runs <= SLIGHT_RUNS and steps <= SLIGHT_STEPS


def _run_on_one_executor(
    group: list[tuple[Study, Folder]], settings: ExecutorConfig
) -> list[Study]:
    if _are_slight([study for study, _ in group]):
        settings = ExecutorConfig(name="inline")
    with ExitStack() as stack:
        start_executor = functools.cache(lambda: stack.enter_context(open_executor(settings)))
        return [run_rounds(study, folder, start_executor) for study, folder in group]
