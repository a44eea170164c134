"""Whether recorded measurements agree with what each filter predicts of them. It needs no truth."""

import xarray as xr
from scipy import special

from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.verdict.criterion import MARGIN, MIN_STEP_SHARE
from pipeline.store.schema import Cell

TOLERATED_ANIS = 0.1, 2.0
MAX_LARGE_NIS_SHARE = 0.25
MIN_STEPS = 8  # with fewer, that share says nothing


class ModelCheck:
    """The test of each cell's innovations (Bar-Shalom, Li and Kirubarajan, 2001).

    With Gaussian noise, the ANIS of K steps with mₖ components each is about χ²(ν) / ν, where the
    degrees of freedom that match its variance are (Satterthwaite, 1946):

        ν = K² / Σ (1 / mₖ)

    A cell passes if its ANIS is in the central 99.8 % of that distribution or, as no real model is
    exact, between 0.1 and 2. With any other noise the ANIS says little. A cell then passes if at
    most a quarter of its steps have a NIS beyond the χ² quantile 0.99.

    `passes` holds the outcome for each cell that reports a NIS at over 90 % of the measured steps.
    It is empty unless the data are recorded.
    """

    def __init__(self, study: ScoredStudy, anis: dict[Cell, float]) -> None:
        self.study = study
        self.passes: dict[Cell, bool] = {}
        if not study.is_recorded:
            return
        observations = study.after_burn_in(study.results["observation"].isel(run=0))
        if "has_innovation" in study.results and study.results["has_innovation"].any():
            observations = observations.where(study.results["has_innovation"] == 1)
        measured = int(observations.notnull().any("measurement").sum())
        for cell in study.cells:
            steps = study.after_burn_in(
                study.per_step[["nis_dof", "has_large_nis"]].sel(cell._asdict())
            )
            if steps["nis_dof"].count() > MIN_STEP_SHARE * measured:
                self.passes[cell] = self._test(steps, anis[cell])

    def _test(self, steps: xr.Dataset, anis: float) -> bool:
        count = int(steps["nis_dof"].count())
        if not self.study.results.attrs.get("gaussian_noise", 1):
            return count < MIN_STEPS or bool(steps["has_large_nis"].mean() <= MAX_LARGE_NIS_SHARE)
        dof = count**2 / float((1 / steps["nis_dof"]).sum())
        low, high = special.chdtri(dof, [1 - 1e-3, 1e-3]) / dof
        return min(low, TOLERATED_ANIS[0]) <= anis <= max(high, TOLERATED_ANIS[1])

    @property
    def rejects_all(self) -> bool:
        """Whether some cells were tested, and none passed."""
        return bool(self.passes) and not any(self.passes.values())

    def rejects(self, cell: Cell) -> bool:
        """Whether the cell failed. One that reports no NIS fails if all those that do failed."""
        return not self.passes[cell] if cell in self.passes else self.rejects_all

    def has_impossible_likelihood(self, cell: Cell) -> bool:
        """Whether the cell's log-likelihood is above its upper bound, by over the margin per step.

        The likelihood ∫ p(y | x) p(x) dx cannot exceed the peak of the sensor noise's density.
        """
        if "log_likelihood_peak" not in self.study.results:
            return False
        reported = self.study.per_step["log_likelihood"].sel(cell._asdict())
        excess = reported - self.study.results["log_likelihood_peak"]
        excess = self.study.after_burn_in(excess).dropna("step")
        return bool(excess.size and excess.mean() > MARGIN)
