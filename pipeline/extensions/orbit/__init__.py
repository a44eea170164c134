"""What a study of a satellite's tracking adds: residuals, a report section and ephemerides.

This module declares it all to the pipeline. `stored` reads the filters' orbits back from the
results, `report` makes the tables and the ephemeris files, and `figures` draws the plots.
"""

from typing import Any

import numpy as np

import spf
from pipeline.system.extensions import Extension, ExtensionReport, ExtraVariable
from spf.orbits.tracking import Tracking, residuals_of


class OrbitExtension(Extension):
    """The extension for the scenarios that `spf.scenarios.tracking` returns."""

    name = "orbit"
    scenario_class = Tracking
    data_refusal = "a satellite's measurements come from its `tdm`: leave `data` out"
    # One orbit may reveal a force or a bias that the next one hides, so those states do not count.
    lost_groups = "position", "velocity"

    def __init__(self) -> None:
        self.file_options = {"tracking": ("tdm", "stations", "eop", "prior")}
        self.file_openings = {"*.oem": rb"CCSDS_OEM_VERS.*\nORIGINATOR = SPF\s"}
        self.variables = {
            "residual": ExtraVariable(("measurement",), "measurement less that of the estimate"),
            "smoothed_residual": ExtraVariable(("measurement",), "the same, given all the data"),
            "smoothed_covariance": ExtraVariable(("state", "state2"), "given all the data"),
        }

    def describe(self, scenario: spf.Scenario) -> str:
        assert isinstance(scenario, Tracking)
        return scenario.metadata.as_json()

    def stored_variables(self, smooth: bool, covariance: bool) -> list[str]:
        names = ["residual"]
        if smooth:
            names.append("smoothed_residual")
        if smooth and covariance:
            names.append("smoothed_covariance")
        return names

    def compute(
        self,
        scenario: spf.Scenario,
        observations: np.ndarray,
        estimates: np.ndarray,
        smoothed: spf.Track | None,
    ) -> dict[str, np.ndarray]:
        values = {"residual": residuals_of(scenario, estimates, observations)}
        if smoothed is not None:
            values["smoothed_residual"] = residuals_of(scenario, smoothed.estimate, observations)
            values["smoothed_covariance"] = smoothed.covariance
        return values

    def file_suffixes(self, smooth: bool) -> list[str]:
        return [".oem", ".filtered.oem"] if smooth else [".oem"]

    def report(self, study: Any) -> ExtensionReport:
        from pipeline.extensions.orbit.report import OrbitReport  # late, as it loads matplotlib

        return OrbitReport(study)


EXTENSION = OrbitExtension()
