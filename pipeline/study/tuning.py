"""Tunes a filter's values on runs that the study itself never sees.

Each filter, at each of its particle counts, gets the same number of trials on the same runs and
with the same random numbers. A trial's score is the geometric mean, over the ranked groups of
states, of their mean CRPS. The values are chosen by Optuna's tree-structured Parzen estimator
(Bergstra, Bardenet, Bengio and Kégl, 2011), and the first trial has the untuned values if they are
in range.

Trials are proposed four at a time, from the seed and the earlier trials alone. So neither the
number of workers nor an interruption changes them.
"""

import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

from pipeline.config.recipe import OPTION
from pipeline.config.schema import Settings, StoreConfig, is_logarithmic
from pipeline.executors.base import Done, Executor
from pipeline.metrics.scores import RESOLUTION
from pipeline.metrics.verdict.criterion import FAILURE_PENALTY
from pipeline.store.folder import Completed
from pipeline.store.schema import Cell, Status
from pipeline.store.shard import Shard
from pipeline.study.design import Design, Trial
from pipeline.study.scheduler import Lookahead, Scheduler
from pipeline.study.study import Study
from pipeline.system.progress import console, progress_bar

BATCH = 4  # trials of one cell that are proposed together
RANDOM_TRIALS = 8  # before the estimator takes over


def tune(study: Study, executor: Executor, lookahead: Lookahead) -> Iterator[Study]:
    """Tune the cells that need it. After each batch, yield the study with its trials so far."""
    budget, cells = study.config.tune, study.design.untuned
    console.print(
        f"Tuning {', '.join(map(str, cells))}: {budget.trials} trials of {budget.runs} runs each."
    )
    done = sum(len(study.design.trials.get(cell, [])) for cell in cells)
    with progress_bar(len(cells) * budget.trials * budget.runs, done * budget.runs) as advance:
        while cells := study.design.untuned:
            proposed = [(cell, values) for cell in cells for values in propose(study.design, cell)]
            trials = {cell: list(study.design.trials.get(cell, [])) for cell in cells}
            scores = _run_trials(study, proposed, executor, lookahead)
            for (cell, values), score in zip(proposed, scores, strict=True):
                trials[cell].append(Trial(values, score))
            advance(len(proposed) * budget.runs)
            study = study.redesigned(study.design.with_trials(trials))
            yield study


def propose(design: Design, cell: Cell) -> list[Settings]:
    """The values of a cell's next batch of trials."""
    recipe, earlier = design.recipes[cell.filter], design.trials.get(cell, [])
    untuned = {OPTION + key: value for key, value in design.options.items()}
    untuned |= recipe.values(cell.particles)
    space = {key: _distribution(limits, untuned.get(key)) for key, limits in recipe.tune.items()}
    seed = np.random.SeedSequence([design.config.seed, len(earlier)]).generate_state(1)[0]
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=RANDOM_TRIALS, seed=int(seed), multivariate=True, constant_liar=True
        )
    search = optuna.create_study(sampler=sampler)
    for values, score in earlier:
        value = math.inf if score is None else score
        search.add_trial(optuna.trial.create_trial(params=values, distributions=space, value=value))
    if not earlier:
        search.enqueue_trial(
            {
                key: untuned[key]
                for key, (low, high) in recipe.tune.items()
                if type(untuned.get(key)) in (int, float) and low <= untuned[key] <= high
            }
        )
    count = min(BATCH, design.config.tune.trials - len(earlier))
    return [search.ask(space).params for _ in range(count)]


def _distribution(limits: list[float], untuned: object) -> BaseDistribution:
    """Whole numbers are tried if the untuned value and both limits are whole."""
    low, high = limits
    if all(type(number) is int for number in (low, high, untuned)):
        return IntDistribution(int(low), int(high), log=is_logarithmic(limits))
    return FloatDistribution(low, high, log=is_logarithmic(limits))


def _run_trials(
    study: Study, proposed: list[tuple[Cell, Settings]], executor: Executor, lookahead: Lookahead
) -> list[float | None]:
    """The score of each proposal. They run as the filters of a study that is not stored."""
    recipes = {}
    for index, ((name, count), values) in enumerate(proposed):
        recipe = study.design.recipes[name]
        values_at = {count: recipe.values_at.get(count, {}) | values}
        recipes[f"{name} in tuning ({index})"] = replace(
            recipe, ladder=[count], tune={}, values_at=values_at, runs=None, runs_at={}
        )
    runs = study.config.tune.runs
    config = replace(
        study.config,
        runs=runs,
        out=None,
        exact=False,
        smooth=False,
        store=StoreConfig(covariance=False),
    )
    trials = Study.built(Design(config, study.design.scenario, recipes), is_tuning=True)
    cells = trials.layout.cells
    groups = json.loads(study.layout.attributes["groups"]).values()
    ranked = [np.isin(study.layout.states, group["states"]) for group in groups if group["ranked"]]
    crps = np.full((len(cells), runs, len(ranked)), np.nan)
    nothing = Completed(np.zeros((len(cells), runs), bool), True, np.ones(runs, bool))
    for task, outcome in Scheduler(trials, nothing, lookahead).run(executor):
        if isinstance(outcome, Done):
            rows = [cells.index(cell) for cell in task.cells]
            by_state = _crps_by_state(outcome.shard, study.design.burn_in)
            crps[rows, task.runs.start : task.runs.stop] = np.stack(
                [by_state[..., states].sum(axis=-1) for states in ranked], axis=-1
            )
    return [_score(by_run) for by_run in crps]


def _crps_by_state(shard: Shard, burn_in: int) -> np.ndarray:
    """Each state's mean CRPS, as (cells, runs, states). It is 0 for rounding, and NaN if failed."""
    crps, truth = (shard.arrays[name][..., burn_in:, :] for name in ("crps", "truth"))
    is_known = np.isfinite(truth)
    crps = np.where(is_known & ~(crps <= RESOLUTION * abs(truth)), crps, 0)
    means = crps.sum(axis=-2) / np.maximum(is_known.sum(axis=-2), 1)
    return np.where(shard.arrays["status"][..., None] == Status.OK, means, np.nan)


def _score(crps: np.ndarray) -> float | None:
    """From the CRPS (runs, groups). A failed run counts as ten times the worst that finished."""
    is_finished = np.isfinite(crps).all(axis=1, keepdims=True)
    if not is_finished.any():
        return None
    penalty = FAILURE_PENALTY * np.where(is_finished, crps, 0).max(axis=0)
    means = np.where(is_finished, crps, penalty).mean(axis=0)
    uncertain = means[means > 0]
    return float(np.exp(np.log(uncertain).mean())) if uncertain.size else 0.0
