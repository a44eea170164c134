"""What a filter knows after a step."""

from dataclasses import dataclass
from math import nan
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from spf.base.arrays import Array
from spf.base.flags import NO_FLAG, Flag
from spf.base.reprs import format_array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.estimation.divergence import THRESHOLD
from spf.geometry import charts
from spf.geometry.space import FLAT, Space

if TYPE_CHECKING:
    from spf.estimation.gating.gate import Gate
    from spf.estimation.late import RecentSteps

OUTLIER_SIGMAS = 30
OUTLIER_NIS = float(OUTLIER_SIGMAS**2)

D = TypeVar("D", bound=Density, covariant=True)  # a filter may say which, as in Belief[Cloud]


class InChart(NamedTuple):
    """A filter's own `density`, in the chart with this `centre`, and the one that is `shown`."""

    space: Space
    centre: Array
    density: Density
    shown: Density


@dataclass(frozen=True)
class Belief(Generic[D]):
    """The state's distribution at one time, and what the step that led to it found.

    A filter sets these fields, through `replace`:

    - `density` is a `Gaussian`, a `Cloud`, or anything else with `mean` and `cov`.
    - `log_likelihood` is log p(y | earlier data) for this step's measurement y, and `nis` is its
      normalised innovation squared.
    - `scouted` says that the step used scouts.
    - `fallback` says that the step used a safe substitute for its method, or doubts its result.
      `causes` holds the flags that say why.
    - `memory` is anything else that the filter wants to hand to its next step.
    - `modes` holds the probability of each mode, if the dynamics are `Switching`.
    - `weights_psi` is Ψ of the step's weights, for a filter that resamples within its update.

    `Filter.step` keeps the others: the `time`, the number of the `step`, the sensor's `gate` and
    the components that it `rejected`, the statistic of the `divergence` test, and the flags that
    the run has `warned` of. It also keeps the `recent` steps for a late measurement, and the
    `chart` in which the filter sees any rotations. Between steps, a point z of the `density` stands
    for the rotation R̂ exp(z − mean), where R̂ is that of the mean.
    """

    time: float
    density: D
    log_likelihood: float = nan
    nis: float = nan
    scouted: bool = False
    fallback: bool = False
    memory: Any = None
    step: int = 0
    causes: Flag = NO_FLAG
    weights_psi: float | None = None
    rejected: tuple[int, ...] = ()
    gate: "Gate | None" = None
    divergence: float = 0.0
    warned: Flag = NO_FLAG
    recent: "RecentSteps | None" = None
    chart: InChart | None = None
    modes: Any = None

    def __repr__(self) -> str:
        where = f"<Belief at time {self.time:g}, step {self.step}"
        if not hasattr(self.density, "cov"):
            return f"{where}>"
        std = self.covariance.diagonal() ** 0.5
        return f"{where}: {format_array(self.estimate)} ± {format_array(std)}>"

    def replace(self, **changes: Any) -> "Belief":
        """A copy with some fields changed."""
        fields = self.__dict__ | changes
        if len(fields) > len(self.__dict__):
            unknown = changes.keys() - self.__dataclass_fields__.keys()
            if unknown:
                raise TypeError(f"a Belief has no field {unknown.pop()!r}")
        belief = _new(Belief)
        _set_fields(belief, fields)
        return belief

    def flagged(self, cause: Flag, condition: object = True) -> "Belief":
        """The belief marked as a fallback with this cause, if the condition holds."""
        if not (condition and cause):
            return self
        return self.replace(fallback=True, causes=self.causes | cause)

    @property
    def flags(self) -> Flag:
        """Every reason to doubt this step."""
        flags = (self.causes or Flag.FALLBACK) if self.fallback else NO_FLAG
        if self.nis > OUTLIER_NIS:
            flags |= Flag.OUTLIER
        if self.divergence > THRESHOLD:
            flags |= Flag.DIVERGED
        if self.rejected:
            flags |= Flag.REJECTED
        if isinstance(self.density, Cloud) and self.density.has_collapsed:
            flags |= Flag.COLLAPSED
        return flags

    @property
    def estimate(self) -> Array:
        """The mean (n,)."""
        return self.density.mean

    @property
    def covariance(self) -> Array:
        """The covariance (n, n)."""
        return self.density.cov

    @property
    def particles(self) -> Array | None:
        """The particles (N, n) as rows, unlike a `Cloud`'s points, or None if there are none."""
        if not isinstance(cloud := self.density, Cloud):
            return None
        space = self.chart.space if self.chart else FLAT
        return charts.states_at(space, cloud.points, cloud.mean).T

    @property
    def weights(self) -> Array | None:
        """The particles' weights (N,), which sum to 1, or None if there are no particles."""
        return self.density.weights if isinstance(self.density, Cloud) else None

    @property
    def psi(self) -> float:
        """Ψ = 100 / (N Σ w²) for the weights that the step worked with, or NaN if it had none."""
        if self.weights_psi is not None:
            return self.weights_psi
        return self.density.psi if isinstance(self.density, Cloud) else nan


# Each step makes several beliefs, and these two are several times as fast as a frozen __init__.
_new, _set_fields = object.__new__, vars(Belief)["__dict__"].__set__
_BLANK = vars(Belief(nan, Gaussian.standard(0)))


def out_of_chart(belief: Belief, space: Space, centre: Array) -> Belief:
    """A filter's belief in the chart with this `centre`, as users see it: about its own mean."""
    shown = charts.recentred(space, belief.density, centre)
    return belief.replace(density=shown, chart=InChart(space, centre, belief.density, shown))


def into_chart(belief: Belief) -> tuple[Belief, Array]:
    """The belief as its filter left it, unless its density has been replaced, and its centre."""
    if (chart := belief.chart) is None:
        return belief, belief.density.mean
    if chart.shown is not belief.density:
        return belief.replace(chart=None), belief.density.mean
    return belief.replace(density=chart.density, chart=None), chart.centre


def followed_by(first: Belief, second: Belief) -> Belief:
    """The belief after two updates within one step. Only the first can have an innovation."""
    return second.replace(
        step=first.step,
        log_likelihood=first.log_likelihood + second.log_likelihood,
        nis=first.nis,
        scouted=first.scouted or second.scouted,
        fallback=first.fallback or second.fallback,
        causes=first.causes | second.causes,
        weights_psi=float(np.fmin(first.psi, second.psi)),
    )


def fresh_belief(last: Belief, time: float, is_measured: bool) -> Belief:
    """The belief that a step starts from: the last density and memory, with blank diagnostics."""
    fields = _BLANK.copy()
    fields["time"], fields["step"] = time, last.step + 1
    fields["density"], fields["memory"] = last.density, last.memory
    fields["divergence"], fields["warned"] = last.divergence, last.warned
    fields["modes"] = last.modes
    fields["log_likelihood"] = nan if is_measured else 0.0
    belief = _new(Belief)
    _set_fields(belief, fields)
    return belief
