"""Dynamics that switch among several modes, by a Markov chain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from spf.base.arrays import Array, as_floats
from spf.base.errors import ModelError, NotApplicable
from spf.base.labels import by_name, labels_of
from spf.distributions.finite_mixture import WEIGHT_TOLERANCE
from spf.geometry.space import Space
from spf.models.chart_transition import ChartTransition
from spf.models.dynamics import Continuous, Discrete, Simulator
from spf.models.transition import Transition
from spf.numerics.linalg import inverse_and_log_det

MAX_MODES = 64


@dataclass(frozen=True, eq=False)
class Switching:
    """Dynamics with several modes, such as a target's manoeuvres: a jump Markov system.

    At each move the mode r changes first, and then its own dynamics move the state:

        P(r′ = j | r = i) = chain[i][j]        x′ ~ p(x′ | x, r′)

    The chain takes one step between any two distinct times, however far apart they are.

    - `modes`: a dict of a `Discrete`, a `Continuous` or a `Simulator` for each mode, by its name.
      They all move the same states.
    - `chain`: the chance of going from each mode, a row, to each mode, a column.
    - `start`: each mode's probability at the model's start. By default it is the chain's stationary
      law.
    """

    modes: Mapping[str, Discrete | Continuous | Simulator]
    chain: Any
    start: Any = None

    additive: ClassVar[bool] = False
    has_noise: ClassVar[bool] = True
    may_have_density: ClassVar[bool] = False

    def __post_init__(self) -> None:
        is_dict = isinstance(self.modes, Mapping) and all(isinstance(k, str) for k in self.modes)
        kinds = Discrete | Continuous | Simulator
        if not (is_dict and self.modes and all(isinstance(m, kinds) for m in self.modes.values())):
            raise ModelError(
                "Switching needs a dict of dynamics by name, as in "
                '{"straight": spf.Discrete(...), "left": spf.Discrete(...)}'
            )
        if len(names := list(self.modes)) > MAX_MODES:
            raise ModelError(f"there may be up to {MAX_MODES} modes, not {len(names):,}")
        chain = _checked_chain(self.chain, names)
        start = _stationary(chain) if self.start is None else _chances(self.start, names, "`start`")
        vars(self).update(modes=dict(self.modes), chain=chain, start=start)

    def _check_signatures(self, inputs: bool | None) -> None:
        for dynamics in self.modes.values():
            dynamics._check_signatures(inputs)


@dataclass(frozen=True)
class SwitchingTransition(Transition):
    """The transition of a `Switching`: the `chain`, and then one of the modes' `moves`."""

    chain: Array
    moves: Sequence[Transition]
    has_equations = False
    is_simulated = True

    def __post_init__(self) -> None:
        vars(self)["space"] = self.moves[0].space

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        raise NotApplicable("the filter must carry a mode, as the dynamics are Switching")

    def drawn_from(self, modes: Array, rng: np.random.Generator) -> "TransitionInModes":
        """The move of particles that are in these `modes` (N,), each of which draws its next."""
        edges = self.chain.cumsum(axis=1)
        levels = rng.random(len(modes)) * edges[modes, -1]
        after = (edges[modes, :-1] <= levels[:, None]).sum(axis=1)
        return TransitionInModes(self.moves, after, self.space)

    def into(self, target: Array | None) -> "SwitchingTransition":
        """The transition with every mode leading into the one chart about this `target`."""
        moves = [move.into(target) for move in self.moves if isinstance(move, ChartTransition)]
        return replace(self, moves=moves)

    @property
    def target(self) -> Array | None:
        return getattr(self.moves[0], "target", None)


@dataclass(frozen=True)
class TransitionInModes(Transition):
    """The move of N particles, each by the dynamics of its own item of `modes`."""

    moves: Sequence[Transition]
    modes: Array
    space: Space
    has_equations = False
    is_simulated = True

    def sample(self, points: Array, rng: np.random.Generator) -> Array:
        moved = np.empty_like(points)
        for mode, move in enumerate(self.moves):
            if (own := np.flatnonzero(self.modes == mode)).size:
                moved[:, own] = move.sample(points.take(own, axis=1), rng)
        return moved


def _checked_chain(given: Any, names: Sequence[str]) -> Array:
    """From rows in the modes' order, or from a dict or a frame that names them."""
    if hasattr(given, "iloc"):
        given = dict(given.iterrows()) if labels_of(given.T) else by_name(given, names, "`chain`")
    if isinstance(given, Mapping):
        if given.keys() != set(names):
            raise ModelError(f"`chain` has the rows {list(given)}, but the modes are {list(names)}")
        given = [given[name] for name in names]
    rows = given.to_numpy() if hasattr(given, "iloc") else given
    if not hasattr(rows, "__len__") or len(rows) != len(names):
        raise ModelError(f"`chain` must have a row for each of {list(names)}")
    pairs = zip(names, rows, strict=True)
    return np.array([_chances(row, names, f"the row of `chain` from {n!r}") for n, row in pairs])


def _chances(given: Any, names: Sequence[str], what: str) -> Array:
    chances = as_floats(by_name(given, names, what), what)
    if chances.shape != (len(names),):
        raise ModelError(f"{what} must have a probability for each of {list(names)}")
    if not ((chances >= 0).all() and abs(chances.sum() - 1) <= WEIGHT_TOLERANCE):
        raise ModelError(f"{what} must be probabilities that sum to 1, not {chances}")
    return chances / chances.sum()


def _stationary(chain: Array) -> Array:
    """The law π = π P. It is unique if some mode can be reached from all, and is 0 at others."""
    reaches = (chain > 0) | np.eye(len(chain), dtype=bool)
    for _ in range(len(chain).bit_length()):
        reaches = reaches @ reaches
    if not (is_recurrent := reaches.all(axis=0)).any():
        raise ModelError("the `chain` has more than one stationary law: give `start`")
    balance = chain.T - np.eye(len(chain))
    np.fill_diagonal(balance, 0)
    np.fill_diagonal(balance, -balance.sum(axis=0))  # exact where a mode is very seldom left
    balance[-1] = 1
    law = np.where(is_recurrent, np.maximum(inverse_and_log_det(balance)[0][:, -1], 0), 0)
    return law / law.sum()
