"""The error that ends a run, and keeps its results so far."""

from spf.estimation.track import Track


class FilterError(RuntimeError):
    """A filter cannot go on. `step` counts from 1, and `track` holds the steps before it."""

    def __init__(self, message: str, step: int = 0, track: Track | None = None) -> None:
        super().__init__(message)
        self.step = step
        self.track = track
