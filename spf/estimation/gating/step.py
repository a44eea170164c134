"""One step of a run as a gate keeps it, so that it can be filtered again."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from spf.estimation.belief import Belief
from spf.models.measurement import Measurement
from spf.models.transition import Transition

# One step of the filter: from the last belief, the new time, the move and the measurement.
Advance = Callable[[Belief, float, Transition | None, Measurement | None], Belief]


class GatedStep(NamedTuple):
    """A step's move and measurement, and what the gate made of them.

    Components are numbered as in an observation. The measurement's equation holds `components`, of
    which some are `gated`. Some of those `failed` the test, and of those some were `rejected`.
    """

    time: float
    transition: Transition | None
    measurement: Measurement | None
    components: tuple[int, ...]
    gated: tuple[int, ...]
    failed: tuple[int, ...] = ()
    rejected: tuple[int, ...] = ()
    before: Belief | None = None  # kept only for a step with gated components
    nis: float = 0.0  # of the accepted components

    @property
    def is_forced(self) -> bool:
        """Whether a component was accepted although it failed."""
        return self.failed != self.rejected

    @property
    def accepted_rows(self) -> list[int]:
        """The rows of the measurement that were not rejected."""
        return [row for row, i in enumerate(self.components) if i not in self.rejected]

    @property
    def accepted(self) -> tuple[int, ...]:
        return tuple(self.components[row] for row in self.accepted_rows)

    def measured(self, components: Collection[int]) -> tuple[int, ...]:
        """Those of the `components` that this step measured, and gated."""
        return tuple(i for i in self.gated if i in components)

    def rejecting(self, components: Collection[int]) -> "GatedStep":
        """The step with these components rejected, and no others."""
        measured = self.measured(components)
        return self._replace(failed=measured, rejected=measured)

    def run(self, before: Belief, advance: Advance) -> tuple["GatedStep", Belief]:
        """Filter the accepted components. Returns the step with their NIS, and the new belief."""
        rows, measurement = self.accepted_rows, self.measurement
        if measurement is not None and self.rejected:
            measurement = measurement.keeping(rows)
        after = advance(before, self.time, self.transition, measurement)
        step = self._replace(before=before if self.gated else None, nis=after.nis if rows else 0.0)
        return step, after.replace(rejected=self.rejected)

    def frozen(self) -> "GatedStep":
        """A copy that still holds when the variables that the user's code reads have changed."""
        move, measurement = self.transition, self.measurement
        return self._replace(
            transition=move if move is None or move.is_recorded else move.frozen(),
            measurement=measurement and measurement.frozen(),
        )
