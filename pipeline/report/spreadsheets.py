"""CSV files in which a user's names stay text, even in a spreadsheet."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pipeline.metrics.batches import slices_of_runs

MAX_ROWS = 1_000_000


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_csv(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write tables with the same columns one after another, so that all need not be in memory."""
    for index, table in enumerate(parts):
        safe = table.apply(lambda c: c if c.dtype.kind in "biuf" else c.map(_as_text))
        safe = safe.rename(columns=_as_text)
        safe.to_csv(path, index=False, mode="a" if index else "w", header=not index)


def has_few_rows(results: xr.Dataset) -> bool:
    """Whether a spreadsheet could open this study's estimates.csv."""
    return results["psi"].size <= MAX_ROWS


def estimates(results: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The rows of estimates.csv in parts, one row for each run, filter, particle count and step.

    The columns are each state, and then each `std_<state>`.
    With smooth=true, each `smoothed_<state>` and `smoothed_std_<state>` follow.
    """
    states = results["state"].values.tolist()
    prefixes = {"estimate": "", "std": "std_"}
    if "smoothed_estimate" in results:
        prefixes |= {"smoothed_estimate": "smoothed_", "smoothed_std": "smoothed_std_"}
    keys = ["run", "filter", "particles", "step"]
    for part in slices_of_runs(results):
        where = part["psi"].to_dataframe(dim_order=keys)["time"].reset_index()
        values = xr.concat([part[name] for name in prefixes], "state").transpose(*keys, "state")
        headings = [prefix + state for prefix in prefixes.values() for state in states]
        numbers = pd.DataFrame(values.values.reshape(len(where), -1), columns=headings)
        rows = pd.concat([where, numbers], axis=1)
        if "asked" in part:
            asked = part["asked"].broadcast_like(part["psi"]).transpose(*keys)
            rows = rows[asked.values.ravel() > 0]
        yield rows
