"""What results.nc holds."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from pipeline.system import extensions
from spf.estimation.track import DIAGNOSTICS

FORMAT_VERSION = 1
KEPT_RUNS = 3  # so many runs keep their particles and densities, for figures
REASON_BYTES = 400
NOT_ASKED = "it was not asked to run with this count"
DIGEST = "sha256:"  # opens a value in a fingerprint that would tell a reader nothing


class Status(IntEnum):
    OK = 0
    FAILED = 1
    NOT_APPLICABLE = 2
    PENDING = 3
    TIMED_OUT = 4
    CRASHED = 5


def is_settled(status: np.ndarray) -> np.ndarray:
    """True where the status is the filter's own doing. Resuming computes the rest again."""
    return status < Status.PENDING


class Cell(NamedTuple):
    """A filter at one particle count, which is 0 if it has no particles."""

    filter: str
    particles: int

    def __str__(self) -> str:
        return f"{self.filter} with {self.particles:,} particles" if self.particles else self.filter


class Variable(NamedTuple):
    dims: tuple[str, ...]
    long_name: str
    dtype: str = "f8"

    @property
    def is_text(self) -> bool:
        return self.dtype == "S1"

    @property
    def per_cell(self) -> bool:
        return self.dims[:1] == ("filter",)


_RUN = ("filter", "particles", "run")
_STEP = (*_RUN, "step")
_KEPT_STEP = ("filter", "particles", "kept_run", "step")
_KEPT = (*_KEPT_STEP, "particle")
_GRID = ("kept_run", "step", "node", "node2")  # one state has no node2
_DIAGNOSTICS = {
    name: Variable(_STEP, each.description, np.array(each.blank).dtype.str[1:].replace("b", "i"))
    for name, each in DIAGNOSTICS.items()
}

ALWAYS = {
    "truth": Variable(("run", "step", "state"), "true state"),
    "observation": Variable(("run", "step", "measurement"), "measurement"),
    "estimate": Variable((*_STEP, "state"), "estimated state"),
    "std": Variable((*_STEP, "state"), "estimated standard deviation"),
    "nees": Variable(_STEP, "normalised estimation error squared"),
    **{name: variable for name, variable in _DIAGNOSTICS.items() if name != "flags"},
    "status": Variable(_RUN, "how the run ended", "i1"),
    "reason": Variable((*_RUN, "character"), "why the run is not ok", "S1"),
    "seconds": Variable(_RUN, "CPU time in seconds, without one-off compiling"),
    "bound_status": Variable((), "how computing the bound ended", "i1"),
}
OPTIONAL = {
    "flags": _DIAGNOSTICS["flags"],  # the shards of release 0.1.0 have none
    "nees_freedom": Variable(_STEP, "degrees of freedom of the NEES: its covariance's rank", "i2"),
    "warning": Variable((*_RUN, "character"), "the run's first warning", "S1"),
    "crps": Variable((*_STEP, "state"), "continuous ranked probability score of the marginal"),
    "pit": Variable((*_STEP, "state"), "the marginal's probability below the truth", "f4"),
    "log_likelihood_peak": Variable(("step",), "the most that a step's log-likelihood can be"),
    "bound_reason": Variable(("character",), "why there is no bound", "S1"),
    "posterior_reason": Variable(("run", "character"), "why there is no exact posterior", "S1"),
    "covariance": Variable((*_STEP, "state", "state2"), "estimated covariance"),
    "posterior_mean": Variable(("run", "step", "state"), "exact posterior mean"),
    "posterior_std": Variable(("run", "step", "state"), "exact posterior standard deviation"),
    "posterior_log_likelihood": Variable(("run", "step"), "exact log-likelihood of each step"),
    "bound_std": Variable(("step", "state"), "posterior Cramer-Rao bound, as a deviation"),
    "particle_state": Variable((*_KEPT, "state"), "particles"),
    "particle_weight": Variable(_KEPT, "particles' weights"),
    "rejected": Variable((*_KEPT_STEP, "measurement"), "the gate set the reading aside", "i1"),
    "density_axis": Variable(("kept_run", "state", "node"), "nodes of the exact densities"),
    "prior_density": Variable(_GRID, "exact predicted density"),
    "likelihood_density": Variable(_GRID, "exact likelihood"),
    "posterior_density": Variable(_GRID, "exact posterior density"),
}
SMOOTHED = {  # with smooth=true
    "smoothed_estimate": Variable((*_STEP, "state"), "estimated state, given all the data"),
    "smoothed_std": Variable((*_STEP, "state"), "its estimated standard deviation"),
    "smoothed_nees": Variable(_STEP, "its normalised estimation error squared"),
    "smoothed_nees_freedom": Variable(_STEP, "the degrees of freedom of that", "i2"),
    "smoothed_flags": Variable(_STEP, "the filter's flags and the smoother's", "i2"),
    "smoothed_seconds": Variable(_RUN, "CPU time of filtering and smoothing; NaN if either failed"),
    "smoothed_reason": Variable((*_RUN, "character"), "why the smoother failed", "S1"),
}
EXTENDED = {  # by particular kinds of scenario
    name: Variable((*_KEPT_STEP, *extra.dims), extra.long_name)
    for extension in extensions.installed()
    for name, extra in extension.variables.items()
}
VARIABLES = ALWAYS | OPTIONAL | SMOOTHED | EXTENDED


def kept_particles(count: int, steps: int) -> int:
    """How many of `count` particles a kept run stores at each step."""
    return max(1, min(count, 10_000, 100_000 // steps))


def encoded(texts: Any) -> np.ndarray:
    """A text, or nested lists of them, as bytes that are cut between characters to fit."""

    def cut(item: Any) -> Any:
        if not isinstance(item, str):
            return [cut(each) for each in item]
        return item.encode(errors="replace")[:REASON_BYTES].decode(errors="ignore").encode()

    return np.array(cut(texts))


@dataclass(frozen=True)
class Layout:
    """A study's labels and attributes: all of results.nc but the numbers."""

    filters: dict[str, bool]  # whether each has particles
    counts: list[int]
    runs: int
    times: list[float]
    states: list[str]
    angles: list[int]
    measurements: list[str]
    has_truth: bool
    has_covariance: bool
    attributes: dict[str, Any]
    fingerprint: dict[str, Any]  # all that a resumed study must have in common with this one
    ladders: dict[str, list[int]] = field(default_factory=dict)  # of those without every count
    is_smoothed: bool = False

    @property
    def cells(self) -> list[Cell]:
        return cells_of(self.filters, self.counts, self.ladders)

    @property
    def sizes(self) -> dict[str, int]:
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
            "character": REASON_BYTES,
        }

    @property
    def bytes_per_run(self) -> int:
        """About what each run adds to results.nc."""
        sizes = self.sizes | {"run": 1}
        names = [*ALWAYS.keys() - {"reason"}, "flags", "nees_freedom"]
        names += ["covariance"] * self.has_covariance
        names += ["crps", "pit"] * self.has_truth
        names += [*SMOOTHED.keys() - {"smoothed_reason"}] * self.is_smoothed
        return sum(
            np.dtype(variable.dtype).itemsize * math.prod(sizes[dim] for dim in variable.dims)
            for variable in map(VARIABLES.__getitem__, names)
        )

    @property
    def runs_per_block(self) -> int:
        """The most runs that are held in memory at once."""
        return max(1, min(10_000, 16_000_000 // self.bytes_per_run))


def cells_of(
    filters: dict[str, bool], counts: list[int], ladders: dict[str, list[int]]
) -> list[Cell]:
    return [
        Cell(name, count)
        for name, has_particles in filters.items()
        for count in (ladders.get(name, counts) if has_particles else [0])
    ]
