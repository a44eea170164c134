"""The belief as a few weighted samples, each with what is known of its origin."""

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
from spf.filters.spfx.memory import WindowMemory
from spf.filters.spfx.window import Window
from spf.models.measurement import Measurement
from spf.models.transition import Transition
from spf.numerics.elementary import exp, log_sum_exp


class Hypothesis(NamedTuple):
    """One term of the belief. There are several where a prior or a noise is a `Mixture`."""

    log_weight: float
    cloud: Cloud
    memory: WindowMemory | None  # None if the cloud's Gaussian is good enough
    flags: Flag = NO_FLAG
    is_simulated: bool = False  # no scout has explored it, so only its particles are known

    @classmethod
    def from_particles(cls, cloud: Cloud) -> "Hypothesis":
        return cls(0.0, cloud, WindowMemory(None, np.inf), is_simulated=True)

    @property
    def window(self) -> Window | None:
        """The window whose posterior this is, if that is known."""
        return self.memory.valid_window() if self.memory else Window(self.cloud.gaussian)

    @property
    def density(self) -> Noise | None:
        """The hypothesis in closed form, if it has one."""
        if self.memory is None:
            return self.cloud.gaussian
        window = self.memory.window
        return window.initial if window and not window.steps else None

    def short_window(
        self, transition: Transition | None, measurement: Measurement | None
    ) -> Window | None:
        """Its window with one more step, or None if it is time for the mixture to take over."""
        window = self.window
        if window is None or len(window.steps) >= constants.SHORT_WINDOW:
            return None
        return window.extended(transition, measurement)


def normalised(hypotheses: Sequence[Hypothesis]) -> tuple[list[Hypothesis], float]:
    """The hypotheses with weights that sum to 1, and the log of the sum that they had."""
    if len(hypotheses) == 1:
        return [hypotheses[0]._replace(log_weight=0.0)], hypotheses[0].log_weight
    total = float(log_sum_exp(np.array([each.log_weight for each in hypotheses])))
    return [each._replace(log_weight=each.log_weight - total) for each in hypotheses], total


def combined_flags(hypotheses: Sequence[Hypothesis]) -> Flag:
    """The flags of all the normalised hypotheses, if the flagged ones weigh over a tenth."""
    flagged = [each for each in hypotheses if each.flags]
    if sum(exp(each.log_weight) for each in flagged) <= 0.1:
        return NO_FLAG
    return reduce(or_, [each.flags for each in flagged])


def pooled(hypotheses: Sequence[Hypothesis], angles: Sequence[int]) -> Cloud:
    """The particles of all the hypotheses as one cloud."""
    if len(hypotheses) == 1:
        return hypotheses[0].cloud.wrapped(angles)
    points = np.hstack([each.cloud.points for each in hypotheses])
    logs = np.concatenate(
        [each.log_weight + each.cloud.normalised_log_weights for each in hypotheses]
    )
    return Cloud(points, logs).wrapped(angles)


def fit_gaussians(cloud: Cloud, rng: np.random.Generator) -> list[tuple[float, Gaussian]]:
    """One Gaussian fitted to the particles, or a few with weights if they fit clearly better.

    As in Akaike's criterion, the gain in log-likelihood must pass what overfitting alone gives.
    """
    sample, single = (
        cloud.thinned(min(cloud.count, constants.MAX_FITTED_DRAWS), rng),
        cloud.gaussian,
    )
    points = sample.sample(sample.count, rng)
    mixture = fit_by_em(points, constants.MAX_FITTED_COMPONENTS)
    gain = np.mean(mixture.log_density(points) - single.log_density(points))
    overfit = mixture.count * (single.rank + 1) ** 2 / (sample.count * sample.psi / 100) / 2
    if gain < constants.tolerance(sample.count) + overfit:
        return [(1.0, single)]
    return list(zip(mixture.weights.tolist(), mixture.parts, strict=True))
