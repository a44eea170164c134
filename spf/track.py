"""A filter's results over a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np

from spf.arrays import Array
from spf.belief import Belief
from spf.errors import InputError

if TYPE_CHECKING:
    import xarray


class Diagnostic(NamedTuple):
    """One number a step, which a `Belief` gives under the same name."""

    description: str
    blank: float | bool = math.nan  # where there was no step

    @property
    def is_flag(self) -> bool:
        return isinstance(self.blank, bool)


@dataclass(frozen=True)
class Track:
    """A run's results, a row a step.

    `times` is (steps,), `estimate` (steps, n) and `covariance` (steps, n, n). The diagnostics are
    (steps,), and are those of each step's `Belief`.
    """

    names: tuple[str, ...]
    times: Array
    estimate: Array
    covariance: Array
    psi: Annotated[Array, Diagnostic("effective sample size, in percent of the particles")]
    scouted: Annotated[Array, Diagnostic("the update used scouts", False)]
    fallback: Annotated[Array, Diagnostic("the update fell back on a safe method", False)]
    nis: Annotated[Array, Diagnostic("normalised innovation squared")]
    log_likelihood: Annotated[Array, Diagnostic("log-likelihood of this step's measurement")]

    @classmethod
    def blank(cls, names: Sequence[str], times: Array) -> "Track":
        """A track with a row for each time, still to be filled."""
        steps, size = len(times), len(names)
        estimate, covariance = np.empty((steps, size)), np.empty((steps, size, size))
        diagnostics = {name: np.full(steps, each.blank) for name, each in DIAGNOSTICS.items()}
        return cls(tuple(names), times, estimate, covariance, **diagnostics)

    def record(self, row: int, belief: Belief) -> bool:
        """Fill one row, and tell whether its estimate is finite."""
        if np.shape(belief.estimate) != self.estimate.shape[1:]:
            raise InputError(
                f"the estimate has shape {np.shape(belief.estimate)} for {len(self.names)} states: "
                "a Cloud's points have a column a particle"
            )
        for name in ("estimate", "covariance", *DIAGNOSTICS):
            getattr(self, name)[row] = getattr(belief, name)
        return math.isfinite(sum(self.estimate[row].tolist()) + self.covariance[row].sum())

    def first(self, steps: int) -> "Track":
        """The track of the first few steps."""
        columns = {name: value[:steps] for name, value in vars(self).items() if name != "names"}
        return Track(self.names, **columns)

    @property
    def std(self) -> Array:
        """The standard deviations (steps, n)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    def to_xarray(self) -> "xarray.Dataset":
        """Everything as an xarray Dataset over `step` and `state`."""
        import xarray

        return xarray.Dataset(
            {
                "estimate": (("step", "state"), self.estimate),
                "std": (("step", "state"), self.std),
                "covariance": (("step", "state", "state2"), self.covariance),
                **{name: ("step", getattr(self, name)) for name in DIAGNOSTICS},
            },
            coords={
                "step": np.arange(1, len(self.times) + 1),
                "time": ("step", self.times),
                "state": list(self.names),
                "state2": list(self.names),
            },
        )


# Tracks, result files and their scores all take their columns from here.
DIAGNOSTICS: dict[str, Diagnostic] = {
    name: kind.__metadata__[0]
    for name, kind in Track.__annotations__.items()
    if hasattr(kind, "__metadata__")
}
