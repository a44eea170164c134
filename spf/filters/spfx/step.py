"""What each of SPF-X's paths is given, and what it returns."""

from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from spf.base.flags import NO_FLAG, Flag
from spf.filters.spfx.hypotheses import Hypothesis, combined_flags, normalised, pooled
from spf.filters.spfx.mixture.adaptive_mixture import AdaptiveMixture
from spf.models.measurement import Measurement
from spf.models.transition import Transition

FullBelief = AdaptiveMixture | Sequence[Hypothesis]  # the reported particles are a sample of it


class StepInputs(NamedTuple):
    transition: Transition | None
    measurement: Measurement | None
    angles: tuple[int, ...]
    particles: int
    rng: np.random.Generator


class StepResult(NamedTuple):
    posterior: FullBelief
    log_likelihood: float
    nis: float = nan
    flags: Flag = NO_FLAG
    psi: float = nan  # of the weights of the path's own draws or components
    scouted: bool = False  # whether scouts shaped the proposal

    @classmethod
    def of(cls, children: Sequence[Hypothesis], nis: float, scouted: bool = False) -> "StepResult":
        """The result for hypotheses whose weights sum to the likelihood of the measurement."""
        children, log_likelihood = normalised(children)
        psi = pooled(children, ()).psi
        return cls(children, log_likelihood, nis, combined_flags(children), psi, scouted)
