"""The sensor."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from spf.densities.noise import as_noise, sized
from spf.errors import ModelError
from spf.protocols import Noise
from spf.taylor.tracing import check_signature


@dataclass(frozen=True)
class Sensor:
    """y = measure(x, t) + noise.

    `noise` may be a function of t. `angles` lists the components, by position or name, whose
    errors wrap. `fictitious(x, t)` gives the scout filters coordinates that complete a sensor
    with fewer components than states.
    """

    measure: Callable[..., Any]
    noise: Any
    _: KW_ONLY
    angles: Sequence[Any] = ()
    names: Sequence[str] | None = None
    fictitious: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_signature(self.measure, "measure", "x", "t")
        if self.fictitious is not None:
            check_signature(self.fictitious, "fictitious", "x", "t")
        if callable(self.noise):
            check_signature(self.noise, "noise", "t")
        else:
            object.__setattr__(self, "noise", _checked(self.noise))

    @property
    def size(self) -> int:
        """The number of components, which a `Model` settles by naming them."""
        return len(self.names or ())

    def noise_at(self, time: float) -> Noise:
        noise = _checked(self.noise(time)) if callable(self.noise) else self.noise
        return sized(noise, self.size, "the sensor's noise")


def _checked(given: Any) -> Noise:
    noise = as_noise(given, "the sensor's noise")
    if noise.rank < noise.size:
        raise ModelError(
            "the sensor's noise is zero in some direction: give every component a variance "
            "above zero, however small"
        )
    return noise
