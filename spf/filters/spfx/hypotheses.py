"""The belief as a few weighted samples, each with what is known of where it came from."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from spf.base.flags import NO_FLAG, Flag
from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Noise
from spf.estimation.proposals import fit_by_em
from spf.filters.spfx import constants
from spf.filters.spfx.carry import Memory
from spf.filters.spfx.window import Window
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log_sum_exp


class Hypothesis(NamedTuple):
    log_weight: float
    cloud: Cloud
    memory: Memory | None  # none if a Gaussian will do
    flags: Flag = NO_FLAG
    is_simulated: bool = False  # its particles were not scouted for, so its shape is unknown

    @classmethod
    def simulated(cls, cloud: Cloud) -> "Hypothesis":
        return cls(0.0, cloud, Memory(None, np.inf), is_simulated=True)

    @property
    def window(self) -> Window | None:
        """That which it is the posterior of, if that is known."""
        return self.memory.checked().window if self.memory else Window(self.cloud.gaussian)

    def short_window(self, move: Transition | None, reading: Measurement | None) -> Window | None:
        """Its window with one more leg, unless it is time for a bank to take over."""
        if (window := self.window) is None or len(window.legs) >= constants.MOST_EXACT_LEGS:
            return None
        return window.extended(move, reading)

    @property
    def prior(self) -> Noise | None:
        """The smooth density that it is known to be, if any."""
        if self.memory is None:
            return self.cloud.gaussian
        return self.memory.window.origin if self.memory.window and self.memory.is_prior else None


def normalised(hypotheses: Sequence[Hypothesis]) -> tuple[list[Hypothesis], float]:
    """With weights that sum to 1, and the log of what they summed to."""
    if len(hypotheses) == 1:
        return [hypotheses[0]._replace(log_weight=0.0)], hypotheses[0].log_weight
    total = float(log_sum_exp(np.array([each.log_weight for each in hypotheses])))
    return [each._replace(log_weight=each.log_weight - total) for each in hypotheses], total


def doubts(hypotheses: Sequence[Hypothesis]) -> Flag:
    """The flags of them all, if the flagged ones weigh over a tenth. The weights must sum to 1."""
    flagged = [each for each in hypotheses if each.flags]
    if sum(exp(each.log_weight) for each in flagged) <= 0.1:
        return NO_FLAG
    return reduce(or_, [each.flags for each in flagged])


def pooled(hypotheses: Sequence[Hypothesis], angles: Sequence[int]) -> Cloud:
    """One cloud for them all."""
    if len(hypotheses) == 1:
        return hypotheses[0].cloud.wrapped(angles)
    points = np.hstack([each.cloud.points for each in hypotheses])
    logs = np.concatenate([each.log_weight + each.cloud.log_shares for each in hypotheses])
    return Cloud(points, logs).wrapped(angles)


def gaussian_parts(cloud: Cloud, rng: np.random.Generator) -> list[tuple[float, Gaussian]]:
    """One Gaussian for the particles or, if that fits them clearly worse, a few."""
    pilot, whole = cloud.thinned(min(cloud.count, constants.MOST_PILOT), rng), cloud.gaussian
    fit = fit_by_em(points := pilot.sample(pilot.count, rng), constants.FITTED_PARTS)
    gain = np.mean(fit.log_density(points) - whole.log_density(points))
    by_chance = len(fit.parts) * (whole.rank + 1) ** 2 / (pilot.count * pilot.psi / 100)
    if gain < constants.tolerance(pilot.count) + by_chance / 2:
        return [(1.0, whole)]
    return list(zip(fit.weights.tolist(), fit.parts, strict=True))
