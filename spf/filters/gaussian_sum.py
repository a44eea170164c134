"""The Gaussian sum filter (Alspach and Sorenson, 1972), with splitting and merging."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.estimation.belief import Belief
from spf.estimation.linearization import (
    additive_over,
    as_gaussian,
    condition,
    sigma_points,
    tangent_error,
    tangent_prediction,
    unscented_move,
    unscented_nis,
)
from spf.filters.base import Filter, Generator
from spf.filters.needs import EQUATIONS, SENSOR, Need
from spf.filters.presentation import TEAL, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.angles import unbroken
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

BEND_TOLERANCE = 0.3  # a second difference, in standard deviations of what blurs it
NARROWING = 0.5  # a piece's width along the split, relative to its parent's
# Gauss-Hermite nodes, so that the five pieces keep their parent's moments up to the ninth.
_NODES, _SHARES = np.polynomial.hermite_e.hermegauss(5)

Bend = Callable[[Gaussian], Array]  # how far from linear a function is along each factor column


@dataclass(frozen=True, kw_only=True)
class GSF(Filter):
    """Gaussian sum filter: a bank of EKFs that splits where the model bends.

    It holds up to `components` Gaussians, and merges them to a fifth of that before each stage.
    The parts of a `Mixture` multiply them until the next stage.
    """

    _presentation = Presentation(
        "GSF",
        TEAL,
        "<",
        "-.",
        source="D. L. Alspach and H. W. Sorenson, Nonlinear Bayesian estimation using Gaussian sum"
        " approximations, IEEE Transactions on Automatic Control 17(4), 1972.",
    )

    components: int = 25

    @property
    def needs(self) -> Sequence[Need]:
        return [SENSOR, EQUATIONS]

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, GaussianMixture.like(model.prior))

    def predict(
        self, belief: Belief[GaussianMixture], transition: Transition, rng: Generator
    ) -> Belief:
        transition = transition.over(belief.density.gaussian)
        bank = _refine(belief.density, partial(_move_bend, transition), self.components)
        shares, moves = zip(*transition.alternatives, strict=True)
        parts = [_predicted(part, move) for part in bank.parts for move in moves]
        moved = GaussianMixture.from_parts(np.outer(bank.weights, shares).ravel(), parts)
        return belief.replace(density=moved.wrapped(transition.angles))

    def update(
        self, belief: Belief[GaussianMixture], measurement: Measurement, rng: Generator
    ) -> Belief:
        bank, log_likelihood, strained = update_bank(belief.density, measurement, self.components)
        nis = unscented_nis(belief.density.gaussian, measurement)
        return belief.replace(density=bank, log_likelihood=log_likelihood, nis=nis).flagged(
            Flag.ROUNDING, strained
        )


def update_bank(
    bank: GaussianMixture, measurement: Measurement, most: int
) -> tuple[GaussianMixture, float, bool]:
    """The posterior bank, the log-likelihood, and whether rounding may have spoilt them.

    Parts outside the sensor's domain drop out.
    """
    bank = _refine(bank, partial(_sensor_bend, additive_over(bank.gaussian, measurement)), most)
    updates, logs = [], []
    for part, weight in zip(bank.parts, bank.weights, strict=True):
        for share, alternative in measurement.alternatives:
            with suppress(Breakdown):
                reading = additive_over(part, alternative)
                updates.append(
                    condition(part, tangent_error(part, reading), reading.noise.gaussian)
                )
                logs.append(log(weight * share) + updates[-1].log_likelihood)
    if not updates:
        raise Breakdown("the sensor or its derivative is not finite at any component")
    weights = exp(np.array(logs) - max(logs))
    bank = GaussianMixture.from_parts(
        weights / weights.sum(), [update.density for update in updates]
    )
    return bank, float(log_sum_exp(np.array(logs))), any(update.is_strained for update in updates)


def _predicted(part: Gaussian, transition: Transition) -> Gaussian:
    if transition.is_simulated:  # the path without noise is not the mean of a diffusion's paths
        return as_gaussian(unscented_move(part, transition))
    return tangent_prediction(part, transition)


def _refine(bank: GaussianMixture, bend: Bend, most: int) -> GaussianMixture:
    """Merge, then split the parts that are heaviest and most bent while there is room."""
    bank = _merge(bank, max(1, most // len(_NODES)))
    entries = [(w, part, bend(part)) for w, part in zip(bank.weights, bank.parts, strict=True)]
    while len(entries) + len(_NODES) - 1 <= most:
        urgency = [w * (bends.max(initial=0) - BEND_TOLERANCE) for w, _, bends in entries]
        if max(urgency) <= 0:
            break
        weight, part, bends = entries.pop(int(np.argmax(urgency)))
        axis = int(bends.argmax())
        factor = part.factor.copy()
        factor[:, axis] *= NARROWING
        for node, share in zip(_NODES, _SHARES / _SHARES.sum(), strict=True):
            mean = part.mean + node * np.sqrt(1 - NARROWING**2) * part.factor[:, axis]
            piece = Gaussian.from_factor(mean, factor)
            entries.append((weight * share, piece, bend(piece)))
    weights, parts, _ = zip(*entries, strict=True)
    return GaussianMixture.from_parts(np.array(weights), parts)


def _merge(bank: GaussianMixture, count: int) -> GaussianMixture:
    """Gather the parts about `count` leaders, chosen as heavy and far apart. Moments are kept."""
    if len(bank.parts) <= count and bank.weights.all():
        return bank
    whole = bank.gaussian  # the parts of a mixed noise differ by their spreads alone
    spreads = [np.linalg.norm(product(whole.whitener, part.factor), axis=1) for part in bank.parts]
    places = np.vstack([whole.whiten(bank.means), np.transpose(spreads)])
    distances = [squared_norms(places - places[:, [bank.weights.argmax()]])]
    while len(distances) < count:
        leader = (bank.weights * np.min(distances, axis=0)).argmax()
        distances.append(squared_norms(places - places[:, [leader]]))
    nearest = np.argmin(distances, axis=0)
    groups = [np.flatnonzero(nearest == k) for k in np.unique(nearest[bank.weights > 0])]
    totals = np.array([bank.weights[group].sum() for group in groups])
    parts = [
        GaussianMixture.from_parts(
            bank.weights[group] / total, [bank.parts[i] for i in group.tolist()]
        ).gaussian
        for group, total in zip(groups, totals, strict=True)
    ]
    return GaussianMixture.from_parts(totals, parts)


def _second_differences(values: Array, blur: Gaussian) -> Array:
    """From values at the sigma points. Leaving the function's domain counts as a sharp bend."""
    ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    bends = np.sqrt(squared_norms(product(blur.whitener, ahead + behind)))
    return np.where(np.isfinite(bends), bends, 1e3)


def _sensor_bend(measurement: Measurement, part: Gaussian) -> Array:
    errors = measurement.errors_at(part.from_normal(sigma_points(part.rank).points))
    return _second_differences(unbroken(errors, measurement.angles), measurement.noise.gaussian)


def _move_bend(transition: Transition, part: Gaussian) -> Array:
    if transition.is_linear:
        return np.zeros(part.rank)
    moved = transition.with_mean_noise(part.from_normal(sigma_points(part.rank).points))
    blur = _predicted(part, transition)
    return _second_differences(unbroken(moved, transition.angles), blur)
