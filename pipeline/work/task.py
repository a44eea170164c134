"""A piece of a study's work."""

from dataclasses import dataclass, field

import numpy as np

from pipeline.store.schema import Cell, Status, encoded
from pipeline.store.shard import Arrays, Shard


@dataclass(frozen=True)
class Task:
    """Some cells on consecutive runs. With none of either, it is the study's bound."""

    runs: range = range(0)
    cells: tuple[Cell, ...] = ()
    exact: bool = False  # whether these runs' exact posteriors are still to be stored
    is_last_try: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return f"{self.cells[0]}, run {self.runs[0]}" if self.cells else "the bound"

    def given_up(self, status: Status, reason: str) -> Shard:
        """The record of a task of one cell and one run, or of the bound, that gave no result."""
        if not self.cells:
            return Shard(self.runs, (), no_bound(status, reason))
        arrays = {"status": np.array([[status]], "i1"), "reason": encoded([[reason]])}
        return Shard(self.runs, self.cells, arrays)


def no_bound(status: Status, reason: str) -> Arrays:
    return {"bound_status": np.array(status, "i1"), "bound_reason": encoded(reason)}
