"""What SPF-X hands from one step to the next."""

from collections.abc import Sequence
from typing import NamedTuple

from spf.distributions.cloud import Cloud
from spf.distributions.gaussian import Gaussian
from spf.distributions.protocols import Density
from spf.estimation.belief import Belief
from spf.filters.spfx.step import Posterior
from spf.filters.spfx.window import Window
from spf.geometry.space import FLAT, Space


class State(NamedTuple):
    """A belief's `memory`. It is valid only while the belief's density is still this `cloud`."""

    cloud: Density
    posterior: Posterior
    prior: Gaussian
    space: Space
    window: Window | None = None  # whose posterior this is, while the state has not moved
    memory: float = 0.0  # the earlier steps whose errors still add to the next one's
    divergence: float = 0.0  # the sum of the test of divergence, since the last fresh start
    by_mode: Sequence[Posterior] = ()  # the posterior given each mode, if the density is their sum


def state_of(belief: Belief) -> State:
    """What the last step handed on, or a fresh start if the caller has replaced the density."""
    state, density = belief.memory, belief.density
    if isinstance(state, State) and state.cloud is density:
        return state
    posterior = (
        density if isinstance(density, Cloud | Gaussian) else Gaussian(density.mean, density.cov)
    )
    if isinstance(state, State):
        return State(density, posterior, state.prior, state.space)
    return State(density, posterior, posterior.gaussian, FLAT)
