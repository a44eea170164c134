"""The measurements that the paper's claims are tested by, each with its 95 % interval."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from pipeline.config.presentation import labels_of
from pipeline.metrics.batches import paired_batch_totals
from pipeline.metrics.intervals import Interval, proportion, ratio_of_sums
from pipeline.metrics.reductions import WHOLE_STATE, nanmean
from pipeline.metrics.scores import LostRule, Scores
from pipeline.report.formatting import format_interval

DOES_NOT_HOLD = "does not hold"
CANNOT_TELL = "cannot tell"
HOLDS = "holds"
OUTCOMES = DOES_NOT_HOLD, CANNOT_TELL, HOLDS  # the worst first


class NotRun(Exception):
    """The study lacks a filter, a particle count or a variable that a claim is about."""


@dataclass(frozen=True)
class Finding:
    """A measured quantity, and the range from `least` to `most` in which a claim needs it."""

    what: str
    measured: Interval
    least: float = -np.inf
    most: float = np.inf

    def above(self, least: float) -> "Finding":
        return replace(self, least=least)

    def below(self, most: float) -> "Finding":
        return replace(self, most=most)

    def within(self, least: float, most: float) -> "Finding":
        return replace(self, least=least, most=most)

    @property
    def outcome(self) -> str:
        """It is decided only if the whole interval lies inside the range, or outside it."""
        value, low, high = self.measured
        if np.isinf(value):
            low = high = value
        if self.least <= low and high <= self.most:
            return HOLDS
        return DOES_NOT_HOLD if high < self.least or low > self.most else CANNOT_TELL

    def __str__(self) -> str:
        need = f"{self.least:.3g} to {self.most:.3g}"
        if np.isinf(self.least) or np.isinf(self.most):
            need = f"< {self.most:.3g}" if np.isinf(self.least) else f"> {self.least:.3g}"
        return f"{self.what}: {format_interval(self.measured)}, needs {need}"


def weakest(findings: Iterable[Finding]) -> Finding:
    """Of several like findings, the one that supports the claim least."""

    def support(finding: Finding) -> tuple[int, float]:
        value = finding.measured.value
        return OUTCOMES.index(finding.outcome), min(value - finding.least, finding.most - value)

    findings = list(findings)
    worst = min(findings, key=support)
    return replace(worst, what=f"{worst.what} (weakest of {len(findings)})")


@dataclass
class Evidence:
    """One of the paper's studies at one particle count. These are small enough to load whole.

    Each public method measures one quantity of the filter `name`, or its ratio to a `rival`'s.
    """

    results: xr.Dataset
    particles: int
    rule: LostRule
    _loaded: dict[str, Scores] = field(default_factory=dict)

    def rmse_ratio(self, name: str, rival: str) -> Finding:
        ratio = _ratio_of_means(self._mse(name), self._mse(rival)).sqrt()
        return Finding(f"RMSE, {_label(name, rival)}", ratio)

    def exact_rmse_ratio(self, name: str, rival: str) -> Finding:
        mse = (self._with_exact(f).mse_vs_exact.sel(group=WHOLE_STATE) for f in (name, rival))
        ratio = _ratio_of_means(*mse).sqrt()
        return Finding(f"RMSE from the exact mean, {_label(name, rival)}", ratio)

    def mean_psi(self, name: str) -> Finding:
        return Finding(f"Ψ of {_label(name)} (%)", _ratio_of_means(self._psi(name)))

    def psi_ratio(self, name: str, rival: str) -> Finding:
        ratio = _ratio_of_means(self._psi(name), self._psi(rival))
        return Finding(f"Ψ, {_label(name, rival)}", ratio)

    def psi_middle_to_ends(self, name: str) -> Finding:
        """Ψ over the middle third of the steps, divided by Ψ over the first two and last two."""
        third = self.results.sizes["step"] // 3
        middle, ends = self._psi(name, slice(third, -third)), self._psi(name, [0, 1, -2, -1])
        return Finding(f"Ψ of {_label(name)}, middle ÷ ends", _ratio_of_means(middle, ends))

    def anees(self, name: str, run_set: str = "finished") -> Finding:
        scores = self._scores(name)
        nees = nanmean(scores.nees, "step").where(scores.run_sets.sel(run_set=run_set))
        without = " without lost runs" if run_set == "tracked" else ""
        return Finding(f"ANEES of {_label(name)}{without}", _ratio_of_means(nees))

    def bias(self, name: str, state: str) -> Finding:
        error = self._scores(name).error.sel(state=state)
        rmse = float(nanmean(nanmean(error**2, "step"), "run")) ** 0.5
        ratio = _ratio_of_means(nanmean(error, "step"), rmse)
        return Finding(f"Bias ÷ RMSE of {_label(name)} in {state}", ratio)

    def overconfidence_ratio(self, name: str, rival: str) -> Finding:
        """The paper's own measure, effective ÷ estimated σ, over the runs that were not lost."""

        def overconfidence(of: str) -> xr.DataArray:
            scores = self._scores(of)
            tracked = scores.run_sets.sel(run_set="tracked")
            variance = scores.mean_square(scores.results["std"]).sel(group="velocity")
            mse = self._mse(of, "velocity")
            return mse.where(tracked) / nanmean(variance.where(tracked), "run")

        ratio = _ratio_of_means(overconfidence(name), overconfidence(rival)).sqrt()
        return Finding(f"Effective ÷ estimated σ in velocity, {_label(name, rival)}", ratio)

    def failed_or(self, kind: str, name: str) -> Finding:
        """The share of runs that failed or were of a `kind`: "lost", "overconfident" or "spiked".

        A spike is a step at which the run would count as overconfident, were it the last.
        """
        scores = self._scores(name)
        is_bad = scores.has_large_nees.any("step") if kind == "spiked" else getattr(scores, kind)
        rate = _percent(scores.failed | is_bad, scores.failed | scores.finished)
        return Finding(f"Runs of {_label(name)} failed or {kind} (%)", rate)

    def scouted(self, name: str, step: int) -> Finding:
        flags = self._scores(name).at_updates("scouted").sel(step=step)
        return Finding(f"Runs that scout at step {step} (%)", _percent(flags == 1, flags.notnull()))

    def both_modes_kept(self, name: str, bimodal_std: float) -> Finding:
        """Of the steps whose exact σ is above `bimodal_std`, the share where σ is over half it."""
        results, steps = self._with_exact(name).results, ["step", "state"]
        is_bimodal = results["posterior_std"] > bimodal_std
        kept = is_bimodal & (results["std"] > results["posterior_std"] / 2)
        share = _ratio_of_means(100 * kept.sum(steps), is_bimodal.sum(steps))
        return Finding(f"Bimodal steps at which {_label(name)} keeps both modes (%)", share)

    def _scores(self, name: str) -> Scores:
        if name not in self.results["filter"] or self.particles not in self.results["particles"]:
            raise NotRun(f"{name} was not run with {self.particles} particles")
        if name not in self._loaded:
            cell = self.results.sel(filter=name, particles=self.particles, drop=True)
            numbers = cell.drop_vars(["reason", "warning", "posterior_reason"], errors="ignore")
            self._loaded[name] = Scores(numbers.compute(), self.rule)
        return self._loaded[name]

    def _with_exact(self, name: str) -> Scores:
        if "posterior_std" not in self.results:
            raise NotRun("the exact posterior was not computed")
        return self._scores(name)

    def _mse(self, name: str, group: str = WHOLE_STATE) -> xr.DataArray:
        scores = self._scores(name)
        return scores.mean_square(scores.error).sel(group=group)

    def _psi(self, name: str, steps: slice | list[int] = slice(None)) -> xr.DataArray:
        """Each finished run's mean Ψ over some steps."""
        scores = self._scores(name)
        return nanmean(scores.results["psi"].where(scores.finished).isel(step=steps), "step")


def _label(*names: str) -> str:
    """A filter's label, or a ratio of two. It leaves out the variant, which has its own column."""
    plain = [name.removesuffix("_paper").removesuffix("_gpf") for name in names]
    return " ÷ ".join(labels_of({name: {}})[name] for name in plain)


def _ratio_of_means(numerator: xr.DataArray, denominator: xr.DataArray | float = 1.0) -> Interval:
    """The ratio of two scores' means, over the runs in which both count."""
    return ratio_of_sums(*paired_batch_totals(numerator, denominator))


def _percent(events: xr.DataArray, trials: xr.DataArray) -> Interval:
    return Interval(*100 * np.array(proportion(int((events & trials).sum()), int(trials.sum()))))
