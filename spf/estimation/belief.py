"""What a filter knows after a step."""

from dataclasses import dataclass
from math import nan
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from spf.base.arrays import Array
from spf.base.flags import NO_FLAG, Flag
from spf.base.reprs import few
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.estimation.divergence import THRESHOLD

if TYPE_CHECKING:
    from spf.estimation.gate import Gate

OUTLIER_SIGMAS = 30
_OUTLIER_NIS = float(OUTLIER_SIGMAS**2)
COLLAPSED_PARTICLES = 1.05  # the effective number

D = TypeVar("D", bound=Density, covariant=True)  # a filter may say which, as in Belief[Cloud]


@dataclass(frozen=True)
class Belief(Generic[D]):
    """The state's distribution at one time, and what the step that led to it found.

    `density` is a `Gaussian`, a `Cloud`, or anything else with `mean` and `cov`. `memory` is
    whatever more a filter wants to hand to its next step. `log_likelihood` and `nis` are of this
    step's measurement, `scouted` says that scouts were used, and `fallback` flags the step.
    A filter that resamples within its update gives the Ψ of its weights as `weights_psi`.

    The loop keeps the rest: the sensor's components that its `gate` has `rejected`, the running
    test of `divergence`, and the flags that it has `warned` of.
    """

    time: float
    density: D
    log_likelihood: float = nan
    nis: float = nan
    scouted: bool = False
    fallback: bool = False
    memory: Any = None
    step: int = 0
    causes: Flag = NO_FLAG  # of the fallback
    weights_psi: float | None = None
    rejected: tuple[int, ...] = ()
    gate: "Gate | None" = None
    divergence: float = 0.0
    warned: Flag = NO_FLAG

    def __repr__(self) -> str:
        where = f"<Belief at time {self.time:g}, step {self.step}"
        if not hasattr(self.density, "cov"):
            return f"{where}>"
        return f"{where}: {few(self.estimate)} ± {few(self.covariance.diagonal() ** 0.5)}>"

    def replace(self, **changes: Any) -> "Belief":
        """A copy with some fields changed."""
        fields = self.__dict__ | changes
        if len(fields) > len(self.__dict__) and (
            unknown := changes.keys() - self.__dataclass_fields__.keys()
        ):
            raise TypeError(f"a Belief has no field {unknown.pop()!r}")
        _fill(belief := _new(Belief), fields)
        return belief

    def flagged(self, cause: Flag, condition: object = True) -> "Belief":
        """Marked as a fallback with this cause, if there is one and the condition holds."""
        if not (condition and cause):
            return self
        return self.replace(fallback=True, causes=self.causes | cause)

    @property
    def flags(self) -> Flag:
        """Every reason to doubt this step."""
        flags = (self.causes or Flag.FALLBACK) if self.fallback else NO_FLAG
        if self.nis > _OUTLIER_NIS:
            flags |= Flag.OUTLIER
        if self.divergence > THRESHOLD:
            flags |= Flag.DIVERGED
        if self.rejected:
            flags |= Flag.REJECTED
        if isinstance(self.density, Cloud) and _has_collapsed(self.density):
            flags |= Flag.COLLAPSED
        return flags

    @property
    def estimate(self) -> Array:
        """The mean (n,)."""
        return self.density.mean

    @property
    def covariance(self) -> Array:
        """(n, n)."""
        return self.density.cov

    @property
    def particles(self) -> Array | None:
        """(N, n), a row a particle, unlike a `Cloud`'s points; None without particles."""
        return self.density.points.T if isinstance(self.density, Cloud) else None

    @property
    def weights(self) -> Array | None:
        """(N,), summing to 1; None without particles."""
        return self.density.weights if isinstance(self.density, Cloud) else None

    @property
    def psi(self) -> float:
        """The effective share of the step's weights, in per cent; NaN if it had none."""
        if self.weights_psi is not None:
            return self.weights_psi
        return self.density.psi if isinstance(self.density, Cloud) else nan


def _has_collapsed(cloud: Cloud) -> bool:
    if cloud.ancestry is not None and cloud.ancestry.is_impoverished:
        return True
    return cloud.count > 1 and cloud.psi * cloud.count < 100 * COLLAPSED_PARTICLES


# Together, several times as fast as the frozen __init__.
_new, _fill = object.__new__, vars(Belief)["__dict__"].__set__
_BLANK = vars(Belief(nan, Gaussian.standard(0)))


def fresh_belief(last: Belief, time: float, is_measured: bool) -> Belief:
    """What a step starts from: the last density and memory, and no findings."""
    fields = _BLANK.copy()
    fields["time"], fields["step"] = time, last.step + 1
    fields["density"], fields["memory"] = last.density, last.memory
    fields["divergence"], fields["warned"] = last.divergence, last.warned
    fields["log_likelihood"] = nan if is_measured else 0.0
    _fill(belief := _new(Belief), fields)
    return belief
