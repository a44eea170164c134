"""A study that is ready to run: its config made into objects."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import spf
from pipeline.config.compose import Job
from pipeline.config.filters import build_recipes
from pipeline.config.fingerprint import CODE_PREFIX, digest_of_numbers
from pipeline.config.input_files import named_files, recording_inputs
from pipeline.config.presentation import labels_of
from pipeline.config.recipe import Recipe
from pipeline.config.scenarios import build_scenario
from pipeline.config.schema import Settings, StudyConfig
from pipeline.store.inputs import InputFile
from pipeline.store.schema import Cell, Layout
from pipeline.study.layout import layout_of
from pipeline.system.errors import UserError, blaming
from pipeline.system.pickling import pack
from pipeline.work.runner import TaskRunner


@dataclass(frozen=True)
class Study:
    """Everything that is needed to run one study.

    Attributes:
        runner: The scenario and the filters, which compute a task.
        packed_runner: The runner pickled for workers. It is empty for the inline executor.
        input_files: The user's files that are known to be read, before any run.
        is_permanent: False if its folder is a temporary one, as for `spf.study` without `out`.
    """

    config: StudyConfig
    runner: TaskRunner
    packed_runner: bytes
    layout: Layout
    input_files: list[InputFile]
    is_permanent: bool = True

    @classmethod
    def of(cls, job: Job) -> "Study":
        """The study that a config describes."""
        recipes = build_recipes(job.config)
        scenario, files = build_scenario(job.config)
        if job.config.scenario.path:
            numbers = digest_of_numbers(scenario.model, scenario.truth_model)
            files[f"{CODE_PREFIX}the model's numbers"] = numbers
        return cls.from_objects(scenario, recipes, job.config, job.swept, files)

    @classmethod
    def from_objects(
        cls,
        scenario: spf.Scenario,
        recipes: dict[str, Recipe],
        config: StudyConfig,
        swept: Settings | None = None,
        files: dict[str, str] | None = None,
    ) -> "Study":
        """The study of a scenario and filters that exist already. `config` gives the rest.

        `swept` holds a sweep's values for this job, and `files` a digest of each of the scenario's
        inputs.
        """
        config = with_recipes(config, recipes)
        sensor = (scenario.truth_model or scenario.model).sensor
        is_simulated = scenario.observations is None
        if is_simulated and isinstance(sensor, spf.Likelihood) and not sensor.sample:
            raise UserError(
                "the scenario's Likelihood cannot be simulated: give it sample=lambda x, t, rng: "
                "..., or give the study recorded measurements with data=FILE"
            )
        layout = layout_of(config, swept or {}, scenario, recipes, files or {})
        filters: dict[Cell, spf.Filter] = {}
        with recording_inputs(filters) as input_files:
            for cell in layout.cells:
                with blaming(f"filter {cell.filter}"):
                    filters[cell] = recipes[cell.filter].build(cell.particles)
        if config.out:
            input_files += _named_files(config, scenario, filters)
        runner = TaskRunner(
            scenario,
            filters,
            seed=config.seed,
            exact=config.exact,
            bound=config.bound,
            smooth=config.smooth,
            covariance=config.store.covariance,
            time_limit=config.executor.time_limit,
        )
        is_inline = config.executor.name == "inline"
        packed = b"" if is_inline else pack(runner, "the scenario or a filter")
        return cls(config, runner, packed, layout, input_files)

    @property
    def out(self) -> Path:
        assert self.config.out is not None, "a study is given a folder before it runs"
        return Path(self.config.out)

    @property
    def base_folders(self) -> dict[str, str]:
        """The current folder and those of the user's code, with which their files may move."""
        sources = _sources(self.config)
        folders = {key: str(Path(path).absolute().parent) for key, path in sources.items()}
        return folders | {".": str(Path.cwd())}

    def start_filters(self) -> list[str]:
        """Start each filter once, to find mistakes early. Return a note on each that cannot run."""
        notes, labels = [], labels_of(self.config.filters)
        for name in self.layout.filters:
            cell = min(cell for cell in self.layout.cells if cell.filter == name)  # the cheapest
            with blaming(f"filter {cell.filter}"):
                try:
                    self.runner.filters[cell].start(self.runner.model, np.random.default_rng(0))
                except spf.NotApplicable as reason:
                    notes.append(f"{labels[cell.filter]} does not apply here: {reason}")
                except spf.FilterError:
                    pass  # each run will record its own failure
        return notes


def with_recipes(config: StudyConfig, recipes: dict[str, Recipe]) -> StudyConfig:
    """The config with every filter's settings in full, so that it needs no other file."""
    return replace(config, filters={name: recipe.written_out() for name, recipe in recipes.items()})


def _sources(config: StudyConfig) -> dict[str, str]:
    """The user's Python files, by the config's key. A module's name, from Python, is left out."""
    paths = {f"filters.{name}": entry.get("path") for name, entry in config.filters.items()}
    paths = {"scenario": config.scenario.path} | paths
    return {key: path for key, path in paths.items() if path and Path(path).is_file()}


def _named_files(
    config: StudyConfig, scenario: spf.Scenario, filters: dict[Cell, spf.Filter]
) -> list[InputFile]:
    """The user's files that the models or the filters name, though Python may never open them."""
    sources = _sources(config)
    models = scenario.model, scenario.truth_model
    files = named_files(models, sources.get("scenario"), config.scenario.options)
    by_name = {cell.filter: each for cell, each in filters.items()}
    for name, each in by_name.items():
        files += named_files(each, sources.get(f"filters.{name}"), config.filters[name], name)
    # A script may also open the study's own results, which change as it grows.
    return [file for file in files if Path(file.path).name != "results.nc"]
