"""The IMM's smoother, which keeps one Gaussian for each mode on the way back too."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from spf.base.arrays import EPSILON, Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.estimation.kalman import Linear, kalman_update
from spf.estimation.modes import mixing
from spf.models.switching import SwitchingTransition
from spf.numerics import factorizations
from spf.numerics.elementary import log
from spf.numerics.linalg import gram, product
from spf.smoothing.backward import Smoothed, reporting_breakdowns
from spf.smoothing.modes import ModePass
from spf.smoothing.rauch_tung_striebel import RTSStep

LEAST_SHRINKAGE = 1e-9  # of a variance, that counts as a reading


class IMMPass(ModePass):
    """The Rauch-Tung-Striebel form of the IMM's smoother (Lopez and Danès, 2017).

    For each next mode j, a Rauch-Tung-Striebel step smooths the Gaussian that the filter mixed for
    it. The ratio of the two is the likelihood βⱼ(x) of the later data. With the filtered modes μ,
    the smoothed next ones ν, and each mode's filtered Gaussian Nᵢ,

        p(x, i | all data) = Σⱼ νⱼ μᵢ pᵢⱼ Nᵢ(x) βⱼ(x) / Σᵢ μᵢ pᵢⱼ ∫ Nᵢ βⱼ

    Each mode then keeps the Gaussian with the moments of its terms.
    """

    def _marginals(
        self, estimate: Array, covariance: Array, rng: np.random.Generator
    ) -> Iterator[tuple[int, Smoothed]]:
        history, last = self.history, len(self.history.times) - 1
        for step in range(last, -1, -1):
            filtered = cast(GaussianMixture, history.densities[step])
            with reporting_breakdowns(step):
                if step == last:
                    smoothed = filtered
                elif switch := history.transition_to(step + 1):
                    smoothed = self._mixed_back(
                        filtered, cast(SwitchingTransition, switch), smoothed
                    )
            self._probabilities[step] = smoothed.weights
            yield step, Smoothed(smoothed)

    def _mixed_back(
        self, filtered: GaussianMixture, switch: SwitchingTransition, later: GaussianMixture
    ) -> GaussianMixture:
        may_widen = bool(self.history.model.sensors.cluttered)
        origins = mixing(switch.chain, filtered.weights)[1]
        joint, terms = np.zeros_like(origins), [list(filtered.parts) for _ in origins]
        for j in np.flatnonzero(later.weights).tolist():
            mixed = GaussianMixture.from_weights(origins[j], filtered.components).gaussian
            rts = cast(RTSStep, self.history.filter._rts_step(mixed, switch.moves[j]))
            terms[j], logs = _times_ratio(filtered, rts.smooth(later.parts[j]), mixed, may_widen)
            joint[j] = later.weights[j] * Cloud(filtered.means, log(origins[j]) + logs).weights
        modes = joint.sum(axis=0)
        parts = [
            GaussianMixture.from_parts(joint[:, i] / modes[i], own).gaussian if modes[i] else own[0]
            for i, own in enumerate(zip(*terms, strict=True))
        ]
        return GaussianMixture.from_parts(modes / modes.sum(), parts)


def _times_ratio(
    mixture: GaussianMixture, after: Gaussian, before: Gaussian, may_widen: bool
) -> tuple[list[Gaussian], Array]:
    """Each component times `after` / `before`, normalised, and the log of each one's integral.

    Where `before` is N(0, I), let `after` have the mean a and the variance b along an eigenvector.
    That is a reading of a / (1 − b), with the variance b / (1 − b). No reading can leave b ≥ 1. If
    the data `may_widen` a belief, as clutter does, N(a, b − 1) is added to each component there.
    Otherwise it comes of merging the modes, and is dropped, as it would grow from step to step.
    """
    variances, axes = factorizations.eigh(gram(product(before.whitener, after.factor)))
    is_read, to_u = variances < 1 - LEAST_SHRINKAGE, product(axes.T, before.whitener)
    shifts, sensor = product(to_u, after.mean - before.mean), to_u[is_read]
    left, back = 1 - variances[is_read], may_widen * product(before.factor, axes[:, ~is_read])
    scales = np.sqrt(np.fmax(variances[is_read], EPSILON) / left)
    noise = Gaussian.from_factor(np.zeros(len(left)), np.diag(scales))
    shift = product(back, shifts[~is_read])
    added = back * np.sqrt(np.fmax(variances[~is_read] - 1, 0))
    parts, logs = [], []
    for part in mixture.parts:
        error = shifts[is_read] / left - product(sensor, part.mean - before.mean)
        found, log_likelihood, *_ = kalman_update(
            part, Linear(error, -product(sensor, part.factor)), noise
        )
        parts.append(Gaussian.from_deviations(found.mean + shift, found.factor, added))
        logs.append(log_likelihood)
    return parts, np.array(logs)
