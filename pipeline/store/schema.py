"""The variables of results.nc, and the layout that gives their sizes.

The `long_name` of each variable is stored in the file, where xarray shows it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from pipeline.system import extensions
from spf.estimation.track import DIAGNOSTICS

FORMAT_VERSION = 1
KEPT_RUNS = 3  # the first runs also keep their particles and densities, for figures
REASON_BYTES = 400
NOT_ASKED = "it was not asked to run with this count"
DIGEST = "sha256:"  # marks a fingerprint's value as a hash, which messages do not show


class Status(IntEnum):
    """How one filter's run ended. The numbers are stored, and must not change."""

    OK = 0
    FAILED = 1
    NOT_APPLICABLE = 2
    PENDING = 3
    TIMED_OUT = 4
    CRASHED = 5
    SKIPPED = 6  # this cell was given fewer runs than some others


def is_complete(status: np.ndarray) -> np.ndarray:
    """True where a run is ok, has failed or does not apply. Resuming computes the rest again."""
    return status < Status.PENDING


class Cell(NamedTuple):
    """A filter at one particle count, which is 0 if it has no particles."""

    filter: str
    particles: int

    def __str__(self) -> str:
        return f"{self.filter} with {self.particles:,} particles" if self.particles else self.filter


class StoredVariable(NamedTuple):
    """A variable of results.nc. Text is stored as characters, along a last dimension."""

    dims: tuple[str, ...]
    long_name: str
    dtype: str = "f8"

    @property
    def is_text(self) -> bool:
        return self.dtype == "S1"

    @property
    def per_cell(self) -> bool:
        """Whether it has a value for each filter and particle count."""
        return self.dims[:1] == ("filter",)

    def blank(self, cells: int, sizes: dict[str, int]) -> np.ndarray:
        """A per-cell variable's array for a shard: NaN for floats, and else zeros or no text."""
        shape = cells, *(sizes[dim] for dim in self.dims[2:] if dim != "character")
        if self.dtype[0] == "f":
            return np.full(shape, np.nan, self.dtype)
        return np.zeros(shape, f"S{REASON_BYTES}" if self.is_text else self.dtype)


_BY_RUN = ("filter", "particles", "run")
_BY_STEP = (*_BY_RUN, "step")
_BY_KEPT_STEP = ("filter", "particles", "kept_run", "step")
_BY_PARTICLE = (*_BY_KEPT_STEP, "particle")
_BY_SUBDOMAIN = (*_BY_KEPT_STEP, "subdomain")
_GRID = ("kept_run", "step", "node", "node2")  # one state has no node2
_DIAGNOSTICS = {
    name: StoredVariable(
        _BY_STEP, each.description, np.array(each.blank).dtype.str[1:].replace("b", "i")
    )
    for name, each in DIAGNOSTICS.items()
}

ALWAYS = {
    "truth": StoredVariable(("run", "step", "state"), "true state"),
    "observation": StoredVariable(("run", "step", "measurement"), "measurement"),
    "estimate": StoredVariable((*_BY_STEP, "state"), "estimated state"),
    "std": StoredVariable((*_BY_STEP, "state"), "estimated standard deviation"),
    "nees": StoredVariable(_BY_STEP, "normalised estimation error squared"),
    **{name: variable for name, variable in _DIAGNOSTICS.items() if name != "flags"},
    "status": StoredVariable(_BY_RUN, "how the run ended", "i1"),
    "reason": StoredVariable((*_BY_RUN, "character"), "why the run is not ok", "S1"),
    "seconds": StoredVariable(_BY_RUN, "CPU time in seconds, without one-off compiling"),
    "bound_status": StoredVariable((), "how computing the bound ended", "i1"),
}
SUBDOMAINS = {  # of a filter with `splitting`
    "subdomain_count": StoredVariable(_BY_KEPT_STEP, "number of subdomains", "f4"),
    "subdomain_weight": StoredVariable(_BY_SUBDOMAIN, "weights of the heaviest subdomains"),
    "subdomain_mean": StoredVariable((*_BY_SUBDOMAIN, "state"), "their means"),
    "subdomain_covariance": StoredVariable(
        (*_BY_SUBDOMAIN, "state", "state2"), "their covariances"
    ),
}
OPTIONAL = {
    "flags": _DIAGNOSTICS["flags"],  # the shards of release 0.1.0 have none
    "nees_freedom": StoredVariable(
        _BY_STEP, "degrees of freedom of the NEES: its covariance's rank", "i2"
    ),
    "warning": StoredVariable((*_BY_RUN, "character"), "the run's first warning", "S1"),
    "crps": StoredVariable(
        (*_BY_STEP, "state"), "continuous ranked probability score of the marginal"
    ),
    "pit": StoredVariable((*_BY_STEP, "state"), "the marginal's probability below the truth", "f4"),
    "log_likelihood_peak": StoredVariable(
        ("step",), "the most that a step's log-likelihood can be"
    ),
    "bound_reason": StoredVariable(("character",), "why there is no bound", "S1"),
    "posterior_reason": StoredVariable(
        ("run", "character"), "why there is no exact posterior", "S1"
    ),
    "covariance": StoredVariable((*_BY_STEP, "state", "state2"), "estimated covariance"),
    "posterior_mean": StoredVariable(("run", "step", "state"), "exact posterior mean"),
    "posterior_std": StoredVariable(("run", "step", "state"), "exact posterior standard deviation"),
    "posterior_log_likelihood": StoredVariable(
        ("run", "step"), "exact log-likelihood of each step"
    ),
    "bound_std": StoredVariable(("step", "state"), "posterior Cramer-Rao bound, as a deviation"),
    "true_mode": StoredVariable(("run", "step"), "position of the true mode along `mode`", "f4"),
    "modes": StoredVariable((*_BY_STEP, "mode"), "probability of each mode"),
    "detections": StoredVariable(
        ("run", "step", "detection", "measurement"), "each scan; an empty one begins with infinity"
    ),
    "particle_state": StoredVariable((*_BY_PARTICLE, "state"), "particles"),
    "particle_weight": StoredVariable(_BY_PARTICLE, "particles' weights"),
    **SUBDOMAINS,
    "rejected": StoredVariable(
        (*_BY_KEPT_STEP, "measurement"), "the gate set the measurement aside", "i1"
    ),
    "innovation": StoredVariable(
        (*_BY_KEPT_STEP, "measurement"), "measurement less the filter's prediction of it"
    ),
    "innovation_std": StoredVariable(
        (*_BY_KEPT_STEP, "measurement"), "its predicted standard deviation"
    ),
    "density_axis": StoredVariable(("kept_run", "state", "node"), "nodes of the exact densities"),
    "prior_density": StoredVariable(_GRID, "exact predicted density"),
    "likelihood_density": StoredVariable(_GRID, "exact likelihood"),
    "posterior_density": StoredVariable(_GRID, "exact posterior density"),
}
SMOOTHED = {  # with smooth=true
    "smoothed_estimate": StoredVariable(
        (*_BY_STEP, "state"), "estimated state, given all the data"
    ),
    "smoothed_std": StoredVariable((*_BY_STEP, "state"), "its estimated standard deviation"),
    "smoothed_nees": StoredVariable(_BY_STEP, "its normalised estimation error squared"),
    "smoothed_nees_freedom": StoredVariable(_BY_STEP, "the degrees of freedom of that", "i2"),
    "smoothed_modes": StoredVariable((*_BY_STEP, "mode"), "each mode's probability, given all"),
    "smoothed_flags": StoredVariable(_BY_STEP, "the filter's flags and the smoother's", "i2"),
    "smoothed_seconds": StoredVariable(
        _BY_RUN, "CPU time of filtering and smoothing; NaN if either failed"
    ),
    "smoothed_reason": StoredVariable((*_BY_RUN, "character"), "why the smoother failed", "S1"),
}
EXTENDED = {  # by particular kinds of scenario
    name: StoredVariable((*_BY_KEPT_STEP, *extra.dims), extra.long_name)
    for extension in extensions.installed()
    for name, extra in extension.variables.items()
}
IN_SHARDS = {"stepwise_seconds": StoredVariable(_BY_RUN, "see pipeline.store.stepwise")}
VARIABLES = ALWAYS | OPTIONAL | SMOOTHED | EXTENDED | IN_SHARDS


def kept_particles(count: int, steps: int) -> int:
    """How many of `count` particles a kept run stores at each step."""
    return max(1, min(count, 10_000, 100_000 // steps))


def kept_subdomains(steps: int, states: int) -> int:
    """How many subdomains a kept run stores at each step, each with its covariance."""
    return max(1, min(64, 100_000 // (steps * states**2)))


def select_states(
    name: str,
    values: np.ndarray,
    states: Sequence[str],
    wanted: Sequence[str],
    dims: Sequence[str] = ("state", "state2"),
) -> np.ndarray:
    """The values of a stored variable in other states, or modes, with NaN for any that it lacks."""
    rows = [states.index(state) if state in states else len(states) for state in wanted]
    for axis, dim in enumerate(reversed(VARIABLES[name].dims), 1):
        if dim in dims:
            padding = np.full_like(values.take([0], -axis), np.nan)
            values = np.concatenate([values, padding], -axis).take(rows, -axis)
    return values


def encoded(texts: Any) -> np.ndarray:
    """A text, or nested lists of them, as UTF-8 that is cut between characters to fit the file."""

    def cut(item: Any) -> Any:
        if not isinstance(item, str):
            return [cut(each) for each in item]
        return item.encode(errors="replace")[:REASON_BYTES].decode(errors="ignore").encode()

    return np.array(cut(texts))


@dataclass(frozen=True)
class Layout:
    """All of results.nc but the numbers. It is stored in study.json under these names.

    Attributes:
        filters: For each filter's name, whether it has particles.
        counts: Every particle count that some filter runs with.
        angles: The indices of the states that are angles.
        attributes: The global attributes of results.nc, among them the whole config.
        fingerprint: All that a resumed study must have in common with this one.
        ladders: The particle counts of each filter that does not run with all of `counts`.
        fewer_runs: The runs of each cell that has fewer than `runs`, by `str(cell)`.
        absent_states: For each filter with a model of its own, the states that this lacks.
        sensors: The sensor of each of the `measurements`.
        has_innovation: Whether each of those is a `Sensor`'s, and not a `Likelihood`'s.
        modes: The names of the modes of `Switching` dynamics.
        detections: About the most detections in a scan, if the model has `Clutter`.
    """

    filters: dict[str, bool]
    counts: list[int]
    runs: int
    times: list[float]
    states: list[str]
    angles: list[int]
    measurements: list[str]
    has_truth: bool
    has_covariance: bool
    attributes: dict[str, Any]
    fingerprint: dict[str, Any]
    ladders: dict[str, list[int]] = field(default_factory=dict)
    is_smoothed: bool = False
    fewer_runs: dict[str, int] = field(default_factory=dict)
    absent_states: dict[str, list[str]] = field(default_factory=dict)
    sensors: list[str] = field(default_factory=list)
    has_innovation: list[bool] = field(default_factory=list)
    modes: list[str] = field(default_factory=list)
    detections: int = 0

    @property
    def cells(self) -> list[Cell]:
        return [
            Cell(name, count)
            for name, has_particles in self.filters.items()
            for count in (self.ladders.get(name, self.counts) if has_particles else [0])
        ]

    @property
    def runs_by_cell(self) -> dict[Cell, int]:
        """How many runs each cell is given. They are the study's first."""
        return {cell: self.fewer_runs.get(str(cell), self.runs) for cell in self.cells}

    @property
    def variables(self) -> list[str]:
        """The variables that results.nc has from the start, before any run is stored."""
        names = list(ALWAYS)
        if self.has_covariance:
            names.append("covariance")
        if self.is_smoothed:
            names.extend(SMOOTHED)
        return [n for n in [*names, "modes"] if self.modes or "mode" not in VARIABLES[n].dims]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {
            "filter": len(self.filters),
            "particles": len(self.counts),
            "run": self.runs,
            "kept_run": min(self.runs, KEPT_RUNS),
            "step": len(self.times),
            "state": len(self.states),
            "state2": len(self.states),
            "measurement": len(self.measurements),
            "particle": kept_particles(max(self.counts), len(self.times)),
            "subdomain": kept_subdomains(len(self.times), len(self.states)),
            "mode": len(self.modes),
            "detection": self.detections,
            "character": REASON_BYTES,
        }

    @property
    def bytes_per_run(self) -> int:
        """Roughly what each run adds to results.nc. Text is left out, as it compresses."""
        sizes = self.sizes | {"run": 1}
        names = [*self.variables, "flags", "nees_freedom", "detections"]
        if self.has_truth:
            names += ["crps", "pit"]
        return sum(
            np.dtype(variable.dtype).itemsize * math.prod(sizes[dim] for dim in variable.dims)
            for variable in map(VARIABLES.__getitem__, names)
            if not variable.is_text
        )

    @property
    def runs_per_block(self) -> int:
        """The most runs that are held in memory at once."""
        return max(1, min(10_000, 16_000_000 // self.bytes_per_run))
