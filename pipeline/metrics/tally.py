"""Running sums over the runs, so that a study of any size is read a slice at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pipeline.store.schema import VARIABLES

BATCHES = 1000  # beyond this many runs, the bootstrap resamples batches of them
NUMBERS_AT_ONCE = 500_000


def slices(results: xr.Dataset) -> Iterator[xr.Dataset]:
    """The per-run variables that scores need, loaded a few runs at a time."""
    sizes = results.sizes
    wanted = results.drop_dims(["state2", "kept_run"], errors="ignore")
    wanted = wanted.drop_vars([name for name, v in VARIABLES.items() if v.is_text], errors="ignore")
    per_filter = sizes["step"] * (sizes["state"] + 4) + 12  # the flags and the levels count too
    per_filter += sizes["step"] * sizes["state"] * ("smoothed_estimate" in results)
    runs = max(1, NUMBERS_AT_ONCE // (sizes["filter"] * sizes["particles"] * per_filter))
    for start in range(0, sizes["run"], runs):
        yield wanted.isel(run=slice(start, start + runs)).compute()


class Tally:
    """The total and the count of each score, with run r added to batch r mod `batches`."""

    def __init__(self, batches: int) -> None:
        self.batches = batches
        self.total, self.count = xr.Dataset(), xr.Dataset()

    def add(self, scores: xr.Dataset) -> "Tally":
        runs = scores["run"].values
        batches, rows = np.unique(runs % self.batches, return_inverse=True)
        gather = sparse.csr_array((np.ones(runs.size), (rows, np.arange(runs.size))))
        scores = scores.transpose("run", ...)
        if not self.total:
            self.total, self.count = self._zeros(scores), self._zeros(scores)
        for name in scores.data_vars:
            score = scores.variables[name]
            values = score.values.reshape(runs.size, -1).astype(float)
            counts = ~np.isnan(values)
            for sums, terms in (self.total, np.where(counts, values, 0)), (self.count, counts):
                sums.variables[name].values[batches] += (gather @ terms).reshape(
                    -1, *score.shape[1:]
                )
        return self

    def _zeros(self, scores: xr.Dataset) -> xr.Dataset:
        one = scores.isel(run=0, drop=True)
        zeros = {
            name: (("batch", *score.dims), np.zeros((self.batches, *score.shape)))
            for name, score in one.data_vars.variables.items()
        }
        return xr.Dataset(zeros, one.coords)

    def mean(self) -> xr.Dataset:
        return self.total.sum("batch", skipna=False) / self.count.sum("batch")


def batched(*scores: Any, batches: int = BATCHES) -> list[np.ndarray]:
    """Each score's totals by batch, over the runs in which they all count."""
    arrays = np.array(np.broadcast_arrays(*scores), float)
    shared = arrays[:, ~np.isnan(arrays).any(axis=0)]
    return [np.bincount(np.arange(len(row)) % batches, row) for row in shared]
