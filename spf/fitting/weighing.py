"""The likelihood alone, from a filter that only weighs its particles."""

from itertools import pairwise
from typing import Any

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import Breakdown
from spf.estimation.belief import Belief
from spf.estimation.errors import FilterError
from spf.filters.base import Filter, Generator
from spf.filters.bootstrap import BPF, RPF, SQMC
from spf.models.model import Model

ONLY_WEIGH = BPF, RPF, SQMC


def log_likelihoods(
    filter: Filter, model: Model, observations: Any, times: Any, rng: Generator
) -> Array:
    """Those of the `run` of a filter that only weighs, without the estimates and diagnostics.

    These are a third of its time at the few particles that fitting needs. A gate needs them.
    """
    if model.sensor.gate is not None:
        return filter.run(model, observations, times, rng).log_likelihood
    observations, times = model.checked_data(observations, times)
    belief, logs = filter.start(model, rng), np.zeros(len(times))
    for row, (before, time) in enumerate(pairwise([model.start, *times.tolist()])):
        try:
            if transition := model.transition(before, time, belief.density.mean):
                belief = filter.predict(belief, transition, rng)
            cloud = belief.density
            if measurement := model.measurement(observations[row], time):
                cloud = cloud.reweighted(measurement.log_likelihood(cloud.points))
                logs[row] = cloud.log_evidence
        except Breakdown as error:
            raise FilterError(f"step {row + 1}: {error}", row + 1) from error
        belief = Belief(time, cloud.wrapped(model.angles))
    return logs
