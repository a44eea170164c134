"""Measurements with intervals, and the verdict that follows from each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pipeline.config.presentation import labels_of
from pipeline.metrics.intervals import Interval, proportion, ratio_of_sums
from pipeline.metrics.scores import WHOLE_STATE, LostRule, Scores, mean
from pipeline.metrics.tally import batched
from pipeline.report.numbers import with_interval

VERDICTS = DOES_NOT_HOLD, CANNOT_TELL, HOLDS = "does not hold", "cannot tell", "holds"


class NotRun(Exception):
    """The study lacks a filter, a particle count or a variable that a claim is about."""


@dataclass(frozen=True)
class Finding:
    """A measured quantity, and the range in which a claim needs it to lie."""

    what: str
    found: Interval
    least: float = -np.inf
    most: float = np.inf

    def above(self, least: float) -> "Finding":
        return replace(self, least=least)

    def below(self, most: float) -> "Finding":
        return replace(self, most=most)

    def within(self, least: float, most: float) -> "Finding":
        return replace(self, least=least, most=most)

    @property
    def verdict(self) -> str:
        """Decided only if the whole interval lies inside the range, or outside it."""
        value, low, high = self.found
        if np.isinf(value):
            low = high = value
        if self.least <= low and high <= self.most:
            return HOLDS
        return DOES_NOT_HOLD if high < self.least or low > self.most else CANNOT_TELL

    def __str__(self) -> str:
        need = f"{self.least:.3g} to {self.most:.3g}"
        if np.isinf(self.least) or np.isinf(self.most):
            need = f"< {self.most:.3g}" if np.isinf(self.least) else f"> {self.least:.3g}"
        return f"{self.what}: {with_interval(self.found)}, needs {need}"


def verdict_on(findings: Iterable[Finding]) -> str:
    """A claim is as sound as its weakest part."""
    return min((finding.verdict for finding in findings), key=VERDICTS.index)


def weakest(findings: Iterable[Finding]) -> Finding:
    """Of findings with a like meaning, the one that speaks least for the claim."""

    def support(finding: Finding) -> tuple[int, float]:
        value = finding.found.value
        return VERDICTS.index(finding.verdict), min(value - finding.least, finding.most - value)

    findings = list(findings)
    worst = min(findings, key=support)
    return replace(worst, what=f"{worst.what} (weakest of {len(findings)})")


def label(name: str) -> str:
    plain = name.removesuffix("_paper").removesuffix("_gpf")
    return labels_of({plain: {}})[plain]


def paired_ratio(above: xr.DataArray, below: xr.DataArray | float = 1.0) -> Interval:
    """The ratio of two scores' means, over the runs in which both count."""
    return ratio_of_sums(*batched(above, below))


def percent(events: xr.DataArray, among: xr.DataArray) -> Interval:
    return Interval(*100 * np.array(proportion(int((events & among).sum()), int(among.sum()))))


@dataclass
class Evidence:
    """One of the paper's studies at one particle count. These are small enough to load whole."""

    results: xr.Dataset
    particles: int
    rule: LostRule

    def __post_init__(self) -> None:
        self._scores: dict[str, Scores] = {}

    def scores(self, name: str) -> Scores:
        if name not in self.results["filter"] or self.particles not in self.results["particles"]:
            raise NotRun(f"{name} was not run with {self.particles} particles")
        if name not in self._scores:
            cell = self.results.sel(filter=name, particles=self.particles, drop=True)
            self._scores[name] = Scores(
                cell.drop_vars(
                    ["reason", "warning", "posterior_reason"], errors="ignore"
                ).compute(),
                self.rule,
            )
        return self._scores[name]

    def square(self, name: str, group: str = WHOLE_STATE) -> xr.DataArray:
        scores = self.scores(name)
        return scores.mean_square(scores.error).sel(group=group)

    def psi(self, name: str) -> xr.DataArray:
        """By run and step."""
        scores = self.scores(name)
        return scores.results["psi"].where(scores.finished)

    def rmse_ratio(self, name: str, rival: str) -> Finding:
        ratio = paired_ratio(self.square(name), self.square(rival)).root()
        return Finding(f"RMSE, {label(name)} ÷ {label(rival)}", ratio)

    def mean_psi(self, name: str) -> Finding:
        return Finding(f"Ψ of {label(name)} (%)", paired_ratio(mean(self.psi(name), "step")))

    def psi_ratio(self, name: str, rival: str) -> Finding:
        ratio = paired_ratio(mean(self.psi(name), "step"), mean(self.psi(rival), "step"))
        return Finding(f"Ψ, {label(name)} ÷ {label(rival)}", ratio)

    def arch(self, name: str) -> Finding:
        """Ψ over the middle third of the steps ÷ Ψ over the first two and last two."""
        psi = self.psi(name)
        third = psi.sizes["step"] // 3
        middle, ends = psi.isel(step=slice(third, -third)), psi.isel(step=[0, 1, -2, -1])
        ratio = paired_ratio(mean(middle, "step"), mean(ends, "step"))
        return Finding(f"Ψ of {label(name)}, middle ÷ ends", ratio)

    def anees(self, name: str, among: str = "finished") -> Finding:
        scores = self.scores(name)
        nees = mean(scores.nees, "step").where(scores.among.sel(among=among))
        without = " without lost runs" if among == "tracked" else ""
        return Finding(f"ANEES of {label(name)}{without}", paired_ratio(nees))

    def bias(self, name: str, state: str) -> Finding:
        error = self.scores(name).error.sel(state=state)
        rmse = float(mean(mean(error**2, "step"), "run")) ** 0.5
        return Finding(
            f"Bias ÷ RMSE of {label(name)} in {state}", paired_ratio(mean(error, "step"), rmse)
        )

    def overconfidence_ratio(self, name: str, rival: str) -> Finding:
        """The paper's own measure, effective ÷ estimated σ, over the runs that were not lost."""

        def overconfidence(of: str) -> xr.DataArray:
            scores = self.scores(of)
            tracked = scores.among.sel(among="tracked")
            variance = scores.mean_square(scores.results["std"]).sel(group="velocity")
            return self.square(of, "velocity").where(tracked) / mean(variance.where(tracked), "run")

        ratio = paired_ratio(overconfidence(name), overconfidence(rival)).root()
        return Finding(
            f"Effective ÷ estimated σ in velocity, {label(name)} ÷ {label(rival)}", ratio
        )

    def failed_or_lost(self, name: str) -> Finding:
        scores = self.scores(name)
        rate = percent(scores.failed | scores.lost, scores.failed | scores.finished)
        return Finding(f"Runs of {label(name)} failed or lost (%)", rate)

    def failed_or_overconfident(self, name: str) -> Finding:
        scores = self.scores(name)
        rate = percent(scores.failed | scores.overconfident, scores.failed | scores.finished)
        return Finding(f"Runs of {label(name)} failed or overconfident (%)", rate)

    def failed_or_spiked(self, name: str) -> Finding:
        """A spike is a step at which the run would count as overconfident, were it the last."""
        scores = self.scores(name)
        spiked = scores.beyond_quantile.any("step")
        rate = percent(scores.failed | spiked, scores.failed | scores.finished)
        return Finding("Runs that fail or spike (%)", rate)

    def scouted(self, name: str, step: int) -> Finding:
        flags = self.scores(name).at_updates("scouted").sel(step=step)
        rate = percent(flags == 1, flags.notnull())
        return Finding(f"Runs that scout at step {step} (%)", rate)

    def both_modes_kept(self, name: str, split: float) -> Finding:
        """Of the steps whose exact σ is above `split`, those where the filter has half of it."""
        scores = self._with_exact_posterior(name)
        two_modes = scores.results["posterior_std"] > split
        kept = two_modes & (scores.results["std"] > scores.results["posterior_std"] / 2)
        steps = ["step", "state"]
        share = paired_ratio(100 * kept.sum(steps), two_modes.sum(steps))
        return Finding(f"Two-mode steps at which {label(name)} keeps both (%)", share)

    def exact_rmse_ratio(self, name: str, rival: str) -> Finding:
        ours, theirs = (
            self._with_exact_posterior(f).square_vs_exact.sel(group=WHOLE_STATE)
            for f in (name, rival)
        )
        return Finding(
            f"RMSE from the exact mean, {label(name)} ÷ {label(rival)}",
            paired_ratio(ours, theirs).root(),
        )

    def _with_exact_posterior(self, name: str) -> Scores:
        if "posterior_std" not in self.results:
            raise NotRun("the exact posterior was not computed")
        return self.scores(name)
