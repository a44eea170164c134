"""The checks after each step, which warn of an outlier, collapsed particles or a lost track."""

import math
import warnings

from spf.base.errors import StepWarning
from spf.base.flags import MEANINGS, Flag
from spf.estimation.belief import Belief
from spf.estimation.divergence import cumulative_sum
from spf.estimation.track import Track
from spf.models.measurement import Measurement

ALARMS = Flag.OUTLIER | Flag.COLLAPSED | Flag.DIVERGED
# Plain integers are ten times as quick.
_ALARM_BITS, _BY_BIT = int(ALARMS), [(int(flag), flag) for flag in ALARMS]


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
    if not (new := flags & _ALARM_BITS & ~int(belief.warned)):
        return belief
    belief = belief.replace(warned=Flag(int(belief.warned) | new))
    for row, found in enumerate(track.flags[first:].tolist(), first):
        for bit, flag in _BY_BIT if found & new else ():
            if bit & found & new:
                message = f"step {row + 1}: {_message(flag, track.nis[row])}"
                warnings.warn(message, StepWarning, stacklevel=4)
        if not (new := new & ~found):
            break
    return belief


def _message(flag: Flag, nis: float) -> str:
    if flag is Flag.OUTLIER:
        return f"the measurement is an outlier, {math.sqrt(nis):.0f}σ from its prediction"
    return f"{MEANINGS[flag]}. The covariance means nothing, and `flags` marks each such step"
