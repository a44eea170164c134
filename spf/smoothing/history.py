"""What a run leaves for the way back, and that way."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spf.angles import wrap_rows
from spf.arrays import Array
from spf.belief import Belief
from spf.densities.cloud import Cloud
from spf.densities.draws import independent_normals, matched
from spf.densities.finite_mixture import Mixture
from spf.densities.gaussian import Gaussian
from spf.densities.mixtures import GaussianSum
from spf.densities.resampling import shuffled_columns, stratified, systematic
from spf.errors import Breakdown, FilterError, InputError, NotApplicable
from spf.flags import Flag
from spf.measurement import Measurement
from spf.model import Model
from spf.smoothing.link import Link, straight_link
from spf.smoothing.pairs import step_back
from spf.track import Track
from spf.transition import Transition

if TYPE_CHECKING:
    from spf.filters.base import Filter

MOST_BYTES = 8 * 10**9


class Row(NamedTuple):
    state: Gaussian | Cloud  # a particle for each trajectory
    is_doubted: bool = False


class History:
    """A run's `watch`. It keeps each belief as a Gaussian, or else as particles."""

    def __init__(self, filter: "Filter", model: Model, observations: Any, times: Any) -> None:
        self.filter = filter
        self.observations, self.times = model.checked_data(observations, times)
        self.model = model.measuring(self.observations.shape[1])
        self.densities: list[Any] = []
        self.rejected: list[tuple[int, ...]] = [()] * len(self.times)
        self.pairs, self.draws = filter._smoothing_counts(model.size)

    def __call__(self, belief: Belief) -> None:
        revised = belief.gate.revised if belief.gate else ()
        del self.densities[len(self.densities) - len(revised) :]
        for each in (*revised, belief):
            self.rejected[len(self.densities)] = each.rejected
            self.densities.append(self._kept(each))

    def measurement_at(self, step: int) -> Measurement | None:
        """What the filter took in at this step, counted from 0."""
        observation = self.observations[step].copy()
        observation[list(self.rejected[step])] = np.nan
        return self.model.measurement(observation, self.times[step])

    def _kept(self, belief: Belief) -> Any:
        density = self.filter._for_smoothing(belief)
        if isinstance(density := getattr(density, "cloud", density), Cloud):
            numbers = density.points.size + 2 * density.count
            check_size(numbers * (len(self.times) - len(self.densities)), "fewer particles")
            density = density.copy()  # the filter may reuse its array
        elif not (type(density) is GaussianSum or hasattr(density, "sample")):
            density = Gaussian(density.mean, density.cov)
        return density

    def smoothed(self, track: Track, rng: np.random.Generator) -> Track:
        """The run's track, with each estimate given all the data."""
        estimate, covariance, flags = (
            track.estimate.copy(),
            track.covariance.copy(),
            track.flags.copy(),
        )
        last = None
        for step, (state, is_doubted) in self._rows(None, rng):
            last = last or state
            if state is last and type(state) is not Gaussian:  # the filter knows it better
                estimate[step], covariance[step] = track.estimate[-1], track.covariance[-1]
            else:
                estimate[step], covariance[step] = state.mean, state.cov
            if is_doubted:
                flags[step] |= Flag.SMOOTHING
        wrap_rows(estimate.T, self.model.angles)
        if not np.isfinite(estimate.sum() + covariance.sum()):
            raise FilterError("the smoothed estimate is not finite", track=track)
        fallback = track.fallback | (flags != track.flags)
        return replace(
            track, estimate=estimate, covariance=covariance, flags=flags, fallback=fallback
        )

    def trajectories(self, count: int, rng: np.random.Generator) -> Array:
        """(count, steps, n)."""
        paths, chosen = np.empty((count, len(self.times), self.model.size)), None
        for step, (cloud, _) in self._rows(count, rng):
            if chosen is None:
                chosen = rng.permutation(cloud.count)[:count]
            paths[:, step] = cloud.points[:, chosen].T
        wrap_rows(paths.T, self.model.angles)
        return paths

    def transition_to(self, step: int) -> Transition | None:
        """The move that ends at this step, counted from 0."""
        start, before = self.model.start, self.model.prior
        if step:
            start, before = self.times[step - 1], self.densities[step - 1]
        return self.model.transition(start, self.times[step], before.mean)

    def _rows(self, count: int | None, rng: np.random.Generator) -> Iterator[tuple[int, Any]]:
        """From the last step back, with at least `count` draws of each if that is given."""
        if len(self.densities) != len(self.times):
            name = type(self.filter).__name__
            raise NotApplicable(f"{name} cannot smooth, as its `run` does not call `watch`")
        step = len(self.times)
        try:
            with np.errstate(all="ignore"):
                for row in self.filter._way_back(self, count, rng) if step else ():
                    yield (step := step - 1), row
        except (Breakdown, np.linalg.LinAlgError) as error:
            raise FilterError(f"smoothing step {step}: {error}", step) from error

    def way_back(self, count: int | None, rng: np.random.Generator) -> Iterator[Row]:
        """By a Gaussian link where the filter has one, or one is true. Else by pairs."""
        draws, later = max(count or 0, self.draws), self.densities[-1]
        if count or type(later) is not Gaussian:
            later = Cloud(self._sample(later, draws, rng, count is None))
        yield Row(later)
        for step in range(len(self.times) - 1, 0, -1):
            state, is_doubted = self.densities[step - 1], False
            if (transition := self.transition_to(step)) is None:
                pass
            elif link := self._link(state, transition, later):
                later = link.back(later, rng)
            else:
                if type(later) is Gaussian:
                    later = Cloud(self._sample(later, draws, rng, True))
                states = self._sample(state, self.pairs, rng, True)
                points, is_doubted = step_back(states, transition.over(state), later.points, rng)
                later = Cloud(points).wrapped(self.model.angles)
            yield Row(later, is_doubted)

    def _link(self, state: Any, transition: Transition, later: Any) -> Link | None:
        if type(state) is not Gaussian or not transition.has_equations:
            return None
        if link := self.filter._link(state, transition):
            return link
        return straight_link(state, transition.over(state), later.gaussian)

    def _sample(self, density: Any, count: int, rng: np.random.Generator, is_even: bool) -> Array:
        if type(density) is Gaussian:
            normals = independent_normals(density.rank, count, rng)
            return density.from_normal(matched(normals) if is_even else normals)
        if type(density) is GaussianSum:
            density = Mixture(density.weights, density.parts)
        if isinstance(density, Cloud):  # even strides would resonate with any order of its own
            scheme = stratified if count < density.count else systematic
            chosen = scheme(density.weights, count, rng)
            return shuffled_columns(density.points, chosen, rng.random(count))
        return density.sample(count, rng)


def check_size(numbers: int, remedy: str) -> None:
    if 8 * numbers > MOST_BYTES:
        raise InputError(
            f"smoothing would keep {8e-9 * numbers:,.0f} GB, and the limit is "
            f"{MOST_BYTES / 1e9:.0f} GB: use {remedy}, or smooth the series in parts"
        )
