"""A study, ready to run: its config made into objects, and the layout of its results."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import spf
from pipeline.config import user_code
from pipeline.config.build import Recipe, build_recipes, build_scenario
from pipeline.config.compose import Job
from pipeline.config.keys import Config
from pipeline.errors import UserError, blaming
from pipeline.store.schema import DIGEST, Layout, cells_of
from pipeline.versions import RECORDED, versions
from pipeline.work.bench import Bench


@dataclass(frozen=True)
class Study:
    config: Config
    bench: Bench
    packed_bench: bytes  # for workers; empty when there are none
    layout: Layout

    @classmethod
    def of(cls, job: Job) -> "Study":
        recipes = build_recipes(job.config)
        config = written_out(job.config, recipes)
        scenario, files = build_scenario(config)
        filters = {}
        for cell in cells_of(_has_particles(recipes), config["particles"]):
            with blaming(f"filter {cell.filter}"):
                filters[cell] = recipes[cell.filter].build(cell.particles)
        bench = Bench(
            scenario,
            filters,
            seed=config["seed"],
            exact=config["exact"],
            bound=config["bound"],
            covariance=config["store"]["covariance"],
            time_limit=config["executor"]["time_limit"],
        )
        packed = b"" if config["executor"]["name"] == "inline" else _pack(bench)
        return cls(config, bench, packed, _layout(config, job.swept, scenario, recipes, files))

    @property
    def out(self) -> Path:
        return Path(self.config["out"])

    def try_filters(self) -> list[str]:
        """Start each filter once, to meet mistakes early. Returns why some do not apply."""
        notes = []
        fewest = min(self.layout.counts)
        for cell in cells_of(self.layout.filters, [fewest]):
            with blaming(f"filter {cell.filter}"):
                try:
                    self.bench.filters[cell].start(self.bench.model, np.random.default_rng(0))
                except spf.NotApplicable as reason:
                    notes.append(f"{cell.filter} does not apply here: {reason}")
                except spf.FilterError:
                    pass  # each run will record its own failure
        return notes


def written_out(config: Config, recipes: dict[str, Recipe]) -> Config:
    """The config with every filter's settings in full, so that it needs no other file."""
    scenario = {key: value for key, value in config["scenario"].items() if key != "tuning"}
    filters = {name: recipe.written_out() for name, recipe in recipes.items()}
    return config | {"scenario": scenario, "filters": filters}


def as_yaml(config: Any) -> str:
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _pack(bench: Bench) -> bytes:
    try:
        return user_code.pack(bench)
    except Exception as error:  # whatever an object's own pickling raises
        raise UserError(
            f"the scenario or a filter cannot be sent to workers ({error}). "
            "Create that object where it is used, or use executor=inline."
        ) from None


def _has_particles(recipes: dict[str, Recipe]) -> dict[str, bool]:
    return {name: recipe.has_particles for name, recipe in recipes.items()}


def _layout(
    config: Config,
    swept: Config,
    scenario: spf.Scenario,
    recipes: dict[str, Recipe],
    files: dict[str, str],
) -> Layout:
    model, section = scenario.model, config["scenario"]
    recorded_truth = scenario.truth is not None and bool(np.isfinite(scenario.truth).any())
    groups = {
        name: {"states": list(group.states), "unit": group.unit}
        for name, group in scenario.groups.items()
    }
    return Layout(
        filters=_has_particles(recipes),
        counts=config["particles"],
        runs=config["runs"],
        times=np.asarray(scenario.times, dtype=float).tolist(),
        states=list(model.names),
        angles=[int(index) for index in model.angles],
        measurements=list(model.sensor.names or ()),
        has_truth=scenario.observations is None or recorded_truth,
        has_covariance=config["store"]["covariance"],
        attributes={
            "config": as_yaml(config),
            "seed": config["seed"],
            "scenario": Path(section["path"]).stem if section.get("path") else section["name"],
            "groups": json.dumps(groups),
            "versions": json.dumps(versions(RECORDED)),
            "backend": model.backend,
            "overrides": json.dumps(swept),
        },
        fingerprint=_fingerprint(config, scenario, recipes, files),
    )


def _fingerprint(
    config: Config, scenario: spf.Scenario, recipes: dict[str, Recipe], files: dict[str, str]
) -> Config:
    """All that affects results, as text: a section for the study, and one for each filter."""

    def section(prefix: str, values: Config, digests: dict[str, str]) -> dict[str, str]:
        text = {prefix + key: json.dumps(value, sort_keys=True) for key, value in values.items()}
        return text | {f"the file {name}": DIGEST + digest for name, digest in digests.items()}

    study = {key: config[key] for key in ("seed", "exact", "bound")}
    study |= {"scenario": config["scenario"]["name"]}
    study |= {"store.covariance": config["store"]["covariance"]}
    study |= {f"scenario.options.{k}": v for k, v in config["scenario"]["options"].items()}
    study |= {f"the version of {k}": v for k, v in versions().items()}
    # These may come from where no digest of a file sees, such as a database.
    tables = (scenario.times, scenario.available, scenario.observations, scenario.truth)
    held = hashlib.sha256(repr((scenario.model.names, scenario.model.sensor.names)).encode())
    for table in tables:
        held.update(b"none" if table is None else np.asarray(table).tobytes())
    contents = {"what the scenario holds (names, times or data)": DIGEST + held.hexdigest()[:16]}
    return {"study": section("", study, files) | contents} | {
        f"filters.{name}": section(
            f"filters.{name}.", {"class": recipe.cls.__name__} | recipe.settings, recipe.files
        )
        for name, recipe in recipes.items()
    }
