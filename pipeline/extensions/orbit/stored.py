"""Reads the filters' orbits back from a study's results."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.smoothed import PREFIX
from pipeline.store.schema import Status
from spf.orbits.tracking import OrbitMetadata

FILTERED = "filtered"
SMOOTHED = "smoothed"


@dataclass
class StoredOrbits:
    """Each filter's orbit in the first run. The `kind` of an orbit is FILTERED or SMOOTHED."""

    study: ScoredStudy

    @cached_property
    def metadata(self) -> OrbitMetadata:
        return OrbitMetadata.from_json(self.study.results.attrs["orbit"])

    @cached_property
    def times(self) -> np.ndarray:
        return self.study.results["time"].values

    @cached_property
    def counts(self) -> dict[str, int]:
        """For each filter that finished, the largest particle count with which it did."""
        status = self.study.results["status"].isel(run=0).compute()
        return {
            name: count
            for name, counts in self.study.counts_of.items()
            for count in counts
            if status.sel(filter=name, particles=count) == Status.OK
        }

    def kinds(self, name: str) -> list[str]:
        """The kinds of orbit that a filter has, with the most accurate last."""
        smoothed = self.get(name, SMOOTHED, "estimate")
        if smoothed is not None and np.isfinite(smoothed).all():
            return [FILTERED, SMOOTHED]
        return [FILTERED]

    def get(self, name: str, kind: str, variable: str) -> np.ndarray | None:
        """A variable's values at each step, or None if the study did not store it."""
        stored = self.study.results.get(PREFIX + variable if kind == SMOOTHED else variable)
        if stored is None:
            return None
        cell = stored.sel(filter=name, particles=self.counts[name])
        return cell.isel(run=0, kept_run=0, missing_dims="ignore").values

    def rejected(self, name: str) -> np.ndarray:
        """A mask (steps, m) of the measurements that the gate rejected."""
        stored = self.get(name, FILTERED, "rejected")
        if stored is None:  # the sensor has no gate
            return np.zeros((len(self.times), len(self.metadata.measurements)), bool)
        return stored == 1

    def residuals(self, name: str) -> pd.DataFrame:
        """The residuals of a filter's most accurate orbit, a row for each measurement."""
        values = self.get(name, self.kinds(name)[-1], "residual")
        assert values is not None
        return self.metadata.table(self.times, values, self.rejected(name))
