"""A study's design: its config made into objects, with the runs and values of each cell."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import spf
from pipeline.config.compose import Job
from pipeline.config.filters import build_recipes
from pipeline.config.fingerprint import CODE_PREFIX, digest_of_numbers
from pipeline.config.recipe import OPTION, Recipe, split_values
from pipeline.config.scenarios import build_scenario, option_values, scenario_with
from pipeline.config.schema import (
    FIRST_RUNS,
    SequentialConfig,
    Settings,
    StudyConfig,
    doubled_runs,
    is_from_python,
    ladder_up_to,
)
from pipeline.store.schema import Cell
from pipeline.system.errors import UserError, unknown
from spf.base.errors import InputError

Plan = dict[Cell, int]  # the number of runs of each cell


class Trial(NamedTuple):
    """Values that tuning has tried, and their score. That is None if no run finished."""

    values: Settings
    score: float | None


@dataclass(frozen=True)
class Design:
    """What a study is to compute. Tuning and the rounds of an `auto` study each make a new one.

    Attributes:
        swept: A sweep's values for this job.
        files: A digest of each of the scenario's inputs.
        trials: The trials so far of each cell that is tuned.
        earlier_tuning: The stored records of trials whose outcome is now given as fixed values.
    """

    config: StudyConfig
    scenario: spf.Scenario
    recipes: dict[str, Recipe]
    swept: Settings = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    trials: dict[Cell, list[Trial]] = field(default_factory=dict)
    earlier_tuning: list[Settings] = field(default_factory=list)

    @classmethod
    def of(cls, job: Job) -> "Design":
        """The design that a config describes."""
        recipes = build_recipes(job.config)
        scenario, files = build_scenario(job.config)
        if job.config.scenario.path:
            numbers = digest_of_numbers(scenario.model, scenario.truth_model)
            files[f"{CODE_PREFIX}the model's numbers"] = numbers
        design = cls(job.config, scenario, recipes, job.swept, files)
        for name, recipe in recipes.items():
            if recipe.options:  # these may have the scenario read other files
                design.check_options(name)
                own_files = scenario_with(job.config, recipe.options)[1]
                others = {file: own_files[file] for file in own_files.keys() - files.keys()}
                recipes[name] = replace(recipe, files=others | recipe.files)
        return design

    @property
    def plan(self) -> Plan:
        """Every cell, with its number of runs."""
        return {
            Cell(name, count): recipe.runs_at.get(count, recipe.runs or self.config.runs)
            for name, recipe in self.recipes.items()
            for count in recipe.counts(self.config.particles)
        }

    @property
    def climbing(self) -> list[str]:
        """The filters that have particles=auto."""
        is_shared = "particles" in self.config.auto
        return [
            name
            for name, recipe in self.recipes.items()
            if recipe.has_particles and (recipe.is_auto or (is_shared and not recipe.ladder))
        ]

    @property
    def is_adaptive(self) -> bool:
        """Whether the runs or some particle counts are to follow from the results."""
        return "runs" in self.config.auto or bool(self.climbing)

    @property
    def untuned(self) -> list[Cell]:
        """The cells that must be tuned before they run."""
        return [c for c in self.plan if self.recipes[c.filter].is_untuned(c.particles)]

    @property
    def burn_in(self) -> int:
        return int(self.scenario.burn_in if self.config.burn_in is None else self.config.burn_in)

    @functools.cached_property
    def options(self) -> Settings:
        """The scenario's options, with their values. A scenario from Python has none."""
        section = self.config.scenario
        return {} if is_from_python(vars(section)) else option_values(section)

    def first_runs(self, name: str) -> int:
        """The runs with which a filter starts at a new particle count."""
        config = self.config
        shared = doubled_runs(0, config.max_runs) if "runs" in config.auto else config.runs
        return self.recipes[name].runs or shared

    def check_options(self, name: str) -> None:
        """Refuse any option of a filter's that the scenario does not take."""
        recipe = self.recipes[name]
        for values in recipe.values(0), recipe.tune, *recipe.values_at.values():
            for key in split_values(values)[1]:
                try:
                    self.options[key]
                except KeyError:
                    section = "tune." if values is recipe.tune else ""
                    prefix = f"filters.{name}.{section}{OPTION}"
                    raise unknown("key", key, self.options, prefix) from None

    def own_scenario(self, cell: Cell) -> spf.Scenario | None:
        """The scenario with a cell's own model in it, or None if it takes the study's."""
        recipe = self.recipes[cell.filter]
        model = recipe.model
        if options := split_values(recipe.values(cell.particles))[1]:
            model = scenario_with(self.config, options)[0].model
        try:
            return None if model is None else self.scenario.for_filtering_with(model)
        except InputError as error:
            raise UserError(f"filter {cell.filter}: {error}") from None

    def with_plan(self, plan: Mapping[Cell, int]) -> "Design":
        """This design with these cells and runs, which must include every filter."""
        runs, recipes = self.config.runs, {}
        if "runs" in self.config.auto:
            runs = max(runs, *plan.values())
        for name, recipe in self.recipes.items():
            own = {cell.particles: n for cell, n in plan.items() if cell.filter == name}
            usual = recipe.runs or runs
            recipe = replace(recipe, runs_at={count: n for count, n in own.items() if n != usual})
            if name in self.climbing:
                recipe = replace(recipe, ladder=sorted(own), is_auto=True)
            recipes[name] = recipe
        return replace(self, config=replace(self.config, runs=runs), recipes=recipes)

    def with_trials(self, trials: Mapping[Cell, list[Trial]]) -> "Design":
        """This design with these trials. A cell that has had them all takes its best values."""
        recipes = dict(self.recipes)
        for (name, count), own in trials.items():
            if len(own) >= self.config.tune.trials:
                best = min(own, key=lambda trial: (trial.score is None, trial.score))
                values_at = recipes[name].values_at
                values_at = values_at | {count: values_at.get(count, {}) | best.values}
                recipes[name] = replace(recipes[name], values_at=values_at)
        return replace(self, recipes=recipes, trials=self.trials | dict(trials))

    def settled_config(self) -> StudyConfig:
        """The config with each filter in full, and with numbers in the place of auto.

        It runs the same cells again without any other file, and tests them in the same way.
        """
        config, recipes = self.config, self.recipes
        filters = {
            name: replace(recipe, is_auto=False).written_out(config.particles)
            for name, recipe in recipes.items()
        }
        sequential = config.sequential
        if self.is_adaptive:
            ladder = ladder_up_to(config.max_particles)
            possible = {Cell(name, count) for name in self.climbing for count in ladder}
            doublings = max(math.ceil(math.log2(config.max_runs / FIRST_RUNS)), 0)
            sequential = SequentialConfig(
                candidates=len(possible | self.plan.keys()),
                looks=1 + doublings if "runs" in config.auto else 1,
            )
        return replace(config, filters=filters, auto=(), sequential=sequential)
