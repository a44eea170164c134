"""The one hook through which a kind of scenario extends the pipeline.

Each package under `pipeline/extensions/` defines `EXTENSION`, an instance of `Extension`. They are
found by listing that folder, so the rest of the pipeline names none of them.

While a study runs, its extension is found from the scenario's class. A report is made from stored
results alone, so it finds the extension from the attribute that the study left in results.nc.
"""

import importlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

import spf

_PACKAGE = "pipeline.extensions"


class ExtraVariable(NamedTuple):
    """A variable of results.nc that each filter stores at every step of the first few runs.

    `dims` are its dimensions after `step`, from "measurement", "state" and "state2".
    """

    dims: tuple[str, ...]
    long_name: str


class ExtensionReport(Protocol):
    """What an extension adds to the report of one study."""

    def warnings(self) -> list[str]:
        """Sentences to show among the report's warnings."""

    def sections(self, view: Any, gallery: Any) -> list[Any]:
        """The `Section`s below the main figures, given the report's `StudyView` and `Gallery`.

        Those three classes are in `pipeline.report`, which this layer may not import.
        """

    def write_files(self, folder: Path) -> None:
        """Write the extra files, under the names that `Extension.file_suffixes` allows."""


class Extension(ABC):
    """What the studies of one kind of scenario read, store and report beyond the usual.

    Attributes:
        name: The attribute of results.nc that marks such a study, and holds `describe`'s text.
        scenario_class: The class of the scenarios that it extends.
        file_options: For each packaged scenario, its options that are paths. They are read
            relative to the study file, and a resumed study compares contents, not paths.
        data_refusal: Why the scenario cannot take `data=FILE`. It is empty if it can.
        variables: Every extra variable that results.nc may hold.
        lost_groups: The only groups of states whose errors make a run lost by the default rule,
            or None for all the groups that are ranked.
        file_openings: For each glob pattern of its extra files, a regular expression for how such
            a file begins. It tells an earlier report's files from the user's own.
    """

    name: str
    scenario_class: type[spf.Scenario]
    file_options: Mapping[str, tuple[str, ...]] = {}
    data_refusal: str = ""
    variables: Mapping[str, ExtraVariable] = {}
    lost_groups: Collection[str] | None = None
    file_openings: Mapping[str, bytes] = {}

    @abstractmethod
    def describe(self, scenario: spf.Scenario) -> str:
        """All that the report will need to know of the scenario, as text to store."""

    @abstractmethod
    def stored_variables(self, smooth: bool, covariance: bool) -> list[str]:
        """Which of `variables` a study stores, given its `smooth` and `store.covariance`."""

    @abstractmethod
    def compute(
        self,
        scenario: spf.Scenario,
        observations: np.ndarray,
        estimates: np.ndarray,
        smoothed: spf.Track | None,
    ) -> dict[str, np.ndarray]:
        """The values of `variables` in one run of one filter. Any that is left out is NaN."""

    @abstractmethod
    def file_suffixes(self, smooth: bool) -> list[str]:
        """The endings of the extra files, each of which is named after a filter."""

    @abstractmethod
    def report(self, study: Any) -> ExtensionReport:
        """Its part of the report on a `pipeline.metrics.scored.ScoredStudy`."""


@cache
def installed() -> tuple[Extension, ...]:
    """Every extension that comes with the package."""
    packages = pkgutil.iter_modules(importlib.import_module(_PACKAGE).__path__)
    return tuple(importlib.import_module(f"{_PACKAGE}.{each.name}").EXTENSION for each in packages)


def of_scenario(scenario: spf.Scenario) -> Extension | None:
    """The extension for this scenario, if there is one."""
    return next((each for each in installed() if isinstance(scenario, each.scenario_class)), None)


def of_results(attributes: Mapping[str, Any]) -> Extension | None:
    """The extension for the study whose results.nc has these attributes, if there is one."""
    return next((each for each in installed() if each.name in attributes), None)
