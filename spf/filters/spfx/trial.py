"""One try at a bank's update, and what it shows to be still wrong."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spf.base.arrays import Array, squared_norms
from spf.base.lazy import cached_property
from spf.distributions.gaussian_mixture import Gaussians
from spf.estimation.linearization import SHARPEST
from spf.filters.spfx import constants
from spf.filters.spfx.mixture import Bank
from spf.filters.spfx.second_order import Quadrics
from spf.filters.spfx.updates import Update
from spf.numerics.elementary import log
from spf.numerics.linalg import moments


class Causes(NamedTuple):
    """Each kernel before the measurement. Its unknown u is standard normal."""

    frame: Gaussians  # from u to the old state and the process noise; if linear, to the new state
    needed: Gaussians  # the measurement less its noise
    log_weights: Array


@dataclass
class Trial:
    causes: Causes
    guess: Gaussians  # at each posterior of u
    fitted: Quadrics
    update: Update
    bank: Bank

    @cached_property
    def losses(self) -> Array:
        """Each kernel's, in nats."""
        return self.update.losses + np.fmin(self.update.corrections, 1) + self._edges

    @property
    def _edges(self) -> Array:
        """What reaches outside the model's domain is lost too."""
        return 1 - self.fitted.inside

    @cached_property
    def loss(self) -> float:
        return self._typical(self.losses)

    @cached_property
    def is_settled(self) -> bool:
        """Whether the guesses were right, so that guessing again would change nothing."""
        (centres, roots), (found, spreads) = self.guess, self.update.posteriors
        shrinks = log((roots.diagonal() / spreads.diagonal()).prod(axis=1))
        strays = squared_norms((found - centres) / roots.diagonal().T)
        return self._typical(shrinks) < constants.NOTABLE_NATS and self._typical(strays) < 1

    def excess(self, tolerance: float) -> Array | None:
        """By what factor each kernel is too bent, if narrowing is the cure.

        Until the guesses settle, that is only where the readings may fold back on themselves.
        """
        if self.is_settled:
            return self.losses / tolerance
        folds = np.fmax(self.update.folds, self._edges) / constants.FOLD
        return folds if self._typical(folds) > 1 else None

    @property
    def is_strained(self) -> bool:
        return (
            self._typical(
                self.update.posteriors.factors.diagonal().min(axis=1, initial=1) < 1 / SHARPEST
            )
            > 0.5
        )

    def _typical(self, values: Array) -> float:
        weights = self.bank.claims.weights
        return float(moments(np.where(weights > 0, values, 0.0)[None], weights)[0][0])
