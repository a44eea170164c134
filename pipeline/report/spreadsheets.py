"""CSV files in which a user's names stay text, even in a spreadsheet."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pipeline.metrics.tally import slices

MOST_ROWS = 1_000_000


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path, *, append: bool = False) -> None:
    safe = table.apply(lambda cells: cells if cells.dtype.kind in "biuf" else cells.map(_as_text))
    safe = safe.rename(columns=_as_text)
    safe.to_csv(path, index=False, mode="a" if append else "w", header=not append)


def has_few_rows(results: xr.Dataset) -> bool:
    """Whether a spreadsheet could open its estimates."""
    return results["psi"].size <= MOST_ROWS


def write_estimates(results: xr.Dataset, path: Path) -> None:
    """A row for each run, filter, particle count and step: each state, then each `std_<state>`.

    With smooth=true, each `smoothed_<state>` and `smoothed_std_<state>` follow.
    """
    states = results["state"].values.tolist()
    prefixes = {"estimate": "", "std": "std_"}
    if "smoothed_estimate" in results:
        prefixes |= {"smoothed_estimate": "smoothed_", "smoothed_std": "smoothed_std_"}
    keys = ["run", "filter", "particles", "step"]
    for index, part in enumerate(slices(results)):
        where = part["psi"].to_dataframe(dim_order=keys)["time"].reset_index()
        values = xr.concat([part[name] for name in prefixes], "state").transpose(*keys, "state")
        headings = [prefix + state for prefix in prefixes.values() for state in states]
        numbers = pd.DataFrame(values.values.reshape(len(where), -1), columns=headings)
        rows = pd.concat([where, numbers], axis=1)
        if "asked" in part:
            rows = rows[
                part["asked"].broadcast_like(part["psi"]).transpose(*keys).values.ravel() > 0
            ]
        write_csv(rows, path, append=index > 0)
