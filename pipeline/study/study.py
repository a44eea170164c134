"""A study, ready to run: its config made into objects, and the layout of its results."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import spf
from pipeline.config.catalogue import FILE_OPTIONS
from pipeline.config.compose import Job
from pipeline.config.filters import build_recipes
from pipeline.config.fingerprint import CODE, digest_of_numbers
from pipeline.config.input_files import named_files, recording
from pipeline.config.presentation import labels_of
from pipeline.config.recipe import Recipe
from pipeline.config.scenarios import build_scenario
from pipeline.config.schema import ScenarioConfig, Settings, StudyConfig
from pipeline.store.inputs import STUDY, InputFile
from pipeline.store.schema import DIGEST, Cell, Layout
from pipeline.store.yaml_writer import as_yaml
from pipeline.system import extensions
from pipeline.system.errors import UserError, blaming
from pipeline.system.pickling import pack
from pipeline.system.versions import RECORDED, source_digest, versions
from pipeline.work.runner import TaskRunner


@dataclass(frozen=True)
class Study:
    config: StudyConfig
    runner: TaskRunner
    packed_runner: bytes  # for workers; empty when there are none
    layout: Layout
    input_files: list[InputFile]  # those that are known before any run
    is_kept: bool = True  # or its folder is only for the while

    @classmethod
    def of(cls, job: Job) -> "Study":
        """The study that a config describes."""
        recipes = build_recipes(job.config)
        scenario, files = build_scenario(job.config)
        if job.config.scenario.path:
            numbers = digest_of_numbers(scenario.model, scenario.truth_model)
            files[f"{CODE}the model's numbers"] = numbers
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
        """`config` gives all but the scenario and the filters. `files` holds digests."""
        config = with_recipes(config, recipes)
        sensor = (scenario.truth_model or scenario.model).sensor
        if (
            scenario.observations is None
            and isinstance(sensor, spf.Likelihood)
            and not sensor.sample
        ):
            raise UserError(
                "the scenario's Likelihood cannot be simulated: give it sample=lambda x, t, rng: "
                "..., or give the study recorded measurements with data=FILE"
            )
        layout = _layout(config, swept or {}, scenario, recipes, files or {})
        filters: dict[Cell, spf.Filter] = {}
        with recording(filters) as input_files:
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
        packed = (
            b"" if config.executor.name == "inline" else pack(runner, "the scenario or a filter")
        )
        return cls(config, runner, packed, layout, input_files)

    @property
    def out(self) -> Path:
        assert self.config.out is not None, "a study is given a folder before it runs"
        return Path(self.config.out)

    @property
    def homes(self) -> dict[str, str]:
        """The folders along with which the user's files may move: the code's, and the current."""
        folders = {
            name: Path(path).absolute().parent for name, path in _sources(self.config).items()
        }
        return {name: str(folder) for name, folder in (folders | {".": Path.cwd()}).items()}

    def try_filters(self) -> list[str]:
        """Start each filter once, to meet mistakes early. Returns why some do not apply."""
        notes, labels = [], labels_of(self.config.filters)
        fewest = {cell.filter: cell for cell in reversed(self.layout.cells)}
        for cell in map(fewest.__getitem__, self.layout.filters):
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
    """The user's Python files, by their keys. For a filter from Python, the path is no file's."""
    paths = {f"filters.{name}": entry.get("path") for name, entry in config.filters.items()}
    paths = {"scenario": config.scenario.path} | paths
    return {key: path for key, path in paths.items() if path and Path(path).is_file()}


def _named_files(
    config: StudyConfig, scenario: spf.Scenario, filters: dict[Cell, spf.Filter]
) -> list[InputFile]:
    sources = _sources(config)
    models = scenario.model, scenario.truth_model
    files = named_files(models, sources.get("scenario"), config.scenario.options)
    for name, each in {cell.filter: each for cell, each in filters.items()}.items():
        files += named_files(each, sources.get(f"filters.{name}"), config.filters[name], name)
    # A script may also open the study's own results, which change as it grows.
    return [file for file in files if Path(file.path).name != "results.nc"]


def _scenario_name(section: ScenarioConfig) -> str:
    if section.path:
        return Path(section.path).stem
    return "a scenario from Python" if section.name == "file" else section.name


def _has_gaussian_noise(model: spf.Model) -> bool:
    """As far as can be seen: a noise that is a function of time is taken to be."""
    noises = [getattr(part, "noise", None) for part in (model.sensor, model.dynamics)]
    is_known = not isinstance(model.dynamics, spf.Simulator)
    return is_known and all(isinstance(n, spf.Gaussian) or not hasattr(n, "rank") for n in noises)


def _layout(
    config: StudyConfig,
    swept: Settings,
    scenario: spf.Scenario,
    recipes: dict[str, Recipe],
    files: dict[str, str],
) -> Layout:
    model, section = scenario.model, config.scenario
    ladders = {k: r.ladder or config.particles for k, r in recipes.items() if r.has_particles}
    counts = sorted(set().union(*ladders.values())) or config.particles
    limits = scenario.lost_error or {}
    limits = limits if isinstance(limits, Mapping) else {"": limits}
    groups = {
        name: {"states": list(group.states), "unit": group.unit, "ranked": name in scenario.groups}
        for name, group in (scenario.groups | scenario.ungrouped).items()
    }
    extension = extensions.of_scenario(scenario)
    return Layout(
        filters={name: recipe.has_particles for name, recipe in recipes.items()},
        counts=counts,
        ladders={name: ladder for name, ladder in ladders.items() if ladder != counts},
        runs=config.runs,
        times=np.asarray(scenario.times, dtype=float).tolist(),
        states=list(model.names),
        angles=[int(index) for index in model.angles],
        measurements=list(model.sensor.names or ()),
        has_truth=scenario.has_truth,
        has_covariance=config.store.covariance,
        is_smoothed=config.smooth,
        attributes={
            "config": as_yaml(config.written_out()),
            "seed": config.seed,
            "scenario": _scenario_name(section),
            "same_observations": int(scenario.observations is not None),
            "gaussian_noise": int(_has_gaussian_noise(model)),
            "groups": json.dumps(groups),
            "versions": json.dumps(versions(RECORDED)),
            "backend": model.backend,
            "lost_error": json.dumps({group: float(limit) for group, limit in limits.items()}),
            "notes": json.dumps(list(model.tracer.notices.given.values())),
            "overrides": json.dumps(swept),
        }
        | ({extension.name: extension.describe(scenario)} if extension else {}),
        fingerprint=_fingerprint(config, scenario, recipes, files),
    )


def _fingerprint(
    config: StudyConfig, scenario: spf.Scenario, recipes: dict[str, Recipe], files: dict[str, str]
) -> Settings:
    """All that affects results, as text: a section for the study, and one for each filter."""

    def section(prefix: str, values: Settings, digests: dict[str, str]) -> dict[str, str]:
        text = {prefix + key: json.dumps(value, sort_keys=True) for key, value in values.items()}
        return text | {
            name if name.startswith(CODE) else f"the file {name}": DIGEST + digest
            for name, digest in digests.items()
        }

    study: Settings = {"seed": config.seed, "exact": config.exact, "bound": config.bound}
    study |= {"scenario": config.scenario.name, "smooth": config.smooth}
    study |= {"store.covariance": config.store.covariance}
    study |= {f"table.{key}": value for key, value in config.table.items()}
    paths = FILE_OPTIONS.get(config.scenario.name, ())  # their contents count, and not their place
    study |= {
        f"scenario.options.{k}": v for k, v in config.scenario.options.items() if k not in paths
    }
    study |= {f"the version of {k}": v for k, v in versions().items()}
    # These may come from where no digest of a file sees, such as a database.
    tables = (scenario.times, scenario.available, scenario.observations, scenario.truth)
    held = hashlib.sha256(repr((scenario.model.names, scenario.model.sensor.names)).encode())
    for table in tables:
        held.update(b"none" if table is None else np.asarray(table).tobytes())
    contents = {"what the scenario holds (names, times or data)": DIGEST + held.hexdigest()[:16]}
    contents["the source of spf"] = DIGEST + source_digest()
    return {STUDY: section("", study, files) | contents} | {
        f"filters.{name}": section(
            f"filters.{name}.", {"class": recipe.cls.__name__} | recipe.settings, recipe.files
        )
        for name, recipe in recipes.items()
    }
