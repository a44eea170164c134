"""The loop that runs every filter over a series, and records its track."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from spf.base.timing import one_off
from spf.compiled.run import CompiledRun
from spf.estimation.belief import Belief
from spf.estimation.errors import FilterError
from spf.estimation.recording import blank_track, record
from spf.estimation.track import Track
from spf.filters.alarms import check_rows, check_step
from spf.models.model import Model
from spf.models.series import Series, inputs_keyword

if TYPE_CHECKING:
    from spf.filters.base import Filter


def run_steps(
    filter: "Filter",
    model: Model,
    series: Series,
    rng: np.random.Generator,
    watch: Callable[[Belief], None] | None,
    compiled: CompiledRun | None,
) -> Track:
    """The loop of `Filter.run`. `watch` sees only the steps that a `compiled` run leaves it."""
    _import_scipy()
    observations, times, _ = series
    own_step = filter.step if filter._has_own_step else None
    sized = model.with_measurement_size(observations.shape[-1])
    track, belief, row = blank_track(sized, times), filter.start(model, rng), 0
    while row < len(times):
        if compiled:
            first, (row, belief) = row, compiled.advance(belief, track, row, len(times), rng)
            if compiled.flags:
                belief = check_rows(belief, track, compiled.flags, first)
            if row == len(times):
                break
        try:
            observation, time = observations[row], times.item(row)
            last, given = belief, inputs_keyword(series.inputs_at(row), own_step)
            belief = filter.step(model, belief, observation, time, rng, **given)
            if own_step:  # which may not have made the checks
                measurement = model.measurement(observation, time, **given)
                belief = check_step(belief, last, measurement, row + 1)
            if not record(track, row, belief, sized.sensors.innovating(observation)):
                raise FilterError("the estimate is not finite")
            if model.angles and not hasattr(belief.density, "wrapped"):
                track.estimate[row] = model.space.normalised(track.estimate[row])
        except FilterError as error:
            where = "" if error.step else f"step {row + 1}: "
            raise FilterError(f"{where}{error}", row + 1, track.first(row)) from error
        if watch is not None:
            watch(belief)
        row += 1
    return track


@cache
@one_off()
def _import_scipy() -> None:
    """Import SciPy late, to keep `import spf` quick, and outside the time that a run is charged."""
    import scipy.linalg
    import scipy.special  # noqa: F401
