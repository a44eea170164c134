"""Describes a study's results before any exist: their labels, attributes and fingerprint."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import spf
from pipeline.config.catalogue import FILE_OPTIONS
from pipeline.config.fingerprint import CODE_PREFIX
from pipeline.config.recipe import Recipe
from pipeline.config.schema import ScenarioConfig, Settings, StudyConfig
from pipeline.store.inputs import STUDY_SECTION
from pipeline.store.schema import DIGEST, Layout
from pipeline.store.yaml_writer import as_yaml
from pipeline.system import extensions
from pipeline.system.versions import RECORDED, source_digest, versions


def layout_of(
    config: StudyConfig,
    swept: Settings,
    scenario: spf.Scenario,
    recipes: dict[str, Recipe],
    files: dict[str, str],
) -> Layout:
    """The layout of a study. `files` holds a digest of each of the scenario's inputs."""
    model, section = scenario.model, config.scenario
    ladders = {k: r.ladder or config.particles for k, r in recipes.items() if r.has_particles}
    counts = sorted(set().union(*ladders.values())) or config.particles
    lost_errors = scenario.lost_error or {}
    lost_errors = lost_errors if isinstance(lost_errors, Mapping) else {"": lost_errors}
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
            "lost_error": json.dumps({group: float(limit) for group, limit in lost_errors.items()}),
            "notes": json.dumps(list(model.tracer.notices.given.values())),
            "overrides": json.dumps(swept),
        }
        | ({extension.name: extension.describe(scenario)} if extension else {}),
        fingerprint=_fingerprint(config, scenario, recipes, files),
    )


def _fingerprint(
    config: StudyConfig, scenario: spf.Scenario, recipes: dict[str, Recipe], files: dict[str, str]
) -> Settings:
    """Everything that affects results, as text: a section for the study and one for each filter.

    A stored study is resumed only if these are unchanged. Each key is worded to appear in the
    message that refuses it. The runs, the particle counts and the executor are left out, as they
    may change.
    """

    def section(prefix: str, values: Settings, digests: dict[str, str]) -> dict[str, str]:
        text = {prefix + key: json.dumps(value, sort_keys=True) for key, value in values.items()}
        return text | {
            name if name.startswith(CODE_PREFIX) else f"the file {name}": DIGEST + digest
            for name, digest in digests.items()
        }

    study: Settings = {
        "seed": config.seed,
        "exact": config.exact,
        "bound": config.bound,
        "scenario": config.scenario.name,
        "smooth": config.smooth,
        "store.covariance": config.store.covariance,
    }
    study |= {f"table.{key}": value for key, value in config.table.items()}
    paths = FILE_OPTIONS.get(config.scenario.name, ())  # their contents count, and not their place
    study |= {
        f"scenario.options.{k}": v for k, v in config.scenario.options.items() if k not in paths
    }
    study |= {f"the version of {k}": v for k, v in versions().items()}
    # These may come from a source that no file's digest covers, such as a database.
    tables = (scenario.times, scenario.available, scenario.observations, scenario.truth)
    hasher = hashlib.sha256(repr((scenario.model.names, scenario.model.sensor.names)).encode())
    for table in tables:
        hasher.update(b"none" if table is None else np.asarray(table).tobytes())
    contents = {"what the scenario holds (names, times or data)": DIGEST + hasher.hexdigest()[:16]}
    contents["the source of spf"] = DIGEST + source_digest()
    sections = {STUDY_SECTION: section("", study, files) | contents}
    for name, recipe in recipes.items():
        settings = {"class": recipe.cls.__name__} | recipe.settings
        sections[f"filters.{name}"] = section(f"filters.{name}.", settings, recipe.files)
    return sections


def _scenario_name(section: ScenarioConfig) -> str:
    if section.path:
        return Path(section.path).stem
    return "a scenario from Python" if section.name == "file" else section.name


def _has_gaussian_noise(model: spf.Model) -> bool:
    """Whether both noises are Gaussian. One that is a function of time is assumed to be."""
    noises = [getattr(part, "noise", None) for part in (model.sensor, model.dynamics)]
    is_known = not isinstance(model.dynamics, spf.Simulator)
    return is_known and all(isinstance(n, spf.Gaussian) or not hasattr(n, "rank") for n in noises)
