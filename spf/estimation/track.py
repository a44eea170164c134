"""A filter's results over a run."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spf.base.arrays import Array
from spf.base.flags import Flag
from spf.base.reprs import format_array, format_count
from spf.geometry.space import FLAT, Space

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


class Diagnostic(NamedTuple):
    """A column with one number for each step, which a `Belief` gives under the same name."""

    description: str
    blank: Any = math.nan  # where there was no step; its type is the diagnostic's


def _not_given() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Track:
    """A filter's results over a run, with a row for each step.

    For n states and a sensor of m components:

    - `names` (n) and `measurements` (m) name the states and the components.
    - `times` is (steps,), `estimate` (steps, n) and `covariance` (steps, n, n).
    - `psi`, `scouted`, `fallback`, `nis`, `log_likelihood` and `flags` are (steps,), and are those
      of each step's `Belief`.
    - `innovation` (steps, m) is each measurement less the filter's prediction of it, and
      `innovation_std` is its predicted standard deviation, which includes the noise. Both are NaN
      where nothing was measured, or if the filter's NIS did not come from `Measurement.nis`.
    - `rejected` (steps, m) marks what the sensor's gate rejected, at once or in hindsight.
    - `sensors` (m) names each component's sensor, and `space` says which states are angles or
      rotations.
    - `modes` (steps, M) holds the probability of each of the `mode_names` of `Switching` dynamics.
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
    ] = field(default_factory=_not_given)
    innovation: Array = field(default_factory=_not_given)
    innovation_std: Array = field(default_factory=_not_given)
    measurements: tuple[str, ...] = ()
    rejected: Array = field(default_factory=_not_given)
    sensors: tuple[str, ...] = ()
    space: Space = FLAT
    modes: Array = field(default_factory=_not_given)
    mode_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Fill in the columns that were not given."""
        shape = len(self.times), len(self.measurements)
        fields = vars(self)  # it is frozen
        fields["sensors"] = self.sensors or ("sensor",) * len(self.measurements)
        if not len(self.modes):
            fields["modes"] = np.full((len(self.times), len(self.mode_names)), np.nan)
        if not len(self.flags):
            fields["flags"] = np.where(self.fallback, Flag.FALLBACK, 0).astype(np.int16)
        for name, blank in ("innovation", np.nan), ("innovation_std", np.nan), ("rejected", False):
            if not len(fields[name]):
                fields[name] = np.full(shape, blank)

    def __repr__(self) -> str:
        text = f"<Track of {format_array(self.names)}: {format_count(len(self.times), 'step')}"
        if len(self.times):
            text += (
                f", {np.count_nonzero(self.flags)} flagged, to {format_array(self.estimate[-1])}"
            )
        return f"{text}>"

    def first(self, steps: int) -> "Track":
        """The track of the first `steps` steps."""
        columns: dict[str, Any] = {
            k: v[:steps] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **columns)

    @property
    def std(self) -> Array:
        """The standard deviations (steps, n)."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2))

    def by_sensor(self) -> "pandas.DataFrame":
        """A row for each sensor, with its numbers of `readings`, `rejected` ones and `outliers`.

        `mean` and `rms` are of its accepted innovations, in predicted standard deviations. They are
        near 0 and 1 if the model fits. A `Likelihood` has none, and so counts nothing.
        """
        from spf.estimation.sensor_summary import summarise_sensors

        return summarise_sensors(self.sensors, self.innovation, self.innovation_std, self.rejected)

    def to_xarray(self) -> "xarray.Dataset":
        """The whole track as an xarray Dataset over `step`, `state` and `measurement`."""
        import xarray

        dataset = xarray.Dataset(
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
                "sensor": ("measurement", list(self.sensors)),
            },
        )
        if self.mode_names:
            dataset["modes"] = ("step", "mode"), self.modes
            dataset.coords["mode"] = list(self.mode_names)
        return dataset

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas DataFrame with a row for each time.

        Its columns are each state, each `std_<state>`, each `innovation_<measurement>`, each
        `innovation_std_<measurement>`, each `mode_<name>`, and the diagnostics,
        with the flags as words.
        """
        import pandas

        columns: dict[str, ArrayLike] = {}

        def add(name: str, values: ArrayLike) -> None:
            while name in columns:  # a state may well be called psi
                name += "_"
            columns[name] = values

        for prefix, names, block in [
            ("", self.names, self.estimate),
            ("std_", self.names, self.std),
            ("innovation_", self.measurements, self.innovation),
            ("innovation_std_", self.measurements, self.innovation_std),
            ("mode_", self.mode_names, self.modes),
        ]:
            for i, name in enumerate(names):
                add(prefix + name, block[:, i])
        words = [Flag(bits).word for bits in self.flags.tolist()]
        for name in DIAGNOSTICS:
            add(name, words if name == "flags" else getattr(self, name))
        return pandas.DataFrame(columns, pandas.Index(self.times, name="time"))

    def plot(self, truth: ArrayLike | None = None) -> "Figure":
        """A pyplot figure of each state with its 3σ band, and each innovation with its own.

        `truth` (steps, n) is drawn with the states. Flagged steps are marked. A rotation's band
        and its distance from the truth are in the body frame.
        """
        from spf.estimation.plots import plot_track

        return plot_track(self, truth)


# Tracks, result files and their scores all take their columns from here.
DIAGNOSTICS: dict[str, Diagnostic] = {
    name: kind.__metadata__[0]
    for name, kind in Track.__annotations__.items()
    if hasattr(kind, "__metadata__")
}
