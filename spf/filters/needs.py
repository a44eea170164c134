"""What a filter may need of a model. Each need is checked here, before a run."""

from collections.abc import Callable
from typing import NamedTuple

from spf.models.dynamics import Simulator
from spf.models.model import Model
from spf.models.sensor import Sensor
from spf.models.switching import Switching

MAX_GRID_STATES = 4
MAX_NOISY_GRID_STATES = 2


class Need(NamedTuple):
    """A condition on a model. `what` completes the sentence "The filter needs ..."."""

    what: str
    is_met: Callable[[Model], bool]
    functions: tuple[str, ...] = ()  # the model's functions that must have Taylor maps

    def complaint(self, model: Model) -> str:
        """Why the model does not meet the need, or "" if it does, as far as is known so far."""
        for name, facts in model.tracer.checked.items():
            if facts.no_taylor_map and name.rpartition(".")[2] in self.functions:
                return f"needs {self.what}, but {facts.no_taylor_map}"
        return "" if self.is_met(model) else f"needs {self.what}"


def _is_sensor(model: Model) -> bool:
    return all(isinstance(sensor, Sensor) for sensor in model.sensors.values())


def _has_equations(model: Model) -> bool:
    modes = model.dynamics.modes.values() if isinstance(model.dynamics, Switching) else ()
    return not any(isinstance(each, Simulator) for each in (model.dynamics, *modes))


SENSOR = Need("a Sensor, not a Likelihood or Clutter", _is_sensor)
SENSOR_OR_CLUTTER = Need(
    "a Sensor, not a Likelihood",
    lambda model: all(isinstance(getattr(s, "sensor", s), Sensor) for s in model.sensors.values()),
)
ADDITIVE_SENSOR_NOISE = Need(
    "a Sensor without a scale",
    lambda model: all(getattr(each, "scale", None) is None for each in model.sensors.values()),
)
EQUATIONS = Need("dynamics with equations, not a Simulator", _has_equations)
SENSOR_MAP = Need("a Taylor map of the sensor", _is_sensor, ("measure", "fictitious"))
DYNAMICS_MAP = Need("a Taylor map of the dynamics", _has_equations, ("move", "rate"))
PROCESS_NOISE = Need("process noise", lambda model: model.has_process_noise)
ADDITIVE_PROCESS_NOISE = Need(
    "any process noise to be additive",
    lambda model: model.dynamics is None or model.dynamics.additive or not model.has_process_noise,
)
TRANSITION_DENSITY = Need(
    "additive process noise of full rank",
    lambda model: model.dynamics is not None and model.dynamics.may_have_density,
)
PRIOR_DENSITY = Need(
    "the parts of a mixed prior to spread in the same directions",
    lambda model: all(part.rank == model.prior.rank for _, part in model.prior.alternatives),
)
FEW_STATES = Need(
    f"at most {MAX_NOISY_GRID_STATES} states, or {MAX_GRID_STATES} without process noise",
    lambda model: (
        model.size <= (MAX_NOISY_GRID_STATES if model.has_process_noise else MAX_GRID_STATES)
    ),
)
