"""A record of every evaluation of the likelihood, from which a stopped computation is replayed."""

import math
from array import array
from collections.abc import Callable

import numpy as np

from spf.base.arrays import Array
from spf.base.errors import InputError

SPOT_CHECKS = 8  # spread evenly over the stored runs
TOLERANCE = 1e-10  # another processor may change the last digits


class ReplayMismatch(InputError):
    """A replay does not repeat what is stored."""


class Journal:
    """A row for each run of the filter: the `size` parameters, and then the log-likelihood.

    Run k draws its random numbers from (`seed`, k) alone. So a computation that is answered from
    stored rows reaches the state in which it was stopped, without running the filter again.
    """

    def __init__(self, size: int, *seed: int) -> None:
        self.seed, self.runs = seed, 0
        self._width, self._numbers = size + 1, array("d")
        self._spot_checks: set[int] = set()

    @property
    def rows(self) -> Array:
        return np.array(self._numbers).reshape(-1, self._width)

    @property
    def is_replaying(self) -> bool:
        return self.runs * self._width < len(self._numbers)

    def replay(self, rows: Array) -> None:
        """Answers from these rows. A few are computed again, among them each column's extremes."""
        self._numbers = array("d", rows.tobytes())
        if len(rows):
            spaced = np.linspace(0, len(rows) - 1, SPOT_CHECKS).astype(int)
            self._spot_checks = {*spaced, *rows.argmin(axis=0), *rows.argmax(axis=0)}

    def evaluate(self, run: Callable[[Array, np.random.Generator], float], values: Array) -> float:
        """The log-likelihood at `values`, as it is stored or else as `run` gives it."""
        rng = np.random.default_rng([*self.seed, self.runs])
        if not self.is_replaying:
            result = run(values, rng)
            self._numbers.extend([*values, result])
        else:
            *stored, result = self._numbers[self.runs * self._width : (self.runs + 1) * self._width]
            if not np.allclose(stored, values, rtol=1e-6, atol=1e-9, equal_nan=True):
                raise ReplayMismatch("the model has changed, or this processor rounds differently")
            if self.runs in self._spot_checks:
                again = run(np.array(stored), rng)
                if not math.isclose(again, result, rel_tol=TOLERANCE, abs_tol=TOLERANCE):
                    raise ReplayMismatch(
                        "the model, or a file that it reads, has changed: a log-likelihood that "
                        f"was {result:.12g} is {again:.12g}"
                    )
        self.runs += 1
        return result
