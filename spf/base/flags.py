"""The reasons to doubt a step."""

from enum import IntFlag


class Flag(IntFlag):
    """A set of reasons to doubt a step. Result files store these numbers, so none may change."""

    OUTLIER = 1
    COLLAPSED = 2
    FALLBACK = 4
    ROUNDING = 8
    BREAKDOWN = 16
    SUPPORT = 32
    PREDICTION = 64
    SPARSE = 128
    SHAPE = 256
    LATTICE = 512
    WARNING = 1024
    BUDGET = 2048
    SMOOTHING = 4096
    DIVERGED = 8192
    REJECTED = 16384

    def when(self, condition: object) -> "Flag":
        """Return this flag if `condition` holds, and otherwise no flag."""
        return self if condition else NO_FLAG

    @property
    def word(self) -> str:
        """The names of the flags that are set, in lower case and separated by spaces."""
        return " ".join(str(flag.name).lower() for flag in self)


NO_FLAG = Flag(0)
MEANINGS = {
    Flag.OUTLIER: "the measurement is an outlier, over 30σ from its prediction",
    Flag.COLLAPSED: "the particles collapsed onto one, or onto the copies of a few",
    Flag.FALLBACK: "the filter fell back on a safe method",
    Flag.ROUNDING: "the update shrank the spread by more than floating point can follow",
    Flag.BREAKDOWN: "the proposal broke down, so the particles came from the prediction",
    Flag.SUPPORT: "most draws fell outside the prior's bounds",
    Flag.PREDICTION: "the prediction gave up its Taylor map, or smoothed over a count",
    Flag.SPARSE: "too few particles or scouts cover the posterior",
    Flag.SHAPE: "a Gaussian stood in for a belief of another shape",
    Flag.LATTICE: "the lattice is too coarse for the noise, or the data led to its rim",
    Flag.WARNING: "the model or the filter gave a warning",
    Flag.BUDGET: "the budget was spent, so what was left of the model's bends counted as noise",
    Flag.SMOOTHING: "the smoother did not settle, or its particles had no close ancestors",
    Flag.DIVERGED: "the recent measurements keep missing their predictions, so the track is lost",
    Flag.REJECTED: "the gate set a measurement aside",
}
