"""The time step by step of the cells that ran in machine code.

A shard holds it for each run. results.nc holds each cell's mean, as an attribute of `seconds`, so
that no further variable differs between two runs of one study.
"""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pipeline.store.schema import Cell
from pipeline.store.shard import Arrays, Shard

NAME = "stepwise_seconds"


class StepwiseTimes:
    """Gathers the times from shards."""

    def __init__(self) -> None:
        self._totals: dict[Cell, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def taken_from(self, shard: Shard) -> Arrays:
        """Note the shard's times, and return its other arrays."""
        arrays = dict(shard.arrays)
        for cell, times in zip(shard.cells, arrays.pop(NAME, ()), strict=False):
            if np.isfinite(times).any():
                self._totals[cell] += np.nansum(times), np.isfinite(times).sum()
        return arrays

    @property
    def attributes(self) -> dict[str, str]:
        rows = [[*cell, total / count] for cell, (total, count) in self._totals.items()]
        return {NAME: json.dumps(rows)} if rows else {}

    @staticmethod
    def of(attributes: Mapping[Any, Any]) -> dict[Cell, float]:
        """The stored times. A filter without particles has the count 0."""
        return {Cell(*cell): seconds for *cell, seconds in json.loads(attributes.get(NAME, "[]"))}

    @classmethod
    def arrays(cls, attributes: Mapping[Any, Any], cells: Sequence[Cell], runs: int) -> Arrays:
        """The stored times, as a shard of these cells would hold them."""
        times = cls.of(attributes)
        return {NAME: np.array([[times.get(cell, np.nan)] * runs for cell in cells])}
