"""A filter's results over a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.base.flags import NO_FLAG, Flag
from spf.base.reprs import few, some
from spf.estimation.belief import Belief
from spf.jit import Buffer, Variable, kernel, span, when
from spf.jit.elementary import is_finite
from spf.models.innovation import Innovation

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


class Diagnostic(NamedTuple):
    """One number a step, which a `Belief` gives under the same name."""

    description: str
    blank: Any = math.nan  # where there was no step; its type is the diagnostic's


def _unknown() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Track:
    """A run's results, a row a step.

    `times` is (steps,), `estimate` (steps, n) and `covariance` (steps, n, n). The diagnostics are
    (steps,), and are those of each step's `Belief`. `innovation` (steps, m) is each measurement
    less the filter's prediction of it, and `innovation_std` that prediction's spread with the
    noise. Both are NaN where nothing was measured, or the NIS is not one from `Measurement.nis`.
    `rejected` (steps, m) marks the readings that the sensor's gate set aside, at once or in
    hindsight.
    """

    names: tuple[str, ...]
    times: Array
    estimate: Array
    covariance: Array
    psi: Annotated[Array, Diagnostic("effective sample size of the step's weights, in percent")]
    scouted: Annotated[Array, Diagnostic("the update used scouts", False)]
    fallback: Annotated[Array, Diagnostic("the update fell back on a safe method", False)]
    nis: Annotated[Array, Diagnostic("normalised innovation squared")]
    log_likelihood: Annotated[Array, Diagnostic("log-likelihood of this step's measurement")]
    flags: Annotated[
        Array, Diagnostic("the reasons to doubt the step, a bit each", np.int16(0))
    ] = field(default_factory=_unknown)
    innovation: Array = field(default_factory=_unknown)
    innovation_std: Array = field(default_factory=_unknown)
    measurements: tuple[str, ...] = ()
    rejected: Array = field(default_factory=_unknown)

    def __post_init__(self) -> None:
        """Fill in what an older program, or its pickle, does not know of."""
        steps, held = len(self.times), vars(self)
        if not len(held.get("flags", ())):
            held["flags"] = np.where(self.fallback, Flag.FALLBACK, 0).astype(np.int16)
        for name in "innovation", "innovation_std":
            if not len(held.get(name, ())):
                held[name] = np.full((steps, len(self.measurements)), np.nan)
        if not len(held.get("rejected", ())):
            held["rejected"] = np.zeros((steps, len(self.measurements)), bool)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        text = f"<Track of {few(self.names)}: {some(len(self.times), 'step')}"
        if len(self.times):
            text += f", {np.count_nonzero(self.flags)} flagged, to {few(self.estimate[-1])}"
        return f"{text}>"

    @classmethod
    def blank(cls, names: Sequence[str], times: Array, measurements: Sequence[str]) -> "Track":
        """A track with a row for each time, still to be filled."""
        steps, size = len(times), len(names)
        estimate, covariance = np.empty((steps, size)), np.empty((steps, size, size))
        columns: dict[str, Any] = {name: blank.repeat(steps) for name, blank in _FILLINGS}
        for name in "innovation", "innovation_std":
            columns[name] = _NAN.repeat(steps * len(measurements)).reshape(steps, len(measurements))
        return cls(
            tuple(names), times, estimate, covariance, **columns, measurements=(*measurements,)
        )

    def record(self, row: int, belief: Belief, observation: Array) -> bool:
        """Fill one row, and tell whether its estimate is finite."""
        density, columns, row = belief.density, self.__dict__, range(len(self.times))[row]
        mean, cov, size = density.mean, density.cov, len(self.names)
        if getattr(mean, "shape", None) != (size,) != np.shape(mean):
            raise InputError(
                f"the estimate has shape {np.shape(mean)} for {size} states: "
                "a Cloud's points have a column a particle"
            )
        if getattr(cov, "shape", None) != (size, size):
            cov = np.broadcast_to(cov, (size, size))
        for name, blank in _BLANKS:
            if (value := getattr(belief, name)) is not blank:
                columns[name][row] = value
        if type(nis := belief.nis) is Innovation:
            _set_present(self.innovation, self.innovation_std, row, observation, nis.mean, nis.cov)
        if belief.gate is not None:
            self._record_rejections(row, [*belief.gate.revised, belief])
        return _set_moments(self.estimate, self.covariance, row, mean, cov)

    def _record_rejections(self, last: int, beliefs: Sequence[Belief]) -> None:
        for row, belief in enumerate(beliefs, last + 1 - len(beliefs)):
            self.rejected[row] = False
            self.rejected[row, list(belief.rejected)] = True
            self.flags[row] |= Flag.REJECTED.when(belief.rejected)

    def first(self, steps: int) -> "Track":
        """The track of the first few steps."""
        columns: dict[str, Any] = {
            k: v[:steps] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **columns)

    @property
    def std(self) -> Array:
        """The standard deviations (steps, n)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    def to_xarray(self) -> "xarray.Dataset":
        """Everything as an xarray Dataset over `step`, `state` and `measurement`."""
        import xarray

        return xarray.Dataset(
            {
                "estimate": (("step", "state"), self.estimate),
                "std": (("step", "state"), self.std),
                "covariance": (("step", "state", "state2"), self.covariance),
                **{name: ("step", getattr(self, name)) for name in DIAGNOSTICS},
                "innovation": (("step", "measurement"), self.innovation),
                "innovation_std": (("step", "measurement"), self.innovation_std),
                "rejected": (("step", "measurement"), self.rejected),
            },
            coords={
                "step": np.arange(1, len(self.times) + 1),
                "time": ("step", self.times),
                "state": list(self.names),
                "state2": list(self.names),
                "measurement": list(self.measurements),
            },
        )

    def to_pandas(self) -> "pandas.DataFrame":
        """A row a time: each state, each `std_<state>`, each `innovation_<measurement>` and
        `innovation_std_<measurement>`, and the diagnostics, with the flags as words.
        """
        import pandas

        blocks = [
            ("", self.names, self.estimate),
            ("std_", self.names, self.std),
            ("innovation_", self.measurements, self.innovation),
            ("innovation_std_", self.measurements, self.innovation_std),
        ]
        diagnostics: dict[str, Any] = {name: getattr(self, name) for name in DIAGNOSTICS}
        diagnostics["flags"] = [Flag(bits).word for bits in self.flags.tolist()]
        columns: dict[str, Any] = {}
        for name, values in [
            *(
                (prefix + name, block[:, i])
                for prefix, names, block in blocks
                for i, name in enumerate(names)
            ),
            *diagnostics.items(),
        ]:
            while name in columns:  # a state may well be called psi
                name += "_"
            columns[name] = values
        return pandas.DataFrame(columns, pandas.Index(self.times, name="time"))

    def plot(self, truth: Any = None) -> "Figure":
        """A pyplot figure of each state with its 3σ band, and each innovation with its own.

        `truth` (steps, n) is drawn with the states. Flagged steps are marked.
        """
        from spf.estimation.plots import plot_track

        return plot_track(self, truth)


# Tracks, result files and their scores all take their columns from here.
DIAGNOSTICS: dict[str, Diagnostic] = {
    name: kind.__metadata__[0]
    for name, kind in Track.__annotations__.items()
    if hasattr(kind, "__metadata__")
}
_NAN = np.array([np.nan])
_FILLINGS = [(name, np.array([each.blank])) for name, each in DIAGNOSTICS.items()]
_BLANKS = [(name, NO_FLAG if name == "flags" else each.blank) for name, each in DIAGNOSTICS.items()]


@kernel("steps n", "steps n n", int, "n", "n n")
def _set_moments(means: Buffer, covs: Buffer, row: Any, mean: Buffer, cov: Buffer) -> Any:
    """Tells whether they are finite."""
    total = Variable(0.0)
    with when((row >= 0) & (row < means.shape[0])):
        for items, given in (means[row], mean), (covs[row].flat, cov.flat):
            for i in span(items.shape[0]):
                items[i] = given[i]
                total += given[i]
    return is_finite(total)


@kernel("steps m", "steps m", int, "m", "k", "k k")
def _set_present(
    means: Buffer, stds: Buffer, row: Any, observation: Buffer, mean: Buffer, cov: Buffer
) -> Any:
    """An innovation that has neither all the components nor those present is made up."""
    (size,), (given,), present, k = observation.shape, mean.shape, Variable(0), Variable(0)
    for i in span(size):
        present += observation[i] == observation[i]
    with when((row >= 0) & (row < means.shape[0]) & ((given == size) | (given == present))):
        for i in span(size):
            with when((given == size) | (observation[i] == observation[i])):
                means[row, i], stds[row, i] = mean[k], cov[k, k].sqrt()
                k += 1
    return k
