"""The Gaussian sum filter (Alspach and Sorenson, 1972), with splitting and merging."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.errors import Breakdown
from spf.base.flags import Flag
from spf.distributions.gaussian import Gaussian
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.mixture_reduction import merge
from spf.estimation.belief import Belief
from spf.estimation.kalman import (
    extended_update,
    predict_linearized,
    predict_unscented,
    sigma_points,
    unscented_nis,
    with_additive_noise,
)
from spf.filters.base import Filter, Generator
from spf.filters.needs import EQUATIONS, SENSOR
from spf.filters.presentation import TEAL, Presentation
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log, log_sum_exp
from spf.numerics.linalg import product

SPLIT_ABOVE = 0.3  # the nonlinearity that a component may keep
SPLIT_WIDTH = 0.5  # a piece's standard deviation along the split, as a share of its parent's
# Gauss-Hermite nodes, so that the five pieces keep their parent's moments up to the ninth.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)

# How far from linear a function is over a Gaussian, along each column of the Gaussian's factor.
Nonlinearity = Callable[[Gaussian], Array]


@dataclass(frozen=True, kw_only=True)
class GSF(Filter):
    """Gaussian sum filter (Alspach and Sorenson, 1972), with splitting and merging.

    The belief is a mixture Σ wᵢ N(mᵢ, Pᵢ). An `EKF` predicts and updates each component, whose
    weight is multiplied by its own likelihood:

        wᵢ ∝ wᵢ N(y; h(mᵢ⁻), Hᵢ Pᵢ⁻ Hᵢᵀ + R)

    Before each prediction and each update, the components are merged to a fifth of `components`,
    keeping the moments. Then, while there is room, the component over which the model is most
    nonlinear, by weight, is split into five. A noise that is a `Mixture` multiplies the components
    by its own, until the next merge.

    - `components`: the most Gaussians that splitting may make.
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

    needs = (SENSOR, EQUATIONS)

    def _first_belief(self, model: Model, rng: Generator) -> Belief:
        return Belief(model.start, GaussianMixture.like(model.prior))

    def predict(
        self, belief: Belief[GaussianMixture], transition: Transition, rng: Generator
    ) -> Belief:
        transition = transition.over(belief.density.gaussian)
        mixture = _refine(belief.density, partial(_move_nonlinearity, transition), self.components)
        shares, moves = zip(*transition.alternatives, strict=True)
        parts = [_predict(part, move) for part in mixture.parts for move in moves]
        moved = GaussianMixture.from_parts(np.outer(mixture.weights, shares).ravel(), parts)
        return belief.replace(density=transition.space.centred(moved))

    def update(
        self, belief: Belief[GaussianMixture], measurement: Measurement, rng: Generator
    ) -> Belief:
        prior = belief.density
        posterior, log_likelihood, flags = update_mixture(prior, measurement, self.components)
        nis = unscented_nis(prior.gaussian, measurement)
        belief = belief.replace(density=posterior, log_likelihood=log_likelihood, nis=nis)
        return belief.flagged(flags)


def update_mixture(
    prior: GaussianMixture, measurement: Measurement, limit: int
) -> tuple[GaussianMixture, float, Flag]:
    """Split to at most `limit` components, and give each an EKF update.

    Returns the posterior, the log-likelihood and any flags. A component outside the sensor's domain
    drops out.
    """
    nonlinearity = partial(_sensor_nonlinearity, with_additive_noise(prior.gaussian, measurement))
    prior = _refine(prior, nonlinearity, limit)
    updates, log_weights = [], []
    for part, weight in zip(prior.parts, prior.weights, strict=True):
        for share, alternative in measurement.alternatives:
            with suppress(Breakdown):
                updates.append(extended_update(part, with_additive_noise(part, alternative)))
                log_weights.append(log(weight * share) + updates[-1].log_likelihood)
    if not updates:
        raise Breakdown("the sensor or its derivative is not finite at any component")
    weights = exp(np.array(log_weights) - max(log_weights))
    parts = [update.density for update in updates]
    posterior = GaussianMixture.from_parts(weights / weights.sum(), parts)
    flags = Flag.ROUNDING.when(any(update.is_ill_conditioned for update in updates))
    return posterior, float(log_sum_exp(np.array(log_weights))), flags


def _predict(part: Gaussian, transition: Transition) -> Gaussian:
    if transition.is_simulated:  # the path without noise is not the mean of a diffusion's paths
        return predict_unscented(part, transition)
    return predict_linearized(part, transition)


def _refine(mixture: GaussianMixture, nonlinearity: Nonlinearity, limit: int) -> GaussianMixture:
    """Merge, and then split the heaviest and most nonlinear components, up to `limit` of them."""
    mixture = _merge(mixture, max(1, limit // len(_NODES)))
    weights, parts = list(mixture.weights), list(mixture.parts)
    scores = [nonlinearity(part) for part in parts]
    while len(parts) + len(_NODES) - 1 <= limit:
        excess = [score.max(initial=0) - SPLIT_ABOVE for score in scores]
        priorities = np.multiply(weights, excess)
        if priorities.max() <= 0:
            break
        worst = int(priorities.argmax())
        pieces = _split(parts.pop(worst), axis=int(scores.pop(worst).argmax()))
        weights.extend(weights.pop(worst) * (_WEIGHTS / _WEIGHTS.sum()))
        parts.extend(pieces)
        scores.extend(map(nonlinearity, pieces))
    return GaussianMixture.from_parts(np.array(weights), parts)


def _split(part: Gaussian, axis: int) -> list[Gaussian]:
    """Five narrower Gaussians along one column of the factor."""
    factor = part.factor.copy()
    factor[:, axis] *= SPLIT_WIDTH
    offsets = _NODES * np.sqrt(1 - SPLIT_WIDTH**2)
    return [Gaussian.from_factor(part.mean + z * part.factor[:, axis], factor) for z in offsets]


def _merge(mixture: GaussianMixture, count: int) -> GaussianMixture:
    """Cluster the components about `count` that are heavy and far apart, and merge each cluster."""
    weights, parts = mixture.weights, mixture.parts
    if len(parts) <= count and weights.all():
        return mixture
    whole = mixture.gaussian
    # Spreads count as well as means, since the components from a mixed noise differ in them alone.
    spreads = [np.linalg.norm(product(whole.whitener, part.factor), axis=1) for part in parts]
    features = np.vstack([whole.whiten(mixture.means), np.transpose(spreads)])
    distances = [squared_norms(features - features[:, [weights.argmax()]])]
    while len(distances) < count:
        centre = (weights * np.min(distances, axis=0)).argmax()
        distances.append(squared_norms(features - features[:, [centre]]))
    return merge(mixture, np.argmin(distances, axis=0))


def _second_differences(values: Array, scale: Gaussian) -> Array:
    """|f(χ₊) − 2 f(χ₀) + f(χ₋)| along each axis of the sigma points χ, whitened by `scale`.

    Leaving the function's domain counts as very nonlinear.
    """
    ahead, behind = np.split(values[:, 1:] - values[:, :1], 2, axis=1)
    lengths = np.sqrt(squared_norms(product(scale.whitener, ahead + behind)))
    return np.where(np.isfinite(lengths), lengths, 1e3)


def _sensor_nonlinearity(measurement: Measurement, part: Gaussian) -> Array:
    """The sensor's second differences, in standard deviations of its noise."""
    errors = measurement.errors_at(part.from_normal(sigma_points(part.rank).points))
    return _second_differences(measurement.space.about_first(errors), measurement.noise.gaussian)


def _move_nonlinearity(transition: Transition, part: Gaussian) -> Array:
    """The move's second differences, in standard deviations of the component's prediction."""
    if transition.is_linear:
        return np.zeros(part.rank)
    moved = transition.with_mean_noise(part.from_normal(sigma_points(part.rank).points))
    return _second_differences(transition.space.about_first(moved), _predict(part, transition))
