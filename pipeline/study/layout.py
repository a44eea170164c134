"""Describes a study's results before any exist: their labels, attributes and fingerprint."""

import copy
import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

import spf
from pipeline.config.catalogue import FILE_OPTIONS
from pipeline.config.fingerprint import CODE_PREFIX
from pipeline.config.schema import ScenarioConfig, Settings
from pipeline.store.inputs import STUDY_SECTION
from pipeline.store.schema import DIGEST, Cell, Layout
from pipeline.store.yaml_writer import as_yaml
from pipeline.study.design import Design
from pipeline.system import extensions
from pipeline.system.errors import UserError
from pipeline.system.versions import RECORDED, source_digest, versions
from pipeline.work.runner import TaskRunner
from spf.base.reprs import format_list


def layout_of(design: Design, runner: TaskRunner) -> Layout:
    """The layout of a study with this design, whose filters and models are in `runner`."""
    config, scenario, recipes, plan = design.config, design.scenario, design.recipes, design.plan
    model, section, runs = scenario.model, config.scenario, max(config.runs, *plan.values())
    ladders = {k: r.counts(config.particles) for k, r in recipes.items() if r.has_particles}
    counts = sorted(set().union(*ladders.values())) or config.particles
    lost_errors = scenario.lost_error or {}
    lost_errors = lost_errors if isinstance(lost_errors, Mapping) else {"": lost_errors}
    absent_states = {
        cell.filter: absent
        for cell, own in runner.own_scenarios.items()
        if (absent := [state for state in model.names if state not in own.model.names])
    }
    extension = extensions.of_scenario(scenario)
    return Layout(
        filters={name: recipe.has_particles for name, recipe in recipes.items()},
        counts=counts,
        ladders={name: ladder for name, ladder in ladders.items() if ladder != counts},
        runs=runs,
        fewer_runs={str(cell): own for cell, own in plan.items() if own < runs},
        absent_states=absent_states,
        times=np.asarray(scenario.times, dtype=float).tolist(),
        states=list(model.names),
        angles=[int(index) for index in model.angles],
        measurements=list(model.sensors.names),
        sensors=list(model.sensors.owners),
        has_innovation=model.sensors.has_innovation.tolist(),
        modes=list(scenario.modes),
        detections=_most_detections(scenario),
        has_truth=scenario.has_truth,
        has_covariance=config.store.covariance,
        is_smoothed=config.smooth,
        attributes={
            "config": as_yaml(design.settled_config().written_out()),
            "seed": config.seed,
            "scenario": _scenario_name(section),
            "same_observations": int(scenario.observations is not None),
            "gaussian_noise": int(_has_gaussian_noise(model)),
            "groups": json.dumps(_groups(scenario, absent_states)),
            "versions": json.dumps(versions(RECORDED)),
            "backend": model.backend,
            "lost_error": json.dumps({group: float(limit) for group, limit in lost_errors.items()}),
            "notes": json.dumps(list(model.tracer.notices.given.values())),
            "overrides": json.dumps(design.swept),
            "burn_in": design.burn_in,
            "rotations": json.dumps([[model.names[i] for i in own] for own in model.rotations]),
            "climbing": json.dumps(design.climbing),
            "trials": json.dumps(design.earlier_tuning + _trials(design)),
        }
        | ({extension.name: extension.describe(scenario)} if extension else {}),
        fingerprint=_fingerprint(design),
    )


def _most_detections(scenario: spf.Scenario) -> int:
    """About how many rows a scan takes, by which the size of the results is foreseen."""
    if not scenario.model.sensors.cluttered:
        return 0
    if scenario.observations is not None:
        return scenario.observations.shape[1]
    sensors = (scenario.truth_model or scenario.model).sensors.values()
    rate = max(getattr(sensor, "rate", 0) for sensor in sensors)
    return int(1 + rate + 4 * rate**0.5)


def _trials(design: Design) -> list[Settings]:
    return [
        cell._asdict()
        | {"ranges": design.recipes[cell.filter].tune, "runs": design.config.tune.runs}
        | {"trials": [trial._asdict() for trial in trials]}
        for cell, trials in design.trials.items()
    ]


def _groups(scenario: spf.Scenario, absent_states: dict[str, list[str]]) -> Settings:
    """The groups of states. A state that some filter lacks stands alone, and is not ranked."""
    absent = {state for states in absent_states.values() for state in states}
    ranked = {
        name: group._replace(states=shared)
        for name, group in scenario.groups.items()
        if (shared := tuple(state for state in group.states if state not in absent))
    }
    if not ranked:
        raise UserError(
            f"there is no state to rank the filters on, as the own model of "
            f"{format_list(list(absent_states))} lacks them: give common states the same `names`"
        )
    common = copy.copy(scenario)
    common.groups = ranked
    return {
        name: {"states": list(group.states), "unit": group.unit, "ranked": name in ranked}
        for name, group in (ranked | common.ungrouped).items()
    }


def _fingerprint(design: Design) -> Settings:
    """Everything that affects results, as text: a section for the study, and some for each filter.

    A stored study is resumed only if these are unchanged. Each key is worded to appear in the
    message that refuses it. The runs, the particle counts and the executor are left out, as they
    may change.
    """
    config, scenario = design.config, design.scenario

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
    tables = (
        scenario.times,
        scenario.available,
        scenario.observations,
        scenario.truth,
        scenario.inputs,
    )
    hasher = hashlib.sha256(repr((scenario.model.names, scenario.model.sensors.names)).encode())
    for table in tables:
        hasher.update(b"none" if table is None else np.asarray(table).tobytes())
    contents = {"what the scenario holds (names, times or data)": DIGEST + hasher.hexdigest()[:16]}
    contents["the source of spf"] = DIGEST + source_digest()
    sections = {STUDY_SECTION: section("", study, design.files) | contents}
    for name, recipe in design.recipes.items():
        prefix = f"filters.{name}."
        sections[f"filters.{name}"] = section(prefix, {"class": recipe.cls.__name__}, recipe.files)
        for count in recipe.counts(config.particles):
            values = recipe.values(count)
            if recipe.is_untuned(count):
                values |= dict.fromkeys(recipe.tune, "to be tuned")
            sections[f"values of {Cell(name, count)}"] = section(prefix, values, {})
        if recipe.tune:
            ranges = {f"tune.{key}": limits for key, limits in recipe.tune.items()}
            fixed = recipe.fixed_values
            budget = {"tune": asdict(config.tune), "burn_in, which tuning heeds,": design.burn_in}
            sections[f"tuning of {name}"] = section(prefix, fixed | ranges, {}) | section(
                "", budget, {}
            )
    return sections


def _scenario_name(section: ScenarioConfig) -> str:
    if section.path:
        return Path(section.path).stem
    return "a scenario from Python" if section.name == "file" else section.name


def _has_gaussian_noise(model: spf.Model) -> bool:
    """Whether both noises are Gaussian. One that is a function of time is assumed to be."""
    noises = [getattr(part, "noise", None) for part in (*model.sensors.values(), model.dynamics)]
    is_known = not (
        isinstance(model.dynamics, spf.Simulator) or model.modes or model.sensors.cluttered
    )
    return is_known and all(isinstance(n, spf.Gaussian) or not hasattr(n, "rank") for n in noises)
