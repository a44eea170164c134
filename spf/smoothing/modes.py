"""The backward pass for `Switching` dynamics, which draws the modes with the states."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown, NotApplicable
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture, Gaussians
from spf.distributions.mixture_reduction import THINNEST, cluster, merge, merge_neighbours
from spf.distributions.resampling import systematic
from spf.estimation.kalman import regress_move
from spf.estimation.track import Track
from spf.models.switching import SwitchingTransition
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log
from spf.smoothing.backward import BackwardPass, Smoothed, reporting_breakdowns
from spf.smoothing.backward_simulation import MARGIN
from spf.smoothing.rauch_tung_striebel import RTSStep

DRAWS = 4096
MAX_COMPONENTS = 12  # of each mode's filtered density
PARTICLES_PER_DIMENSION = 25  # that one Gaussian is fitted to


class ModePass(BackwardPass):
    """Backward simulation (Godsill, Doucet and West, 2004) from Gaussians that each have a mode.

    The filtered density is taken as components c, with the weight w, the mode r and the Gaussian
    N(m, P). Each draw (x′, r′) of the next step picks one of them with

        probability ∝ w chain[r][r′] N(x′; m⁻, P⁻)

    where N(m⁻, P⁻) is that component's unscented prediction in the mode r′. It then takes that
    component's mode, and a state from its Rauch-Tung-Striebel step. A step is flagged if most
    draws lie far from every prediction.
    """

    def smoothed(self, track: Track, rng: np.random.Generator) -> Track:
        self._probabilities = track.modes.copy()
        return replace(super().smoothed(track, rng), modes=self._probabilities)

    def _marginals(
        self, estimate: Array, covariance: Array, rng: np.random.Generator
    ) -> Iterator[tuple[int, Smoothed]]:
        history, last = self.history, len(self.history.times) - 1
        for step in range(last, -1, -1):
            with reporting_breakdowns(step):
                if step == last or history.is_lost[step]:
                    (points, modes), is_astray = _draws(*self._filtered(step, rng), rng), False
                elif (switch := history.transition_to(step + 1)) is not None:
                    assert isinstance(switch, SwitchingTransition)
                    points, modes, is_astray = self._step_back(step, switch, points, modes, rng)
                else:
                    self._probabilities[step] = self._probabilities[step + 1]
                cloud = history.model.space.in_chart.centred(Cloud(points))
            yield step, Smoothed(cloud, is_astray or bool(history.is_lost[step]))

    def _filtered(self, step: int, rng: np.random.Generator) -> tuple[GaussianMixture, Array]:
        """The filtered density as a few Gaussians for each mode, and the mode of each."""
        density, modes = self.history.densities[step], self.history.modes[step]
        parts, weights, labels = [], [], []
        assert isinstance(density, Cloud | GaussianMixture)
        for mode in np.unique(modes[density.weights > 0]):
            own = np.flatnonzero((modes == mode) & (density.weights > 0))
            shares = density.weights[own] / (total := density.weights[own].sum())
            if isinstance(density, Cloud):
                cloud = Cloud.from_weights(density.points.take(own, axis=1), shares)
                mixture = merge_neighbours(cloud, PARTICLES_PER_DIMENSION, rng)[1]
            else:
                mixture = GaussianMixture.from_weights(shares, density.components.take(own))
            if mixture.count > MAX_COMPONENTS:
                mixture = merge(mixture, cluster(mixture, mixture.weights, MAX_COMPONENTS))
            parts.append(mixture.components)
            weights.append(total * mixture.weights)
            labels.append(np.full(mixture.count, mode))
        whole = GaussianMixture.from_weights(np.concatenate(weights), Gaussians.concatenate(parts))
        return whole, np.concatenate(labels)

    def _step_back(
        self,
        step: int,
        switch: SwitchingTransition,
        later: Array,
        later_modes: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, bool]:
        mixture, labels = self._filtered(step, rng)
        points, chosen, shares = later.copy(), later_modes.copy(), np.zeros(mixture.count)
        isolated = 0
        for mode in np.unique(later_modes):
            own = np.flatnonzero(later_modes == mode)
            log_priors = log(mixture.weights * switch.chain[labels, mode])
            found = _origins(mixture, log_priors, switch.moves[mode], later.take(own, axis=1), rng)
            points[:, own], chosen[own] = found[:2]
            shares, isolated = shares + found[2], isolated + found[3]
        self._probabilities[step] = np.bincount(labels, shares / DRAWS, len(switch.moves))
        return points, labels[chosen], isolated > DRAWS / 2


def _draws(
    mixture: GaussianMixture, labels: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    chosen = systematic(mixture.weights, DRAWS, rng)
    normals = rng.standard_normal((mixture.factors.shape[1], DRAWS))
    return mixture.components.take(chosen).from_normal(normals), labels[chosen]


def _origins(
    mixture: GaussianMixture,
    log_priors: Array,
    move: Transition,
    later: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, int]:
    """An earlier state and its component for each of the `later`, and each component's share.

    The last result counts the later states that lie far from every component's prediction.
    """
    if not move.has_equations:
        raise NotApplicable("to smooth over modes, each needs dynamics with equations")
    logs, steps = np.full((mixture.count, later.shape[1]), -np.inf), {}
    floors = THINNEST * (mixture.gaussian.std + later.std(axis=1))  # so that each has a density
    nearest = np.full(later.shape[1], np.inf)
    for k in np.flatnonzero(log_priors > -np.inf).tolist():
        part = mixture.parts[k]
        moved = regress_move(part, move.over(part))
        predicted = Gaussian.from_deviations(moved.value, moved.deviations, np.diag(floors))
        squares = squared_norms(predicted.whiten(move.space.near(later, moved.value[:, None])))
        logs[k], nearest = (
            log_priors[k] - squares / 2 - predicted.log_volume,
            np.fmin(nearest, squares),
        )
        steps[k] = RTSStep.of(part, moved.value, moved.deviations, move.space)
    if not np.isfinite(peaks := logs.max(axis=0)).all():
        raise Breakdown("no earlier state leads to the later ones")
    edges = exp(logs - peaks).cumsum(axis=0)
    edges /= edges[-1]
    chosen, points = (edges <= rng.random(len(peaks))).sum(axis=0), np.empty_like(later)
    reach = len(later) ** 0.5 + MARGIN
    for k in np.unique(chosen):
        own = Cloud(later.compress(chosen == k, axis=1))
        points[:, chosen == k] = steps[k].apply(own, rng).points  # type: ignore[union-attr]
    return points, chosen, np.diff(edges.sum(axis=1), prepend=0), int((nearest > reach**2).sum())
