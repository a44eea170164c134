"""The image of one subdomain under the dynamics."""

from dataclasses import replace

import numpy as np

from spf.base.flags import Flag
from spf.distributions.gaussian import Gaussian
from spf.distributions.normal_draws import antithetic_normals, least_draws
from spf.estimation.prediction import Predictor
from spf.filters.scout.splitting.subdomains import Image
from spf.filters.scout.splitting.truncation import Truncation, linear_part
from spf.models.transition import Transition
from spf.numerics.linalg import product

MAX_ERROR = 1000.0  # that of a bend into a direction in which the linear prediction has no spread


def predict_subdomain(
    predictor: Predictor,
    transition: Transition,
    rng: np.random.Generator,
    subdomain: Gaussian,
    weight: float,
) -> Image:
    """Move the subdomain's share of the predictor's draws, through a map of its own or directly.

    The truncation error is in standard deviations of the linear prediction, whose covariance
    F P Fᵀ + G Q Gᵀ includes the process noise. So a bend that the noise will blur is not split.
    """
    count = max(least_draws(subdomain.rank), round(weight * predictor.count))
    equation = transition.over(subdomain)
    if equation.is_linear or not subdomain.rank:
        predicted, is_flagged = predictor.gaussian(subdomain, transition, rng)
        return Image(predicted, (), flags=Flag.PREDICTION.when(is_flagged))
    normals, noise = antithetic_normals(subdomain.rank, count, rng), equation.noise.gaussian
    mean_noise = noise.mean[:, None].repeat(count, axis=1)
    moved, is_flagged = predictor.move(subdomain.from_normal(normals), mean_noise, equation)
    linear = linear_part(equation.space.about_first(moved), normals)
    spread = noise.factor
    if not equation.additive:
        spread = product(equation.linearize(subdomain.mean[:, None])[2][0], spread)
    if equation.additive and not equation.is_simulated:
        predicted = Gaussian.from_deviations(linear.value, linear.deviations, spread)
    else:  # the noise must go through the dynamics too
        count = max(count, least_draws(subdomain.rank) + least_draws(noise.rank))
        predicted, is_flagged = replace(predictor, count=count).gaussian(subdomain, transition, rng)
    assert linear.residual_factor is not None
    padding = linear.residual_factor / MAX_ERROR
    scale = Gaussian.from_deviations(linear.value, linear.jacobian, spread, padding)
    truncation = Truncation.of(linear, subdomain, normals, scale)
    return Image(predicted, (truncation,), flags=Flag.PREDICTION.when(is_flagged))
