"""A paragraph on how a study was done, for a paper."""

import json

from pipeline.config.presentation import source_of
from pipeline.metrics.scored import ScoredStudy
from pipeline.metrics.verdict.criterion import CRPS
from pipeline.metrics.verdict.ranking import Ranking
from pipeline.report import notes
from pipeline.report.tuning import Tuning
from pipeline.report.verdict import MARGINS
from pipeline.system.versions import NUMERICAL, PROJECT
from spf.base.reprs import format_count, format_list
from spf.filters.presentation import SPF

GNEITING_2007 = (
    "T. Gneiting and A. E. Raftery, Strictly proper scoring rules, prediction, and estimation, "
    "Journal of the American Statistical Association 102(477), 2007."
)
EFRON_1987 = (
    "B. Efron, Better bootstrap confidence intervals, Journal of the American Statistical "
    "Association 82(397), 1987."
)
DE_LA_PENA_1999 = (
    "V. H. de la Peña, A general class of exponential inequalities for martingales and ratios, "
    "Annals of Probability 27(1), 1999."
)
TICHAVSKY_1998 = (
    "P. Tichavský, C. H. Muravchik and A. Nehorai, Posterior Cramér-Rao bounds for discrete-time "
    "nonlinear filtering, IEEE Transactions on Signal Processing 46(5), 1998."
)
GILL_1995 = (
    "R. D. Gill and B. Y. Levit, Applications of the van Trees inequality: a Bayesian Cramér-Rao "
    "bound, Bernoulli 1(1/2), 1995."
)


def method(ranking: Ranking) -> list[str]:
    """The paragraph, and then each source that it cites."""
    study, cited = ranking.study, list[str]()
    versions = json.loads(study.results.attrs["versions"])

    def cite(*sources: str) -> str:
        cited.extend(source for source in sources if source not in cited)
        return f"[{', '.join(str(cited.index(source) + 1) for source in sources)}]"

    others = [f"{name} {versions[name]}" for name in NUMERICAL[1:] if name in versions]
    libraries = f" ({', '.join(others)})" if others else ""
    text = [f"The study was run with spf {versions.get(PROJECT, '')} {cite(SPF)}{libraries}."]
    filters = []
    for name in dict.fromkeys(cell.filter for cell in study.cells):
        source = source_of(name, study.filter_configs[name])
        counts = [cell.particles for cell in study.cells if cell.filter == name]
        filters.append(study.describe(name, *counts) + (f" {cite(source)}" if source else ""))
    text += [
        f"It compares {format_list(filters) or 'no filter'} on {_describe_data(study)}.",
        *Tuning(study).description(),
        *notes.burn_in(study),
        *notes.lost_run_rules(study),
        f"Means have 95 % BCa bootstrap intervals over runs {cite(EFRON_1987)}.",
    ]
    score = f"the {ranking.criterion.name}"
    margin = MARGINS[ranking.criterion.name]
    if ranking.criterion.name == CRPS:
        score = f"the continuous ranked probability score of each state {cite(GNEITING_2007)}"
    units = "blocks of the recording" if study.is_recorded else "runs"
    text.append(
        f"Filters are ranked by {score}, with sign-flip tests on paired {units} at a family-wise "
        f"level of 5 %. Those within {margin} of the best count as equal, and the one with the "
        "least CPU time is preferred."
    )
    if study.is_partly_compiled:
        text[-1] += " Only some ran as compiled loops, so all were timed step by step for that."
    if study.is_sequential:
        text.append(
            "Runs or particles were added in rounds until the ranking was settled, and the tests "
            f"have a martingale form that holds at any stopping time {cite(DE_LA_PENA_1999)}."
        )
    if "bound" in study.baselines:
        text.append(
            f"The bound is the posterior Cramér-Rao bound {cite(TICHAVSKY_1998, GILL_1995)}."
        )
    sources = [f"[{i}] {source}" for i, source in enumerate(cited, 1)]
    return [" ".join(text), *sources]


def _describe_data(study: ScoredStudy) -> str:
    sizes, seed = study.results.sizes, study.results.attrs["seed"]
    runs = "1 run" if sizes["run"] == 1 else f"{notes.range_of_runs(study)} runs"
    steps = format_count(sizes["step"], "step")
    if study.is_recorded or not study.has_truth:
        return f"one series of measurements of {steps}, in {runs} (seed {seed})"
    return f"{runs} of {steps}, simulated with seed {seed}; all filters see the same data"
