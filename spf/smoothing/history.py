"""The beliefs of a forward run, kept for the backward pass."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, cast

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError, NotApplicable
from spf.base.flags import Flag
from spf.distributions.cloud import Cloud
from spf.distributions.densities import as_distribution
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.protocols import Density, Distribution
from spf.estimation.belief import Belief, into_chart
from spf.estimation.track import Track
from spf.geometry import charts
from spf.models.chart_transition import ChartTransition
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.series import Series, inputs_keyword
from spf.models.switching import SwitchingTransition
from spf.models.transition import Transition
from spf.smoothing.rauch_tung_striebel import RTSStep

MIN_DRAWS = 256
MAX_BYTES = 8 * 10**9


class Smoothable(Protocol):
    """What the backward pass asks of the filter that ran forward."""

    _keeps_ancestry: ClassVar[bool]

    def _smoothing_counts(self, size: int) -> tuple[int, int]: ...

    def _for_smoothing(self, belief: Belief) -> Density: ...

    def _with_modes(self, belief: Belief) -> tuple[Density, Array]: ...

    def _rts_step(self, state: Gaussian, transition: Transition) -> RTSStep | None: ...


class ForwardHistory:
    """Records a run, as the `watch` of `Filter.run`.

    `densities` holds the filtered density of each step, and `rejected` the components that the gate
    rejected there. A backward step with samples takes `forward_draws` from the filtered density,
    and gives `draws` of the smoothed one. `is_lost` marks the steps from which the filter lost the
    track, up to its fresh start. Later data say nothing of them, as the model did not hold there.

    Densities, transitions and measurements are in the filter's own charts, about the `centres`.
    """

    def __init__(self, filter: Smoothable, model: Model, series: Series) -> None:
        self.filter, self.series, self.times = filter, series, series.times
        self.model = model.with_measurement_size(series.observations.shape[-1])
        self.centres: list[Array] = []
        self.densities: list[Distribution] = []
        self.rejected: list[tuple[int, ...]] = [()] * len(self.times)
        self.modes: dict[int, Array] = {}  # of each step's particles or components, if any
        self.is_lost = np.zeros(len(self.times), bool)
        self._last_sound = -1
        self.forward_draws, self.draws = filter._smoothing_counts(model.size)

    def record(self, run: Callable[..., Track], rng: np.random.Generator) -> Track:
        """Make the run that this records, by a filter's method `run`."""
        observations, times, inputs = self.series
        return run(self.model, observations, times, rng, watch=self, **inputs_keyword(inputs, run))

    def __call__(self, belief: Belief) -> None:
        belief, centre = into_chart(belief)
        self.centres.append(centre)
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
        observation, inputs = self.series.observations[step], self.series.inputs_at(step)
        whole = self.model.measurement(observation, self.times[step], inputs, self.centres[step])
        if whole is None or not self.rejected[step]:
            return whole
        read = np.flatnonzero(~np.isnan(self.model.sensors.innovating(observation)))
        return whole.keeping([row for row, i in enumerate(read) if i not in self.rejected[step]])

    def _stored_density(self, belief: Belief) -> Distribution:
        if self.model.modes:
            density, self.modes[len(self.densities)] = self.filter._with_modes(belief)
        else:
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
        centre = self.centres[step - 1] if step else self.model.prior.mean
        around, inputs = self.density_before(step).mean, self.series.inputs_at(step)
        move = self.model.transition(start, self.times[step], around, inputs, centre)
        is_charted = self.model.rotations and isinstance(
            move, ChartTransition | SwitchingTransition
        )
        return cast(Any, move).into(self.centres[step]) if is_charted else move

    def states_at(self, step: int, points: Array) -> Array:
        """The states that these points (n, ...) of a step's chart stand for."""
        space = self.model.space
        return space.in_chart.normalised(charts.states_at(space, points, self.centres[step]))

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
