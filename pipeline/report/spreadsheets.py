"""CSV files in which a user's names stay text, even in a spreadsheet."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pipeline.metrics.tally import slices


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def write_csv(table: pd.DataFrame, path: Path, *, append: bool = False) -> None:
    safe = table.apply(lambda cells: cells if cells.dtype.kind in "biuf" else cells.map(_as_text))
    safe = safe.rename(columns=_as_text)
    safe.to_csv(path, index=False, mode="a" if append else "w", header=not append)


def write_estimates(results: xr.Dataset, path: Path) -> None:
    """A row for each run, filter, particle count and step: each state, then each `std_<state>`."""
    states = results["state"].values.tolist()
    keys = ["run", "filter", "particles", "step"]
    for index, part in enumerate(slices(results)):
        where = part["psi"].to_dataframe(dim_order=keys)["time"].reset_index()
        values = xr.concat([part["estimate"], part["std"]], "state").transpose(*keys, "state")
        headings = states + [f"std_{state}" for state in states]
        numbers = pd.DataFrame(values.values.reshape(len(where), -1), columns=headings)
        rows = pd.concat([where, numbers], axis=1)
        if "asked" in part:
            rows = rows[
                part["asked"].broadcast_like(part["psi"]).transpose(*keys).values.ravel() > 0
            ]
        write_csv(rows, path, append=index > 0)
