"""A filter's results over a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spf.arrays import Array
from spf.belief import Belief

if TYPE_CHECKING:
    import xarray

PER_STEP = ("psi", "scouted", "fallback", "nis", "log_likelihood")


@dataclass(frozen=True)
class Track:
    """One row a step. `log_likelihood` holds increments, and `psi` is in per cent."""

    names: tuple[str, ...]
    times: Array
    estimate: Array
    covariance: Array
    psi: Array
    scouted: Array
    fallback: Array
    nis: Array
    log_likelihood: Array

    @classmethod
    def blank(cls, names: Sequence[str], times: Array) -> "Track":
        steps, size = len(times), len(names)
        psi, nis, log_likelihood = np.empty((3, steps))
        scouted, fallback = np.zeros((2, steps), dtype=bool)
        estimate, covariance = np.empty((steps, size)), np.empty((steps, size, size))
        return cls(
            tuple(names), times, estimate, covariance, psi, scouted, fallback, nis, log_likelihood
        )

    def record(self, row: int, belief: Belief) -> bool:
        """Fill one row, and tell whether its estimate is finite."""
        if np.shape(belief.estimate) != self.estimate.shape[1:]:
            raise ValueError(
                f"the estimate has shape {np.shape(belief.estimate)} for {len(self.names)} states: "
                "a Cloud's points have a column a particle"
            )
        for name in ("estimate", "covariance", *PER_STEP):
            getattr(self, name)[row] = getattr(belief, name)
        return math.isfinite(sum(self.estimate[row].tolist()) + self.covariance[row].sum())

    def first(self, steps: int) -> "Track":
        columns = {name: value[:steps] for name, value in vars(self).items() if name != "names"}
        return Track(self.names, **columns)

    @property
    def std(self) -> Array:
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    def to_xarray(self) -> "xarray.Dataset":
        import xarray

        return xarray.Dataset(
            {
                "estimate": (("step", "state"), self.estimate),
                "std": (("step", "state"), self.std),
                "covariance": (("step", "state", "state2"), self.covariance),
                **{name: ("step", getattr(self, name)) for name in PER_STEP},
            },
            coords={
                "step": np.arange(1, len(self.times) + 1),
                "time": ("step", self.times),
                "state": list(self.names),
                "state2": list(self.names),
            },
        )
