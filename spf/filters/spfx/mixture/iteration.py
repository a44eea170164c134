"""One pass of the mixture's iterated update, and the measures of what it still gets wrong."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.gaussian_mixture import Gaussians
from spf.estimation.kalman import MAX_SHRINKAGE
from spf.filters.spfx import constants
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.filters.spfx.mixture.quadratic_fit import QuadraticFit
from spf.filters.spfx.mixture.update import ComponentUpdates
from spf.numerics.elementary import log
from spf.numerics.linalg import moments


class ComponentPriors(NamedTuple):
    """The components before the measurement. Each has an unknown u ~ N(0, I) of its own."""

    inputs: Gaussians  # the joint map's input is mean + factor · u
    targets: Gaussians  # the measurement less its noise, which h(x′) must equal
    log_weights: Array


@dataclass
class Iteration:
    """The update of all components, with the model fitted over one `region` of each one's u."""

    priors: ComponentPriors
    region: Gaussians
    fit: QuadraticFit
    updates: ComponentUpdates
    posterior: AdaptiveMixture

    @cached_property
    def errors(self) -> Array:
        """Each component's error in nats, from nonlinearity and from leaving the model's domain."""
        corrections = np.fmin(self.updates.corrections, 1)
        return self.updates.nonlinearity + corrections + (1 - self.fit.inside)

    @cached_property
    def error(self) -> float:
        return self._average(self.errors)

    @cached_property
    def has_converged(self) -> bool:
        """Whether the regions match the posteriors of u, so that refitting would change nothing."""
        region, posterior = self.region, self.updates.posteriors_of_u
        widths = region.factors.diagonal()
        log_shrinkage = log((widths / posterior.factors.diagonal()).prod(axis=1))
        shifts = squared_norms((posterior.means - region.means) / widths.T)
        return self._average(log_shrinkage) < constants.NOTABLE_NATS and self._average(shifts) < 1

    def excess_nonlinearity(self, tolerance: float) -> Array | None:
        """The factor by which each component is too nonlinear, or None if splitting should wait.

        Before convergence, components are split only where the sensor may give them two modes.
        """
        if self.has_converged:
            return self.errors / tolerance
        errors = np.fmax(self.updates.sensor_nonlinearity, 1 - self.fit.inside)
        excess = errors / constants.BIMODAL_NATS
        return excess if self._average(excess) > 1 else None

    @property
    def loses_precision(self) -> bool:
        """Whether most components shrank by more than floating point can follow."""
        widths = self.updates.posteriors_of_u.factors.diagonal()
        return self._average(widths.min(axis=1, initial=1) < 1 / MAX_SHRINKAGE) > 0.5

    def _average(self, values: Array) -> float:
        weights = self.posterior.allocation.weights
        return float(moments(np.where(weights > 0, values, 0.0)[None], weights)[0][0])
