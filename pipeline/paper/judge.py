"""The table of the paper's claims, judged on the stored results."""

import numpy as np
import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.paper.claims import CLAIMS, VARIANTS, ClaimTest, Variant
from pipeline.paper.evidence import CANNOT_TELL, Evidence, NotRun, weakest

HEADINGS = ["Study", "Particles", "The paper says", "SPF run with", "Measured [95 %]", "Verdict"]


def judge(studies: dict[str, ScoredStudy]) -> pd.DataFrame:
    """A row for each claim and variant. A claim that both variants measure alike has just one."""
    rows = []
    for (name, particles), claims in CLAIMS.items():
        study = studies[name]
        evidence = Evidence(study.results, particles, study.lost_rule)
        for claim, test in claims.items():
            start = [study.results.attrs["scenario"], f"{particles:,}", claim]
            found = {variant.title: _apply(test, evidence, variant) for variant in VARIANTS}
            if len(set(found.values())) == 1:
                found = {"either": found[VARIANTS[0].title]}
            rows += [[*start, title, *outcome] for title, outcome in found.items()]
    return pd.DataFrame(rows, columns=HEADINGS)


@np.errstate(all="ignore")
def _apply(test: ClaimTest, evidence: Evidence, variant: Variant) -> tuple[str, str]:
    """The findings as text, and the claim's outcome, which is that of its weakest finding."""
    try:
        findings = test(evidence, variant)
    except NotRun as missing:
        return str(missing), CANNOT_TELL
    return "\n".join(map(str, findings)), weakest(findings).outcome


def as_markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.values]
    lines = [" | ".join(row).replace("\n", "<br>") for row in rows]
    return "".join(f"| {line} |\n" for line in lines)
