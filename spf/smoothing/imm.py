"""The IMM's smoother, which keeps one Gaussian for each mode on the way back too."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from spf.base.arrays import Array
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.estimation.kalman import KalmanUpdate, Linear, kalman_update
from spf.estimation.modes import mixing
from spf.models.switching import SwitchingTransition
from spf.numerics.elementary import log
from spf.numerics.linalg import gram, product
from spf.smoothing.backward import Smoothed, reporting_breakdowns
from spf.smoothing.modes import ModePass
from spf.smoothing.rauch_tung_striebel import RTSStep

LEAST_SHRINKAGE = 1e-9  # of a variance, below which the later data say nothing of its direction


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
        origins = mixing(switch.chain, filtered.weights)[1]
        joint, terms = np.zeros_like(origins), [list(filtered.parts) for _ in origins]
        for j in np.flatnonzero(later.weights).tolist():
            mixed = GaussianMixture.from_weights(origins[j], filtered.components).gaussian
            rts = cast(RTSStep, self.history.filter._rts_step(mixed, switch.moves[j]))
            updates = _updated_by_ratio(filtered, rts.smooth(later.parts[j]), mixed)
            logs = log(origins[j]) + np.array([update.log_likelihood for update in updates])
            joint[j] = later.weights[j] * Cloud(filtered.means, logs).weights
            terms[j] = [update.density for update in updates]
        modes = joint.sum(axis=0)
        parts = [
            GaussianMixture.from_parts(joint[:, i] / modes[i], own).gaussian if modes[i] else own[0]
            for i, own in enumerate(zip(*terms, strict=True))
        ]
        return GaussianMixture.from_parts(modes / modes.sum(), parts)


def _updated_by_ratio(
    mixture: GaussianMixture, after: Gaussian, before: Gaussian
) -> list[KalmanUpdate]:
    """Each component's update by the measurement that would take `before` to `after`.

    Where `before` is N(0, I), let `after` have the mean a and the variance b along an eigenvector.
    That is a reading of a / (1 − b), with the variance b / (1 − b). A direction in which `after`
    is no narrower is not read.
    """
    variances, axes = np.linalg.eigh(gram(product(before.whitener, after.factor)))
    is_read = variances < 1 - LEAST_SHRINKAGE
    sensor, variances = product(axes.T[is_read], before.whitener), variances[is_read]
    readings = product(sensor, after.mean - before.mean) / (1 - variances)
    scales = np.sqrt(np.maximum(variances, np.finfo(float).eps) / (1 - variances))
    noise = Gaussian.from_factor(np.zeros(len(scales)), np.diag(scales))
    errors = (readings - product(sensor, part.mean - before.mean) for part in mixture.parts)
    return [
        kalman_update(part, Linear(error, -product(sensor, part.factor)), noise)
        for part, error in zip(mixture.parts, errors, strict=True)
    ]
