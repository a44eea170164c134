"""What a search is told of the function that it climbs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from spf.base.arrays import Array
from spf.fitting.search import Height


class Objective(NamedTuple):
    """A log density of the parameters, its noise, and whether there is a model at all."""

    height: Height
    noise: Callable[[Array], float]
    builds: Callable[[Array], bool]


@dataclass
class Restriction:
    """An objective of the `free` parameters, within their `bounds`. The others keep their `values`.

    `best` holds the highest values that it was asked about, and `highest` their height.
    """

    objective: Objective
    values: Array
    free: Array
    bounds: Array

    def __post_init__(self) -> None:
        self.best, self.highest = self.values, -math.inf
        self._has_failed = False

    def whole(self, own: Array) -> Array:
        values = self.values.copy()
        values[self.free] = own
        return values

    def __call__(self, own: Array) -> float:
        if not self._is_within(own):
            return -math.inf
        if (height := self.objective.height(values := self.whole(own))) > self.highest:
            self.best, self.highest = values, height
        if height == -math.inf and not self._has_failed:
            self._has_failed = self.objective.builds(values)
        return height

    def works(self, own: Array) -> bool:
        """Building the model is the test, until a run has failed on one that could be built."""
        if self._has_failed:
            return self(own) > -math.inf
        return self._is_within(own) and self.objective.builds(self.whole(own))

    def _is_within(self, own: Array) -> bool:
        return bool(((self.bounds[:, 0] <= own) & (own <= self.bounds[:, 1])).all())
