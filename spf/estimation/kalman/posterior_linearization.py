"""The sensor, regressed over the posterior that this very regression gives."""

import math

import numpy as np

from spf.distributions.gaussian import Gaussian
from spf.estimation.kalman.linearization import Linear
from spf.estimation.kalman.unscented import SigmaPoints, regress_error
from spf.estimation.kalman.update import kalman_update
from spf.models.measurement import Measurement
from spf.numerics.linalg import product

TOLERANCE = 1e-6  # nats between one posterior and the next, at which the iteration ends


def regress_over_posterior(
    prior: Gaussian, measurement: Measurement, rule: SigmaPoints, iterations: int
) -> Linear:
    """The error y − h(x) in the prior's whitened u, as a fixed point (García-Fernández, 2015).

    Over u ~ N(c, C Cᵀ), a regression gives the error e + A C⁻¹ (u − c) + E ε. The Kalman update by
    that is the next c and C. Whenever it moves further than the one before, the later steps of c
    are halved, which damps the cycles of the plain iteration (Raitoharju et al., 2018).
    """
    standard, noise = Gaussian.standard(prior.rank), measurement.noise.gaussian
    error = regress_error(prior, measurement, rule)
    over, step_size, last_change = standard, 1.0, math.inf
    for _ in range(iterations - 1):
        posterior = kalman_update(standard, error, noise).density
        if (change := _divergence(posterior, over)) <= TOLERANCE:
            break
        step_size, last_change = step_size / (2 if change > last_change else 1), change
        centre = over.mean + step_size * (posterior.mean - over.mean)
        over = Gaussian.from_factor(centre, posterior.factor)
        mean, factor = prior.from_normal(centre[:, None])[:, 0], product(prior.factor, over.factor)
        value, slope, residuals = regress_error(
            Gaussian.from_factor(mean, factor), measurement, rule
        )
        slope = product(slope, over.whitener)
        error = Linear(value - product(slope, centre), slope, residuals)
    return error


def _divergence(first: Gaussian, second: Gaussian) -> float:
    """Kullback and Leibler's, of the `first` from the `second`."""
    terms = np.append(product(second.whitener, first.factor), second.whiten(first.mean[:, None]))
    return (product(terms, terms) - first.rank) / 2 + second.log_volume - first.log_volume
