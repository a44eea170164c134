"""Writes shards into results.nc and reads them back, a block of runs at a time.

A shard has one axis over its cells, where the file has the dimensions `filter` and `particles`. A
filter without particles is stored under every count. The file is written with netCDF4 rather than
xarray, so that a large study never has to fit in memory.
"""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pipeline.store.schema import (
    FORMAT_VERSION,
    NOT_ASKED,
    REASON_BYTES,
    VARIABLES,
    Cell,
    Layout,
    Status,
    encoded,
)
from pipeline.store.shard import Shard
from pipeline.store.stepwise import StepwiseTimes
from spf.base.flags import Flag
from spf.base.netcdf_path import netcdf_path

_CHUNK_CACHE_BYTES = 4_000_000


def write_results(path: Path, layout: Layout, shards: Iterable[Shard]) -> None:
    """Write a new results.nc. Later shards replace earlier ones, and what none holds is pending."""
    with netCDF4.Dataset(netcdf_path(path), "w") as file:
        _write_coordinates(file, layout)
        for name in layout.variables:  # any other is created when a shard first holds it
            _create_variable(file, name, VARIABLES[name].dims, layout)
        stepwise = StepwiseTimes()
        for shard in chain(_unrequested_cells(layout), shards):
            for name, array in stepwise.taken_from(shard).items():
                if name == "status":  # a run that was skipped may be wanted by now
                    array = np.where(array == Status.SKIPPED, Status.PENDING, array)
                _write_array(file, name, array, shard, layout)
        for cell, runs in layout.runs_by_cell.items():
            if skipped := range(runs, layout.runs):
                status = np.full((1, len(skipped)), Status.SKIPPED, "i1")
                _write_array(file, "status", status, Shard(skipped, (cell,), {}), layout)
        file["seconds"].setncatts(stepwise.attributes)
        reference = "posterior_mean" if "posterior_mean" in file.variables else "nothing"
        file.setncatts(
            {"format_version": FORMAT_VERSION}
            | layout.attributes
            | {"scored_against": "truth" if layout.has_truth else reference}
        )


def read_results(path: Path, block: int, names: Collection[str] = VARIABLES) -> Iterator[Shard]:
    """Read the named variables of a results.nc, as shards of `block` runs."""
    with netCDF4.Dataset(netcdf_path(path)) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        places = _places_of_cells(file)
        stored = {name: file[name] for name in names if name in file.variables}
        texts = [name for name in stored if VARIABLES[name].is_text]
        for name in texts:
            file[name].set_var_chunk_cache(_CHUNK_CACHE_BYTES)
        for runs in _blocks(len(file.dimensions["run"]), block):
            arrays = {}
            for name, variable in stored.items():
                dims = variable.dimensions
                index = tuple(_slice(runs) if dim.endswith("run") else slice(None) for dim in dims)
                if "kept_run" in dims and runs.start >= len(file.dimensions["kept_run"]):
                    continue
                if VARIABLES[name].per_cell:
                    arrays[name] = np.stack([variable[at + index[2:]] for at in places.values()])
                else:
                    arrays[name] = np.asarray(variable[index])
            for name in texts:
                arrays[name] = arrays[name].view(f"S{REASON_BYTES}")[..., 0]
            if "seconds" in arrays:
                arrays |= StepwiseTimes.arrays(vars(file["seconds"]), list(places), len(runs))
            yield Shard(runs, tuple(places), arrays)


def _places_of_cells(file: netCDF4.Dataset) -> dict[Cell, tuple[int, int]]:
    """The indices of each stored cell along the dimensions `filter` and `particles`."""
    places = {}
    for row, name in enumerate(file["filter"][:]):
        if not file["has_particles"][row]:
            places[Cell(name, 0)] = row, 0
            continue
        for column, count in enumerate(file["particles"][:].tolist()):
            # In the first release's files, every filter has every count.
            if "asked" not in file.variables or file["asked"][row, column]:
                places[Cell(name, count)] = row, column
    return places


def _unrequested_cells(layout: Layout) -> Iterator[Shard]:
    """Shards that mark a filter as not applicable at the counts that only others were given."""
    every = [Cell(name, count) for name in layout.ladders for count in layout.counts]
    if cells := tuple(cell for cell in every if cell not in layout.cells):
        for runs in _blocks(layout.runs, layout.runs_per_block):
            status = np.full((len(cells), len(runs)), Status.NOT_APPLICABLE, "i1")
            reason = np.full(status.shape, encoded(NOT_ASKED))
            yield Shard(runs, cells, {"status": status, "reason": reason})


def _write_coordinates(file: netCDF4.Dataset, layout: Layout) -> None:
    def label(name: str, dim: str, values: Any, dtype: Any) -> None:
        if dim not in file.dimensions:
            file.createDimension(dim, len(values))
        variable = file.createVariable(name, dtype, dim)
        variable[:] = np.array(values, dtype=object if dtype is str else dtype)

    label("filter", "filter", list(layout.filters), str)
    label("particles", "particles", layout.counts, "i8")
    label("run", "run", np.arange(layout.runs), "i8")
    label("step", "step", np.arange(len(layout.times)) + 1, "i8")
    label("time", "step", layout.times, "f8")
    label("state", "state", layout.states, str)
    if layout.has_covariance:
        label("state2", "state2", layout.states, str)
    label("measurement", "measurement", layout.measurements, str)
    if layout.sensors:  # a study that an earlier release began has none
        label("sensor", "measurement", layout.sensors, str)
        label("has_innovation", "measurement", layout.has_innovation, "i1")
    if layout.modes:
        label("mode", "mode", layout.modes, str)
    label("has_particles", "filter", list(layout.filters.values()), "i1")
    label("is_angle", "state", [i in layout.angles for i in range(len(layout.states))], "i1")
    ladders = [layout.ladders.get(name, layout.counts) for name in layout.filters]
    asked = file.createVariable("asked", "i1", ("filter", "particles"))
    asked[:] = [np.isin(layout.counts, ladder) for ladder in ladders]
    if layout.absent_states:
        absent = [layout.absent_states.get(name, []) for name in layout.filters]
        has_state = file.createVariable("has_state", "i1", ("filter", "state"))
        has_state[:] = [[state not in own for state in layout.states] for own in absent]


def _create_variable(
    file: netCDF4.Dataset, name: str, dims: tuple[str, ...], layout: Layout, nodes: int = 0
) -> None:
    """Create a variable and its dimensions, with CF attributes, and fill it as pending."""
    sizes = layout.sizes | {"node": nodes, "node2": nodes}
    for dim in dims:
        if dim not in file.dimensions:
            file.createDimension(dim, None if dim == "detection" else sizes[dim])  # that may grow
            if dim == "kept_run":
                file.createVariable(dim, "i8", dim)[:] = np.arange(sizes[dim])
    spec = VARIABLES[name]
    options: dict[str, Any] = {"fill_value": {"f": np.nan, "i": False, "S": None}[spec.dtype[0]]}
    if spec.is_text or {"kept_run", "detection"} & {*dims}:  # their padding compresses to nothing
        chunk = sizes | {"filter": 1, "particles": 1, "kept_run": 1, "run": min(layout.runs, 256)}
        chunk |= {"run": 1} if "detection" in dims else {}
        options |= {"zlib": True, "complevel": 1, "chunksizes": [chunk[dim] for dim in dims]}
        options |= {"chunk_cache": _CHUNK_CACHE_BYTES}
    variable = file.createVariable(name, spec.dtype, dims, **options)
    variable.set_auto_mask(False)
    variable.set_auto_chartostring(False)
    variable.long_name = spec.long_name
    if "step" in dims:
        variable.coordinates = "time"
    if spec.is_text:
        variable._Encoding = "utf-8"
    if name.endswith("flags"):
        variable.flag_masks = np.array(list(Flag), dtype=spec.dtype)
        variable.flag_meanings = " ".join(flag.word for flag in Flag)
    if name.endswith("status"):
        variable.flag_values = np.array(list(Status), dtype="i1")
        variable.flag_meanings = " ".join(status.name.lower() for status in Status)
    # A fill value would make xarray read these integers as floats.
    if name == "bound_status":
        variable[...] = Status.PENDING.value
    elif spec.dtype[0] == "i":
        for runs in _blocks(layout.runs, layout.runs_per_block):
            variable[:, :, _slice(runs)] = Status.PENDING.value if name == "status" else 0


def _write_array(
    file: netCDF4.Dataset, name: str, array: np.ndarray, shard: Shard, layout: Layout
) -> None:
    """Copy one array of a shard to its place in the file."""
    spec = VARIABLES[name]
    if spec.is_text:
        array = array.astype(f"S{REASON_BYTES}")[..., None].view("S1")
    if "particle" in spec.dims:  # cut the padding that a larger count, since dropped, has left
        array = array[:, :, :, : layout.sizes["particle"]]
    dims = spec.dims[2:] if spec.per_cell else spec.dims[: array.ndim]
    if name not in file.variables:
        _create_variable(
            file, name, spec.dims if spec.per_cell else dims, layout, nodes=array.shape[-1]
        )
    first = [shard.runs.start if dim.endswith("run") else 0 for dim in dims]
    shape = array.shape[1:] if spec.per_cell else array.shape
    index = tuple(slice(start, start + size) for start, size in zip(first, shape, strict=True))
    if not spec.per_cell:
        file[name][index or ...] = array
        return
    for cell, values in zip(shard.cells, array, strict=True):
        row = list(layout.filters).index(cell.filter)
        for column, count in enumerate(layout.counts):
            if cell.particles in (count, 0):
                file[name][(row, column, *index)] = values


def _blocks(runs: int, block: int) -> Iterator[range]:
    return (range(start, min(start + block, runs)) for start in range(0, runs, block))


def _slice(runs: range) -> slice:
    return slice(runs.start, runs.stop)
