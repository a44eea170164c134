"""The function to be maximised."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from spf.base.arrays import Array

LogDensity = Callable[[Array], float]


class Objective(NamedTuple):
    """Three functions of the parameters' values.

    `noise` is the standard deviation of `log_density` between evaluations. `can_build` tells
    whether there is a model at all, which is far cheaper than evaluating its density.
    """

    log_density: LogDensity
    noise: Callable[[Array], float]
    can_build: Callable[[Array], bool]


class Evaluation(NamedTuple):
    log_density: float
    values: Array


@dataclass
class RestrictedObjective:
    """An objective of the `free` parameters, within their `bounds`. The others keep their `values`.

    `best` is the highest evaluation so far, with the values of all the parameters.
    """

    objective: Objective
    values: Array
    free: Array
    bounds: Array

    def __post_init__(self) -> None:
        self.best = Evaluation(-math.inf, self.values)
        self._filter_has_failed = False

    def __call__(self, free_values: Array) -> float:
        if not is_within(free_values, self.bounds):
            return -math.inf
        values = self.all_values(free_values)
        log_density = self.objective.log_density(values)
        if log_density > self.best.log_density:
            self.best = Evaluation(log_density, values)
        if log_density == -math.inf and not self._filter_has_failed:
            self._filter_has_failed = self.objective.can_build(values)
        return log_density

    def all_values(self, free_values: Array) -> Array:
        values = self.values.copy()
        values[self.free] = free_values
        return values

    def is_feasible(self, free_values: Array) -> bool:
        """Building the model is the test, until the filter has failed on one that was built."""
        if self._filter_has_failed:
            return self(free_values) > -math.inf
        values = self.all_values(free_values)
        return is_within(free_values, self.bounds) and self.objective.can_build(values)


def is_within(values: Array, bounds: Array) -> bool:
    return bool(((bounds[:, 0] <= values) & (values <= bounds[:, 1])).all())
