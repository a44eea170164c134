"""A filter of your own, made of the library's parts.

To run it:

    spf run filters=[spf2,enkf] filters.enkf.path=scripts/examples/enkf.py
"""

from dataclasses import dataclass

import numpy as np

import spf


@dataclass(frozen=True, kw_only=True)
class EnKF(spf.BPF):
    """Ensemble Kalman filter: predicts like the bootstrap filter, then shifts the particles."""

    inflation: float = 1.0

    def update(self, belief, measurement, rng):
        mean, size = belief.estimate[:, None], len(belief.estimate)
        points = mean + self.inflation * (belief.density.points - mean)  # a column a particle
        errors = spf.Cloud(measurement.errors(measurement.function(points)))
        errors, noise = errors.wrapped(measurement.angles), measurement.noise
        cross = errors.moved(np.vstack([points, errors.points])).cov[size:, :size]
        expected = spf.Gaussian(errors.mean, errors.cov + noise.gaussian.cov)
        gain = -np.linalg.solve(expected.cov, cross).T
        shifts = gain @ (errors.points - noise.sample(self.particles, rng))
        return belief.replace(
            density=errors.moved(points + shifts),
            log_likelihood=expected.log_density(noise.mean[:, None]).item(),
            nis=measurement.nis(errors.points, errors.weights),
        )
