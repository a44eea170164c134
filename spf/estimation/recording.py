"""The filling of a track, one belief at a time."""

from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError
from spf.base.flags import NO_FLAG, Flag
from spf.estimation.belief import Belief
from spf.estimation.track import DIAGNOSTICS, Track
from spf.jit import Buffer, Variable, kernel, span, when
from spf.jit.elementary import is_finite
from spf.models.innovation import Innovation
from spf.models.model import Model

# A new track's columns hold these, so a step that has one need not write it.
_BLANKS = {name: each.blank for name, each in DIAGNOSTICS.items()} | {"flags": NO_FLAG}
_BLANK_ROW = {name: np.array([each.blank]) for name, each in DIAGNOSTICS.items()}


def blank_track(model: Model, times: Array) -> Track:
    """A track with a row for each time, still to be filled."""
    steps, size = len(times), model.size
    estimate, covariance = np.empty((steps, size)), np.empty((steps, size, size))
    columns: dict[str, Any] = {name: blank.repeat(steps) for name, blank in _BLANK_ROW.items()}
    blank = _BLANK_ROW["nis"].repeat(steps * model.sensors.size).reshape(steps, model.sensors.size)
    columns |= {"innovation": blank, "innovation_std": blank.copy()}
    columns |= {"rejected": np.zeros(blank.shape, bool)}
    columns |= {"measurements": model.sensors.names, "sensors": model.sensors.owners}
    columns |= {"modes": np.empty((steps, len(model.modes))), "mode_names": model.modes}
    track = object.__new__(Track)  # several times as fast as a frozen __init__
    vars(track).update(columns, names=model.names, times=times, space=model.space)
    vars(track).update(estimate=estimate, covariance=covariance)
    return track


def record(track: Track, row: int, belief: Belief, observation: Array) -> bool:
    """Write the belief into one row of the track, and tell whether its moments are finite."""
    mean, cov, size = belief.density.mean, belief.density.cov, len(track.names)
    if getattr(mean, "shape", None) != (size,) and np.shape(mean) != (size,):
        raise InputError(
            f"the estimate has shape {np.shape(mean)} for {size} states: "
            "a Cloud's points have a column a particle"
        )
    if getattr(cov, "shape", None) != (size, size):
        cov = np.broadcast_to(cov, (size, size))
    for name, blank in _BLANKS.items():
        if (value := getattr(belief, name)) is not blank:
            getattr(track, name)[row] = value
    if track.mode_names:
        track.modes[row] = belief.modes
    if isinstance(nis := belief.nis, Innovation):
        _set_innovation(
            track.innovation, track.innovation_std, row, observation, nis.mean, nis.variances
        )
    if belief.gate is not None:
        revised = belief.gate.revised
        for index, each in enumerate([*revised, belief], row - len(revised)):
            track.rejected[index] = False
            track.rejected[index, list(each.rejected)] = True
            track.flags[index] |= Flag.REJECTED.when(each.rejected)
    return _set_moments(track.estimate, track.covariance, row, mean, cov)


def emit_set_moments(means: Buffer, covs: Buffer, row: Any, mean: Buffer, cov: Buffer) -> Any:
    """Copy the moments into one row, and tell whether they are finite."""
    total = Variable(0.0)
    with when((row >= 0) & (row < means.shape[0])):
        for items, given in (means[row], mean), (covs[row].flat, cov.flat):
            for i in span(given.shape[0]):
                items[i] = given[i]
                total += given[i]
    return is_finite(total)


_set_moments = kernel("steps n", "steps n n", int, "n", "n n")(emit_set_moments)


@kernel("steps m", "steps m", int, "m", "k", "k")
def _set_innovation(
    means: Buffer, stds: Buffer, row: Any, observation: Buffer, mean: Buffer, variances: Buffer
) -> Any:
    """Copy an innovation into one row, if it has all the components or just those observed."""
    (size,), (given,), present, k = observation.shape, mean.shape, Variable(0), Variable(0)
    for i in span(size):
        present += observation[i] == observation[i]  # false for NaN
    with when((row >= 0) & (row < means.shape[0]) & ((given == size) | (given == present))):
        for i in span(size):
            with when((given == size) | (observation[i] == observation[i])):
                means[row, i], stds[row, i] = mean[k], variances[k].sqrt()
                k += 1
    return k
