"""Whether a recording bears the model out, as each filter tells it."""

from functools import cached_property

from scipy import special

from pipeline.metrics.criterion import MARGIN, WHOLE
from pipeline.metrics.scored import ScoredStudy
from pipeline.store.schema import Cell

FITTING = (0.1, 2.0)  # ANIS
MOST_SURPRISES = 0.25  # where the noise has tails of its own, and ANIS says little
FEWEST_STEPS = 8  # to count surprises in


class Fit:
    def __init__(self, study: ScoredStudy, anis: dict[Cell, float]) -> None:
        self.study, self.anis = study, anis

    @cached_property
    def checked(self) -> dict[Cell, bool]:
        """Whether the innovations are as predicted, for the cells that give nearly all of them."""
        if not self.study.recorded:
            return {}
        measured = int(
            self.study.results["observation"].isel(run=0).notnull().any("measurement").sum()
        )
        found = {}
        for cell in self.study.cells:
            steps = self.study.steps[["measured", "surprising"]].sel(cell._asdict())
            if not (count := int(steps["measured"].count())) > WHOLE * measured:
                continue
            if self.study.results.attrs.get("gaussian_noise", 1):
                freedom = count**2 / float((1 / steps["measured"]).sum())
                low, high = special.chdtri(freedom, [1 - 1e-3, 1e-3]) / freedom
                found[cell] = min(low, FITTING[0]) <= self.anis[cell] <= max(high, FITTING[1])
            else:
                found[cell] = count < FEWEST_STEPS or steps["surprising"].mean() <= MOST_SURPRISES
        return found

    @property
    def fits_none(self) -> bool:
        return bool(self.checked) and not any(self.checked.values())

    def misfits(self, cell: Cell) -> bool:
        """Keeping its innovations to itself does not clear a filter."""
        return not self.checked.get(cell, not self.fits_none)

    def overclaims(self, cell: Cell) -> bool:
        """Whether its likelihood is above the peak of the noise's density, as none can be."""
        if "log_likelihood_peak" not in self.study.results:
            return False
        claimed = self.study.steps["log_likelihood"].sel(cell._asdict())
        excess = (claimed - self.study.results["log_likelihood_peak"]).dropna("step")
        return bool(excess.size and excess.mean() > MARGIN)
