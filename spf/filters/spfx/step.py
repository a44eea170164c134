"""What each of SPF-X's methods is given, and what it returns."""

from math import exp, nan
from typing import NamedTuple

import numpy as np

from spf.base.flags import NO_FLAG, Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian_mixture import GaussianMixture
from spf.distributions.protocols import Noise
from spf.filters.spfx import constants
from spf.filters.spfx.window import Window
from spf.geometry.space import Space
from spf.models.innovation import chi_square_quantile
from spf.models.measurement import Measurement
from spf.models.transition import SimulatedTransition, Transition

Posterior = Noise | GaussianMixture | Cloud  # a `Noise` is the prior, or a Gaussian


class Step(NamedTuple):
    transition: Transition | None
    measurement: Measurement | None
    space: Space
    particles: int
    rng: np.random.Generator
    memory: float = 1.0  # L: the number of steps, this one included, whose errors add up
    modes: int = 1  # that share the step's budget

    @property
    def cost(self) -> float:
        """What a call of the model counts for: more for an integrator, or for untraced code."""
        move, measurement = self.transition, self.measurement
        if move and not move.is_simulated and move.function.is_costly:
            return constants.COSTLY_CALL * move.function.relative_cost
        is_cheap_move = not move or (not move.is_simulated and move.is_recorded)
        if isinstance(move, SimulatedTransition):
            is_cheap_move = move.batched
        is_cheap = is_cheap_move and (not measurement or measurement.is_recorded)
        return 1 if is_cheap else constants.COSTLY_CALL


class Result(NamedTuple):
    posterior: Posterior
    log_likelihood: float = 0.0
    nis: float = nan
    flags: Flag = NO_FLAG
    psi: float = nan  # of the weights of the method's own draws
    scouted: bool = False  # whether scouts shaped the proposal
    window: Window | None = None  # whose posterior this is, if the state has not moved


def is_surprising(squared_distance: float, size: int) -> bool:
    """Whether a Gaussian of this size seldom strays so far: about 3σ, in one dimension."""
    chance = exp(-constants.NEGLIGIBLE_NATS / 2)
    return squared_distance > chi_square_quantile(1 - chance, max(size, 1))
