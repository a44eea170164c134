"""The checks after each step, which warn of an outlier, collapsed particles or a lost track."""

import math
import warnings
from operator import itemgetter

from spf.base.errors import StepWarning
from spf.base.flags import MEANINGS, Flag
from spf.estimation.belief import Belief
from spf.estimation.divergence import cumulative_sum
from spf.estimation.track import Track
from spf.models.measurement import Measurement

ALARMS = Flag.OUTLIER | Flag.COLLAPSED | Flag.DIVERGED
_BY_BIT = [(int(flag), flag) for flag in ALARMS]  # plain integers are ten times as quick


def check_step(belief: Belief, last: Belief, measurement: Measurement | None, step: int) -> Belief:
    """The belief with the test of divergence carried on from the `last`. Each alarm warns once."""
    divergence, warned = last.divergence, last.warned
    if measurement is not None:
        divergence = cumulative_sum(divergence, belief.nis, measurement.parts[0], belief.density)
    if divergence != belief.divergence:
        belief = belief.replace(divergence=divergence)
    if flags := belief.flags:
        for flag in flags & ALARMS & ~(warned | belief.warned):
            warnings.warn(f"step {step}: {_message(flag, belief.nis)}", StepWarning, stacklevel=6)
        warned |= flags & ALARMS
    return belief if warned is belief.warned else belief.replace(warned=warned)


def check_rows(belief: Belief, track: Track, flags: int, first: int) -> Belief:
    """The belief after a compiled run has set these `flags` from this row on, and has warned."""
    if not (new := flags & int(ALARMS) & ~int(belief.warned)):
        return belief
    rows = {
        flag: first + (track.flags[first:] & bit).argmax().item()
        for bit, flag in _BY_BIT
        if bit & new
    }
    for flag, row in sorted(rows.items(), key=itemgetter(1)):
        warnings.warn(
            f"step {row + 1}: {_message(flag, track.nis[row])}", StepWarning, stacklevel=4
        )
    return belief.replace(warned=Flag(int(belief.warned) | new))


def _message(flag: Flag, nis: float) -> str:
    if flag is Flag.OUTLIER:
        return f"the measurement is an outlier, {math.sqrt(nis):.0f}σ from its prediction"
    return f"{MEANINGS[flag]}. The covariance means nothing, and `flags` marks each such step"
