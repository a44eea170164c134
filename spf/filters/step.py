"""What surrounds a filter's own step: the charts of rotations, the gate, and the checks."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spf.base.errors import Breakdown, InputError
from spf.estimation.belief import Belief, followed_by, fresh_belief, into_chart, out_of_chart
from spf.estimation.errors import FilterError
from spf.estimation.gating.chi_square import ChiSquareTest
from spf.estimation.gating.gate import Gate
from spf.filters.alarms import check_step
from spf.models.chart_transition import ChartTransition
from spf.models.measurement import Measurement
from spf.models.model import Model
from spf.models.switching import SwitchingTransition
from spf.models.transition import Transition

if TYPE_CHECKING:
    from spf.filters.base import Filter


def checked_step(
    filter: "Filter",
    model: Model,
    belief: Belief,
    given: tuple[Any, float, Any],
    rng: np.random.Generator,
) -> Belief:
    """One step in order of time. The filter sees any rotations in a chart that follows it."""
    (observation, time, inputs), step, centre = given, belief.step + 1, None
    if model.rotations:
        belief, centre = into_chart(belief)
    try:
        transition = model.transition(belief.time, time, belief.density.mean, inputs, centre)
        if isinstance(transition, ChartTransition | SwitchingTransition):
            centre = transition.target
        measurement = model.measurement(observation, time, inputs, centre)
        if step == 1:  # tracing has shown more of the model, and `start` may be a subclass's
            filter._check(model)
        if model.sensors.gates:
            gate = belief.gate or Gate(ChiSquareTest(model.sensors.gates))
            is_read = ~np.isnan(model.sensors.innovating(model.checked_observation(observation)))
            gated = gate.new_step(float(time), transition, measurement, is_read)
            after = gate.step(belief, gated, partial(_own_step, filter, model, rng))
        else:
            after = _own_step(filter, model, rng, belief, float(time), transition, measurement)
        after = check_step(after, belief, measurement, step)
        return after if centre is None else out_of_chart(after, model.space, centre)
    except (Breakdown, np.linalg.LinAlgError) as error:
        raise FilterError(f"step {step}: {error}", step) from error


def _own_step(
    filter: "Filter",
    model: Model,
    rng: np.random.Generator,
    last: Belief,
    time: float,
    transition: Transition | None,
    measurement: Measurement | None,
) -> Belief:
    """One step of the filter itself, which a gate may repeat with fewer components."""
    first, *others = [None] if measurement is None else measurement.parts
    fresh = fresh_belief(last, time, first is not None)
    belief = filter.predict_and_update(fresh, transition, first, rng)
    if not isinstance(belief, Belief):
        raise wrong_return(belief, "predict_and_update")
    lacks_psi = first is not None and belief.weights_psi is None
    if lacks_psi and getattr(belief.density, "log_weights", 0) is None:
        belief = belief.replace(weights_psi=math.nan)  # it had no weights, or resampled them
    if model.angles and (centred := model.space.centred(belief.density)) is not belief.density:
        belief = belief.replace(density=centred)
    for part in others:
        belief = followed_by(belief, _own_step(filter, model, rng, belief, time, None, part))
    return belief


def wrong_return(returned: object, method: str) -> InputError:
    return InputError(f"`{method}` must return belief.replace(density=...), not {returned!r}")
