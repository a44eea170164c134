"""Counts the small studies in which one copy of a filter is called better than another.

python scripts/benchmark/verdicts.py [STUDIES]
"""

import sys
from collections import Counter

import spf
from pipeline.metrics.comparisons import compare
from pipeline.metrics.scored import ScoredStudy
from pipeline.system.progress import console

CASES = {
    "SPF-2, 100 particles, `projectile`": (spf.scenarios.projectile(), spf.SPF2(particles=100)),
    "BPF, 1,000 particles, `projectile`": (spf.scenarios.projectile(), spf.BPF()),
    "BPF, 1,000 particles, `range_angle`": (spf.scenarios.range_angle(), spf.BPF()),
}

if __name__ == "__main__":
    console.quiet = True
    studies = int(sys.argv[1]) if sys.argv[1:] else 200
    print("| Two copies, 20 runs | Verdict | `comparisons.csv` | A plain interval | Distrusted |")
    for name, (scenario, filter) in CASES.items():
        calls = Counter()
        for seed in range(studies):
            copies = {"a": filter, "b": filter}
            results = spf.study(scenario, copies, runs=20, seed=seed, bound=False)
            pairs = compare(ScoredStudy(results.dataset))
            calls["verdict"] += (results.summary["standing"] == "worse").any()
            calls["pairs"] += (pairs["verdict"] != "cannot tell").any()
            calls["plain"] += (pairs["rmse_ratio_low"] > 1).any()
            calls["distrust"] += (
                results.summary["standing"].isin(["lost", "overconfident"]).sum() == 1
            )
        print(f"| {name} | {' | '.join(map(str, calls.values()))} |", flush=True)
