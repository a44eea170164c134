"""What each of SPF-X's paths is given, and what it hands on."""

from collections.abc import Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from spf.base.flags import NO_FLAG, Flag
from spf.filters.spfx.hypotheses import Hypothesis, doubts, normalised, pooled
from spf.filters.spfx.mixture import Bank
from spf.models.measurement import Measurement
from spf.models.transition import Transition

Held = Bank | Sequence[Hypothesis]  # the whole belief, of which the particles shown are a sample


class Step(NamedTuple):
    transition: Transition | None
    measurement: Measurement | None
    angles: tuple[int, ...]
    particles: int
    rng: np.random.Generator


class Outcome(NamedTuple):
    held: Held
    log_likelihood: float
    nis: float = nan
    flags: Flag = NO_FLAG
    psi: float = nan  # of the weights of its draws, or of its Gaussians
    scouted: bool = False  # whether scouts shaped the proposal

    @classmethod
    def of(cls, children: Sequence[Hypothesis], nis: float, scouted: bool = False) -> "Outcome":
        """From hypotheses whose weights sum to the likelihood."""
        children, log_likelihood = normalised(children)
        return cls(
            children, log_likelihood, nis, doubts(children), pooled(children, ()).psi, scouted
        )
