"""The unit of work that the scheduler hands to an executor."""

from dataclasses import dataclass, field

import numpy as np

from pipeline.store.schema import Cell, Status, encoded
from pipeline.store.shard import Arrays, Shard


@dataclass(frozen=True)
class Task:
    """Some cells on consecutive runs. The task with neither computes the Cramér-Rao bound.

    Attributes:
        exact: Whether the exact posteriors of these runs are still to be stored.
        is_last_try: Whether the scheduler will give the task up if it crashes again.
    """

    runs: range = range(0)
    cells: tuple[Cell, ...] = ()
    exact: bool = False
    is_last_try: bool = field(default=False, compare=False)

    @classmethod
    def for_bound(cls) -> "Task":
        return cls()

    def __str__(self) -> str:
        return f"{self.cells[0]}, run {self.runs[0]}" if self.cells else "the bound"

    def given_up(self, status: Status, reason: str) -> Shard:
        """The shard that records why one run of one cell, or the bound, gave no result."""
        if not self.cells:
            return Shard(self.runs, (), no_bound(status, reason))
        arrays = {"status": np.array([[status]], "i1"), "reason": encoded([[reason]])}
        return Shard(self.runs, self.cells, arrays)


def no_bound(status: Status, reason: str) -> Arrays:
    """The variables that record why there is no Cramér-Rao bound."""
    return {"bound_status": np.array(status, "i1"), "bound_reason": encoded(reason)}
