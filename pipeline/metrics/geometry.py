"""The geometry of a study's states, for labelled arrays."""

import json

import numpy as np
import xarray as xr

from spf.geometry.space import Space


def space_of(results: xr.Dataset) -> Space:
    """The space of the model that gave these results."""
    states = results["state"].values.tolist()
    rotations = json.loads(results.attrs.get("rotations", "[]"))
    return Space(
        tuple(np.flatnonzero(results["is_angle"]).tolist()),
        tuple(tuple(map(states.index, triple)) for triple in rotations),
    )


def difference(results: xr.Dataset, a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
    """a ⊟ b, for arrays that have all the `results`' states."""
    if (space := space_of(results)).is_flat:
        return a - b
    a, b = xr.broadcast(a, b)
    first, second = a.transpose("state", ...), b.transpose(*a.transpose("state", ...).dims)
    return first.copy(data=space.minus(first.values, second.values)).transpose(*a.dims)
