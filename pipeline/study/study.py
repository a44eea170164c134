"""A study that is ready to run: its design checked, and its filters built."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import spf
from pipeline.config.compose import Job
from pipeline.config.input_files import named_files, recording_inputs
from pipeline.config.presentation import labels_of
from pipeline.config.schema import StudyConfig, ladder_up_to
from pipeline.store.inputs import InputFile
from pipeline.store.schema import Cell, Layout
from pipeline.study.design import Design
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

    design: Design
    runner: TaskRunner
    packed_runner: bytes
    layout: Layout
    input_files: list[InputFile]
    is_permanent: bool = True

    @classmethod
    def of(cls, job: Job) -> "Study":
        """The study that a config describes."""
        return cls.designed(Design.of(job))

    @classmethod
    def designed(cls, design: Design) -> "Study":
        """The study of a design, after checking that it can be run."""
        _check(design)
        first_counts = ladder_up_to(design.config.max_particles)[:2]
        recipes = {
            name: replace(recipe, ladder=first_counts) if recipe.is_auto else recipe
            for name, recipe in design.recipes.items()
        }
        return cls.built(replace(design, recipes=recipes))

    @classmethod
    def built(cls, design: Design, is_tuning: bool = False) -> "Study":
        """Build each cell's filter and model, and the runner that holds them."""
        config, scenario = design.config, design.scenario
        filters: dict[Cell, spf.Filter] = {}
        with recording_inputs(filters) as input_files:
            for cell in design.plan:
                with blaming(f"filter {cell.filter}"):
                    filters[cell] = design.recipes[cell.filter].build(cell.particles)
        own_scenarios = {cell: own for cell in filters if (own := design.own_scenario(cell))}
        runner = TaskRunner(
            scenario,
            filters,
            seed=config.seed,
            exact=config.exact,
            bound=config.bound,
            smooth=config.smooth,
            covariance=config.store.covariance,
            time_limit=config.executor.time_limit,
            own_scenarios=own_scenarios,
            is_tuning=is_tuning,
        )
        if config.out:
            input_files += _named_files(design.settled_config(), runner)
        is_inline = config.executor.name == "inline"
        packed = b"" if is_inline else pack(runner, "the scenario or a filter")
        return cls(design, runner, packed, layout_of(design, runner), input_files)

    def redesigned(self, design: Design) -> "Study":
        """This study with other runs, cells or values.

        The runner is kept if it still serves, since workers then keep what they have compiled.
        """
        if _values(design) == _values(self.design):
            return replace(self, design=design, layout=layout_of(design, self.runner))
        study = Study.built(design)
        study.runner.warmed_up.update(self.runner.warmed_up)
        input_files = self.input_files + study.input_files
        return replace(study, input_files=input_files, is_permanent=self.is_permanent)

    @property
    def config(self) -> StudyConfig:
        return self.design.config

    @property
    def out(self) -> Path:
        assert self.config.out is not None, "a study is given a folder before it runs"
        return Path(self.config.out)

    @property
    def base_folders(self) -> dict[str, str]:
        """The current folder and those of the user's code, with which their files may move."""
        sources = _sources(self.design.settled_config())
        folders = {key: str(Path(path).absolute().parent) for key, path in sources.items()}
        return folders | {".": str(Path.cwd())}

    def start_filters(self) -> list[str]:
        """Start each filter once, to find mistakes early. Return a note on each that cannot run."""
        notes, labels = [], labels_of(self.design.settled_config().filters)
        for name in self.layout.filters:
            cell = min(cell for cell in self.layout.cells if cell.filter == name)  # the cheapest
            with blaming(f"filter {cell.filter}"):
                try:
                    self.runner.filters[cell].start(
                        self.runner.model_of(cell), np.random.default_rng(0)
                    )
                except spf.NotApplicable as reason:
                    notes.append(f"{labels[cell.filter]} does not apply here: {reason}")
                except spf.FilterError:
                    pass  # each run will record its own failure
        return notes


def _check(design: Design) -> None:
    """Refuse a design that asks for what its scenario cannot give."""
    config, scenario = design.config, design.scenario
    sensors = (scenario.truth_model or scenario.model).sensors.values()
    is_simulated = scenario.observations is None
    own = [getattr(sensor, "sensor", sensor) for sensor in sensors]  # within any Clutter
    if is_simulated and any(isinstance(s, spf.Likelihood) and not s.sample for s in own):
        raise UserError(
            "the scenario's Likelihood cannot be simulated: give it sample=lambda x, t, rng: "
            "..., or give the study recorded measurements with data=FILE"
        )
    if scenario.model.inputs and scenario.inputs is None:
        raise UserError("the model has inputs: give the Scenario their values, or give data=FILE")
    if design.burn_in >= len(scenario.times):
        raise UserError(
            f"burn_in={design.burn_in} leaves none of the {len(scenario.times):,} steps"
        )
    if "runs" in config.auto and not is_simulated and len(scenario.times) > 1:
        raise UserError(
            "runs=auto needs simulated measurements. All runs share a recording, so more of them "
            "cannot settle the verdict: give a number"
        )
    for name, recipe in design.recipes.items():
        design.check_options(name)
        counts = recipe.counts(config.particles)
        unused = [n for n, values in recipe.values_at.items() if values and n not in counts]
        if unused and name not in design.climbing:
            raise UserError(
                f"filters.{name}.at.{unused[0]} is set, but {name} does not run with that count: "
                f"add the count, or give filters.{name}.at=null"
            )
        if recipe.tune and not is_simulated:
            raise UserError(
                f"filters.{name}.tune needs simulated measurements, as tuning on those that are "
                "scored would flatter it. `spf fit` fits a model to a recording"
            )
        for end in range(2 if recipe.tune else 0):  # both ends of the ranges must be valid
            count = counts[0]
            values = {key: limits[end] for key, limits in recipe.tune.items()}
            at_end = replace(recipe, values_at={count: values})
            with blaming(f"filters.{name}.tune"):
                at_end.build(count)
            replace(design, recipes={name: at_end}).own_scenario(Cell(name, count))


def _values(design: Design) -> dict[Cell, object]:
    return {cell: design.recipes[cell.filter].values(cell.particles) for cell in design.plan}


def _sources(config: StudyConfig) -> dict[str, str]:
    """The user's Python files, by the config's key. A module's name, from Python, is left out."""
    paths = {f"filters.{name}": entry.get("path") for name, entry in config.filters.items()}
    paths = {"scenario": config.scenario.path} | paths
    return {key: path for key, path in paths.items() if path and Path(path).is_file()}


def _named_files(config: StudyConfig, runner: TaskRunner) -> list[InputFile]:
    """The user's files that the models or the filters name, though Python may never open them."""
    sources = _sources(config)
    models = [runner.model, runner.scenario.truth_model]
    models += [own.model for own in runner.own_scenarios.values()]
    files = named_files(models, sources.get("scenario"), config.scenario.options)
    by_name = {cell.filter: each for cell, each in runner.filters.items()}
    for name, each in by_name.items():
        files += named_files(each, sources.get(f"filters.{name}"), config.filters[name], name)
    # A script may also open the study's own results, which change as it grows.
    return [file for file in files if Path(file.path).name != "results.nc"]
