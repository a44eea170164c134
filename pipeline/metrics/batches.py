"""Reads a study a few runs at a time, and sums its scores over batches of runs."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from pipeline.store.schema import VARIABLES

MAX_BATCHES = 1000  # with more runs than this, intervals and tests resample batches of runs
NUMBERS_AT_ONCE = 500_000


def slices_of_runs(results: xr.Dataset) -> Iterator[xr.Dataset]:
    """The variables that scores need, loaded into memory for a few consecutive runs at a time."""
    sizes = results.sizes
    wanted = results.drop_dims(["state2", "kept_run", "detection"], errors="ignore")
    wanted = wanted.drop_vars([name for name, v in VARIABLES.items() if v.is_text], errors="ignore")
    per_cell = sizes["step"] * (sizes["state"] + 4) + 12  # flags and coverage levels count too
    if "smoothed_estimate" in results:
        per_cell += sizes["step"] * sizes["state"]
    runs = max(1, NUMBERS_AT_ONCE // (sizes["filter"] * sizes["particles"] * per_cell))
    for start in range(0, sizes["run"], runs):
        yield wanted.isel(run=slice(start, start + runs)).compute()


class BatchSums:
    """The `total` and the `count` of each score's values, by batch. NaN is not counted.

    Run r belongs to batch r mod `batches`.
    """

    def __init__(self, batches: int) -> None:
        self.batches = batches
        self.total, self.count = xr.Dataset(), xr.Dataset()

    def add(self, scores: xr.Dataset) -> None:
        """Add the scores of some further runs."""
        runs = scores["run"].values
        batches, rows = np.unique(runs % self.batches, return_inverse=True)
        membership = sparse.csr_array((np.ones(runs.size), (rows, np.arange(runs.size))))
        scores = scores.transpose("run", ...)
        if not self.total:
            self.total, self.count = self._zeros(scores), self._zeros(scores)
        for name, score in scores.data_vars.variables.items():
            values = score.values.reshape(runs.size, -1).astype(float)
            known, shape = ~np.isnan(values), (-1, *score.shape[1:])
            totals = membership @ np.where(known, values, 0)
            self.total.variables[name].values[batches] += totals.reshape(shape)
            self.count.variables[name].values[batches] += (membership @ known).reshape(shape)

    def mean(self) -> xr.Dataset:
        """Each score's mean over all the runs."""
        return self.total.sum("batch", skipna=False) / self.count.sum("batch")

    def _zeros(self, scores: xr.Dataset) -> xr.Dataset:
        one = scores.isel(run=0, drop=True)
        zeros = {
            name: (("batch", *score.dims), np.zeros((self.batches, *score.shape)))
            for name, score in one.data_vars.variables.items()
        }
        return xr.Dataset(zeros, one.coords)


def paired_runs(*scores: ArrayLike) -> np.ndarray:
    """The scores as rows, on the runs in which none of them is NaN."""
    arrays = np.array(np.broadcast_arrays(*scores), float)
    return arrays[:, ~np.isnan(arrays).any(axis=0)]


def batch_totals(by_run: np.ndarray) -> np.ndarray:
    return np.bincount(np.arange(len(by_run)) % MAX_BATCHES, by_run)


def paired_batch_totals(*scores: ArrayLike) -> list[np.ndarray]:
    """Each score's totals by batch, over the `paired_runs`."""
    return [batch_totals(row) for row in paired_runs(*scores)]
