"""The beliefs of a forward run, kept for the backward pass."""

from typing import Any, ClassVar, Protocol

import numpy as np

from spf.base.errors import InputError, NotApplicable
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud, as_distribution
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.protocols import Density, Distribution
from spf.estimation.belief import Belief
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.smoothing.rauch_tung_striebel import RTSStep

MIN_DRAWS = 256
MAX_BYTES = 8 * 10**9


class Smoothable(Protocol):
    """What the backward pass asks of the filter that ran forward."""

    _keeps_ancestry: ClassVar[bool]

    def _smoothing_counts(self, size: int) -> tuple[int, int]: ...

    def _for_smoothing(self, belief: Belief) -> Density: ...

    def _rts_step(self, state: Gaussian, transition: Transition) -> RTSStep | None: ...


class ForwardHistory:
    """Records a run, as the `watch` of `Filter.run`.

    `densities` holds the filtered density of each step, and `rejected` the components that the gate
    rejected there. A backward step with samples takes `forward_draws` from the filtered density,
    and gives `draws` of the smoothed one. `is_lost` marks the steps from which the filter lost the
    track, up to its fresh start. Later data say nothing of them, as the model did not hold there.
    """

    def __init__(self, filter: Smoothable, model: Model, observations: Any, times: Any) -> None:
        self.filter = filter
        self.observations, self.times = model.checked_data(observations, times)
        self.model = model.with_measurement_size(self.observations.shape[1])
        self.densities: list[Distribution] = []
        self.rejected: list[tuple[int, ...]] = [()] * len(self.times)
        self.is_lost = np.zeros(len(self.times), bool)
        self._last_sound = -1
        self.forward_draws, self.draws = filter._smoothing_counts(model.size)

    def __call__(self, belief: Belief) -> None:
        revised = belief.gate.revised if belief.gate else ()  # a gate may filter past steps again
        del self.densities[len(self.densities) - len(revised) :]
        for each in (*revised, belief):
            self.rejected[len(self.densities)] = each.rejected
            self.densities.append(self._stored_density(each))
        if Flag.DIVERGED in belief.causes:  # the filter has started afresh
            self.is_lost[max(self._last_sound, 0) : len(self.densities) - 1] = True
        if not belief.divergence or Flag.DIVERGED in belief.causes:
            self._last_sound = len(self.densities) - 1

    def measurement_at(self, step: int) -> Measurement | None:
        """The measurement at this step, counted from 0, without its rejected components."""
        observation = self.observations[step].copy()
        observation[list(self.rejected[step])] = np.nan
        return self.model.measurement(observation, self.times[step])

    def _stored_density(self, belief: Belief) -> Distribution:
        density = self.filter._for_smoothing(belief)
        stored = as_distribution(getattr(density, "cloud", density))
        numbers, remedy = 2 * self.model.size**2, "fewer states"  # a covariance and its factor
        if isinstance(stored, GaussianMixture):
            numbers, remedy = numbers * stored.factors.shape[2], "fewer components"
        elif isinstance(stored, Cloud):
            numbers, remedy = stored.points.size + 2 * stored.count, "fewer particles"
            stored = stored.copy()  # the filter may reuse its array
        check_size(numbers * (len(self.times) - len(self.densities)), remedy)
        return stored

    def density_before(self, step: int) -> Distribution:
        """The filter's density before this step, counted from 0."""
        return self.densities[step - 1] if step else self.model.prior

    def transition_to(self, step: int) -> Transition | None:
        """The transition that ends at this step, counted from 0."""
        start = self.times[step - 1] if step else self.model.start
        return self.model.transition(start, self.times[step], self.density_before(step).mean)

    def check_complete(self) -> None:
        if len(self.densities) != len(self.times):
            name = type(self.filter).__name__
            raise NotApplicable(f"{name} cannot smooth, as its `run` does not call `watch`")


def check_size(numbers: int, remedy: str) -> None:
    """Refuse to keep so many floats that they would fill the memory."""
    if 8 * numbers > MAX_BYTES:
        raise InputError(
            f"smoothing would keep {8e-9 * numbers:,.0f} GB, and the limit is "
            f"{MAX_BYTES / 1e9:.0f} GB: use {remedy}, or smooth the series in parts"
        )
