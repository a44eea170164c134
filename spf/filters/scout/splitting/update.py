"""The image of one subdomain under a measurement, from its own inverse map and scouts."""

from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian, standard_log_density
from spf.distributions.normal_draws import antithetic_normals, least_draws
from spf.distributions.protocols import Noise
from spf.estimation.gauss_newton import posterior_mode
from spf.estimation.kalman import Linear, kalman_update, linearize_error, with_additive_noise
from spf.filters.scout.inverse_map import InverseMap
from spf.filters.scout.scouts import draw_scouts
from spf.filters.scout.splitting.subdomains import Image
from spf.filters.scout.splitting.truncation import Truncation, linear_part
from spf.models.measurement import Measurement
from spf.numerics.elementary import log, log_sum_exp
from spf.numerics.linalg import product


class Scouting(NamedTuple):
    """One measurement, and the filter's settings for its scouts."""

    measurement: Measurement
    scouts: int
    order: int
    conditional: bool
    rng: np.random.Generator

    def update_subdomain(self, subdomain: Gaussian, weight: float) -> Image:
        """The proposal that is fitted to the subdomain's scouts, and its likelihood.

        The sensor is expanded and inverted about the subdomain's posterior mode x̂. The terms of
        the inverse beyond the first order undo those of the sensor, so its truncation error is
        measured on the sensor, in two ways:

        1. Over the whole subdomain, moved to x̂, in standard deviations of the innovation. This
           finds a fold, past which the sensor has a second inverse. It is split first, as a missed
           inverse is lost for good, while a later step can still refine a curve.
        2. Over the proposal, in those of the noise. This finds a curved posterior.
        """
        sensor = with_additive_noise(subdomain, self.measurement)
        noise, count = sensor.noise.gaussian, max(self.scouts, least_draws(subdomain.rank))
        normals = antithetic_normals(subdomain.rank, count, self.rng)
        shift = posterior_mode(sensor, subdomain)
        mode = subdomain.mean + product(subdomain.factor, shift)
        wide = _linear_error(sensor, Gaussian.from_factor(mode, subdomain.factor), normals)
        about_mean = wide._replace(value=wide.value - product(wide.jacobian, shift))
        regression = kalman_update(subdomain, about_mean, noise)
        try:
            proposal = self._proposal(sensor, subdomain, shift, mode)
        except Breakdown:  # the map has no inverse at a fold, or where the sensor is flat
            proposal = regression.density
        innovation = Gaussian.from_deviations(noise.mean, wide.jacobian, noise.factor)
        fold = Truncation.of(wide, subdomain, normals, innovation)
        curve = Truncation.of(_linear_error(sensor, proposal, normals), proposal, normals, noise)
        # Sampling can miss a thin posterior, and the regression knows nothing of heavy tails.
        # The particles' weights will correct a likelihood that is too high, but not one too low.
        likelihood = max(regression.log_likelihood, self._sampled(subdomain, proposal, normals))
        return Image(proposal, (fold, curve), likelihood)

    def _proposal(
        self, sensor: Measurement, subdomain: Gaussian, shift: Array, mode: Array
    ) -> Gaussian:
        """The subdomain's Kalman update, with the sensor as its scouts find it.

        The inverse map is asked only for the subdomain's own image, as it may diverge beyond that.
        So the scouts' noises wⱼ are draws of the linearised posterior. What the inverse then adds
        to its first order, dⱼ = H (sⱼ − x̂) − (y − h(x̂) − wⱼ), counts as further noise.
        """
        linear, noise = linearize_error(subdomain, sensor, shift), self._fitted(sensor.noise)
        posterior = kalman_update(Gaussian.standard(subdomain.rank), linear, noise).density
        u = posterior.from_normal(antithetic_normals(posterior.rank, self.scouts, self.rng))
        noises = linear.value[:, None] + product(linear.jacobian, u)
        inverse = InverseMap.build(sensor, subdomain, mode, self.order)
        scouts = draw_scouts(inverse, sensor, noises, subdomain, self.conditional, self.rng)
        added = np.zeros_like(noises)
        added[inverse.rows] = product(inverse.jacobian, scouts - subdomain.from_normal(u))
        bend = Cloud(added).gaussian
        error = Linear(linear.value + bend.mean, linear.jacobian, bend.factor)
        return kalman_update(subdomain, error, noise).density

    def _fitted(self, noise: Noise) -> Gaussian:
        """The Gaussian of a draw for each scout. Heavy tails widen it, as they do the scouts."""
        if isinstance(noise, Gaussian):
            return noise
        count = max(self.scouts, least_draws(noise.rank))
        return Cloud(noise.from_normal(antithetic_normals(noise.rank, count, self.rng))).gaussian

    def _sampled(self, subdomain: Gaussian, proposal: Gaussian, normals: Array) -> float:
        """The subdomain's log-likelihood, by importance sampling."""
        points = proposal.from_normal(normals)
        logs = self.measurement.log_likelihood(points) + subdomain.log_density(points)
        logs = np.fmax(logs - standard_log_density(normals, proposal.log_volume), -np.inf)
        return float(log_sum_exp(logs) - log(len(logs)))


def _linear_error(sensor: Measurement, over: Gaussian, normals: Array) -> Linear:
    errors = sensor.errors_at(over.from_normal(normals))
    return linear_part(sensor.space.about_mean(errors, np.ones(errors.shape[1])), normals)
