"""What a filter may need of a model. Each need is checked here, before a run."""

from collections.abc import Callable
from typing import NamedTuple

from spf.model import Model

MOST_GRID_STATES = 4
MOST_NOISY_GRID_STATES = 2


class Need(NamedTuple):
    """`what` completes "The filter needs ...", and `is_met` tells that of a model."""

    what: str
    is_met: Callable[[Model], bool]


PROCESS_NOISE = Need("process noise", lambda model: model.has_process_noise)
ADDITIVE_PROCESS_NOISE = Need(
    "any process noise to be additive",
    lambda model: model.dynamics is None or model.dynamics.additive or not model.has_process_noise,
)
TRANSITION_DENSITY = Need(
    "additive process noise of full rank",
    lambda model: model.dynamics is not None and model.dynamics.may_have_density,
)
FEW_STATES = Need(
    f"at most {MOST_NOISY_GRID_STATES} states, or {MOST_GRID_STATES} without process noise",
    lambda model: (
        model.size <= (MOST_NOISY_GRID_STATES if model.has_process_noise else MOST_GRID_STATES)
    ),
)
