"""The table of claims, judged on the stored results."""

from functools import cache

import numpy as np
import pandas as pd

from pipeline.metrics.scored import ScoredStudy
from pipeline.paper.claims import CLAIMS, VARIANTS, Claim, Variant
from pipeline.paper.evidence import CANNOT_TELL, Evidence, NotRun, verdict_on

HEADINGS = ["Study", "Particles", "The paper says", "SPF run with", "Measured [95 %]", "Verdict"]


def judge(studies: dict[str, ScoredStudy]) -> pd.DataFrame:
    """A row for each claim and variant; a claim about no scout filter has just one."""

    @cache
    def evidence(name: str, particles: int) -> Evidence:
        return Evidence(studies[name].results, particles, studies[name].rule)

    rows = []
    for claim in CLAIMS:
        scenario = studies[claim.study].results.attrs["scenario"]
        start = [scenario, f"{claim.particles:,}", claim.text]
        outcomes = [_test(claim, evidence(claim.study, claim.particles), v) for v in VARIANTS]
        if len(set(outcomes)) == 1:
            rows.append([*start, "either", *outcomes[0]])
        else:
            rows += [[*start, v.title, *found] for v, found in zip(VARIANTS, outcomes, strict=True)]
    return pd.DataFrame(rows, columns=HEADINGS)


def _test(claim: Claim, evidence: Evidence, variant: Variant) -> tuple[str, str]:
    try:
        with np.errstate(all="ignore"):
            findings = claim.test(evidence, variant)
    except NotRun as missing:
        return str(missing), CANNOT_TELL
    return "\n".join(map(str, findings)), verdict_on(findings)


def as_markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.values]
    lines = [" | ".join(row).replace("\n", "<br>") for row in rows]
    return "".join(f"| {line} |\n" for line in lines)
