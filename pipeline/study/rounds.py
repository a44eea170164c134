"""Takes one study from its locked folder to its results.nc, in as many rounds as it needs."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from pipeline.config.schema import doubled_runs
from pipeline.executors.base import Done, Executor
from pipeline.store import limits
from pipeline.store.differences import has_changed
from pipeline.store.folder import Folder
from pipeline.store.inputs import STUDY_SECTION
from pipeline.store.reading import open_results
from pipeline.store.schema import Cell, Layout, Status
from pipeline.study.design import Design, Plan, Trial
from pipeline.study.scheduler import Lookahead, Scheduler
from pipeline.study.study import Study
from pipeline.system import resources
from pipeline.system.progress import console, progress_bar
from spf.base.reprs import format_list


def resumed(study: Study, folder: Folder) -> Study:
    """The study with the counts, runs and trials that an earlier command arrived at."""
    if not folder.manifest.exists():
        return study
    stored, design = folder.layout(), study.design
    kept = {
        name
        for name in design.recipes.keys() & stored.filters.keys() - set(design.config.redo)
        if not has_changed(
            stored, study.layout, [STUDY_SECTION, f"filters.{name}", f"tuning of {name}"]
        )
    }
    if design.is_adaptive:
        design = _with_stored_plan(design, stored, kept)
    trials, earlier = {}, []
    for record in json.loads(stored.attributes.get("trials", "[]")):
        cell = Cell(record["filter"], record["particles"])
        if cell.filter not in kept or cell not in design.plan:
            continue
        budget, ranges = design.config.tune, design.recipes[cell.filter].tune
        is_same_search = (record["ranges"], record["runs"]) == (ranges, budget.runs)
        if cell not in design.untuned:
            earlier.append(record)
        elif is_same_search and len(record["trials"]) <= budget.trials:
            trials[cell] = [Trial(**trial) for trial in record["trials"]]
    return study.redesigned(replace(design, earlier_tuning=earlier).with_trials(trials))


def _with_stored_plan(design: Design, stored: Layout, kept: set[str]) -> Design:
    """The design with the stored counts and runs of the `kept` filters, where it says auto."""
    config, plan = design.config, design.plan
    for name in kept.intersection(design.climbing):
        plan = {cell: runs for cell, runs in plan.items() if cell.filter != name}
        plan |= {cell: design.first_runs(name) for cell in stored.cells if cell.filter == name}
    if "runs" in config.auto:
        design = replace(design, config=replace(config, runs=max(config.runs, stored.runs)))
        for cell, runs in stored.runs_by_cell.items():
            if cell in plan and cell.filter in kept:
                plan[cell] = max(runs, design.recipes[cell.filter].runs or 0)
    return design.with_plan(plan)


def run_rounds(study: Study, folder: Folder, start_executor: Callable[[], Executor]) -> Study:
    """Tune, compute what is missing, and go on while an `auto` study wants more.

    Each round's plan is stored before it runs, so a study that is killed resumes in that round.
    `start_executor` is called only if there is something to compute. It returns the study as it
    ended.
    """
    where = f" in {study.out}" if study.is_permanent else ""
    console.print(limits.describe(study.layout) + where)
    folder.begin(study.layout, study.base_folders, study.config.redo)
    lookahead, grown, last_plan = Lookahead(), study.design.plan, Plan()
    while True:
        if study.design.untuned:
            study = _tuned(study, folder, start_executor(), lookahead)
        folder.add_inputs(study.layout, study.input_files)
        completed = folder.completed(study.layout)
        for row, cell in enumerate(study.layout.cells):  # one command tries each run only once
            completed.cells[row, : last_plan.get(cell, 0)] = True
        done, total = int(completed.cells.sum()), sum(study.design.plan.values())
        if done and not last_plan:
            console.print(f"Resuming: {done:,} of {total:,} filter runs are stored.")
        scheduler = Scheduler(study, completed, lookahead, _likely_next(study, grown))
        if scheduler.has_work:
            _compute(scheduler, start_executor(), folder, total, done)
        folder.finish(study.layout)
        if not study.design.is_adaptive or not (grown := _next_round(study, folder, lookahead)):
            break
        last_plan = study.design.plan
        study = study.redesigned(study.design.with_plan(last_plan | grown))
        if study.config.executor.name != "cluster":
            limits.check_memory(study.layout, resources.memory())
        limits.check_disk({study.out: study.layout})
        folder.begin(study.layout, study.base_folders, redo=())
    if lookahead.tasks:
        start_executor().cancel()
    return study


def _tuned(study: Study, folder: Folder, executor: Executor, lookahead: Lookahead) -> Study:
    """The study with every cell tuned. Its trials are stored batch by batch."""
    from pipeline.study.tuning import tune  # Optuna is slow to import

    for tuned in tune(study, executor, lookahead):
        folder.begin(tuned.layout, tuned.base_folders, redo=())
    return tuned


def _next_round(study: Study, folder: Folder, lookahead: Lookahead) -> Plan:
    """The cells that are new or get more runs in the next round, which it announces."""
    from pipeline.metrics.scored import ScoredStudy  # xarray and pandas are slow to import
    from pipeline.metrics.summary import summarise
    from pipeline.metrics.verdict.ranking import Ranking
    from pipeline.study.race import Race

    with open_results(folder.path) as results:
        scored = ScoredStudy(results)
        race = Race(study.design, Ranking(scored, summarise(scored)))
        plan, before = race.next_plan(), study.design.plan
    seconds = {planned: race.ranking.own_seconds(cell) for cell, planned in race.in_plan.items()}
    lookahead.seconds = {cell: own for cell, own in seconds.items() if own > 0}
    grown = {cell: runs for cell, runs in plan.items() if runs != before.get(cell)}

    def describe(cell: Cell) -> str:
        count = f" with {cell.particles:,}" if cell.particles else ""
        return f"{scored.labels[cell.filter]}{count} ({grown[cell]:,} runs)"

    if grown:
        console.print(f"Still in the race: {format_list(list(map(describe, grown)))}.")
    return grown


def _likely_next(study: Study, grown: Plan) -> Plan:
    """A guess at the next round: the cells that have just grown will have their runs doubled."""
    if "runs" not in study.config.auto:
        return {}
    return {cell: doubled_runs(runs, study.config.max_runs) for cell, runs in grown.items()}


def _compute(
    scheduler: Scheduler, executor: Executor, folder: Folder, total: int, done: int
) -> None:
    """Run the scheduler's tasks, and save each one's shard as it arrives."""
    incomplete: Counter[str] = Counter()
    with progress_bar(total, done) as advance:
        for task, outcome in scheduler.run(executor):
            if isinstance(outcome, Done):
                folder.add_inputs(scheduler.study.layout, outcome.input_files)
                shard = outcome.shard
            else:
                console.print(f"Gave up on {task}: {outcome.reason}.")
                shard = task.given_up(outcome.status, outcome.reason)
            folder.add(shard)
            advance(len(task.runs) * len(task.cells))
            if task.cells:
                incomplete["timed out"] += int((shard.arrays["status"] == Status.TIMED_OUT).sum())
                incomplete["crashed"] += int((shard.arrays["status"] == Status.CRASHED).sum())
    for what, count in (+incomplete).items():
        console.print(f"{count:,} of the filter runs {what}. The same command tries them again.")
