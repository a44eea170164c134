"""Sums over groups of states, and averages that skip NaN without a warning."""

import json
from typing import Any

import numpy as np
import xarray as xr

WHOLE_STATE = ""  # the group of all states, whose columns have no prefix


def groups_of(results: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Each group's `states` and `unit`, by name."""
    return json.loads(results.attrs["groups"])


def ranked_groups(results: xr.Dataset) -> dict[str, list[str]]:
    """The states of each group that the scenario declared. Other groups are only reported."""
    groups = groups_of(results).items()
    return {name: group["states"] for name, group in groups if group.get("ranked", True)}


def sum_by_group(values: xr.DataArray, results: xr.Dataset) -> xr.DataArray:
    """Replace the dimension `state` by `group`. A sum skips NaN, and is NaN if all of it is."""
    states = values["state"].values
    members = {WHOLE_STATE: states} | {k: g["states"] for k, g in groups_of(results).items()}
    by_state = values.variable.transpose("state", ...)
    sums = []
    for own in members.values():
        rows = by_state.values[np.isin(states, own)]
        sums.append(np.where(np.isnan(rows).all(axis=0), np.nan, np.nansum(rows, axis=0)))
    coords = {name: c for name, c in values.coords.variables.items() if "state" not in c.dims}
    dims = "group", *by_state.dims[1:]
    return xr.DataArray(np.array(sums), coords | {"group": list(members)}, dims)


def nanmean(values: xr.DataArray, dim: str) -> xr.DataArray:
    return values.sum(dim) / values.count(dim)


def nanmedian(values: xr.DataArray, dim: str) -> xr.DataArray:
    has_values = values.notnull().any(dim)
    return values.where(has_values, 0).median(dim).where(has_values)
