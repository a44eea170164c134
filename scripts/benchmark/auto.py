"""Sets `particles=auto runs=auto` beside a full grid, and tunes an ETKF on Lorenz-96.

python scripts/benchmark/auto.py [grid] [etkf]

The grids take about an hour on one core. docs/how-to/sizing.md holds the figures.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import spf

SPF = Path(sys.executable).with_name("spf")
FILTERS = {
    "glint": "[spfx,bpf,enkf,ukf]",
    "coordinated_turn": "[bpf,enkf,ukf,ekf]",
    "lorenz63": "[bpf,enkf,ukf]",
    "lorenz96": "[bpf,enkf,ukf]",
    "volatility": "[bpf,enkf,ukf]",
    "counts": "[bpf,sqmc]",
}
SHARED = "exact=false", "bound=false", "store.covariance=false", "report=false", "executor=inline"
GRID = "particles=[64,256,1024,4096,16384]", "runs=200"
AUTO = "particles=auto", "runs=auto", "max_particles=16384"


def run_study(*settings):
    """The study's summary, and the CPU time of the whole command."""
    with tempfile.TemporaryDirectory() as out:
        before = os.times()
        subprocess.run(
            [SPF, "run", *SHARED, *settings, f"out={out}"], capture_output=True, check=True
        )
        seconds = sum(os.times()[2:4]) - sum(before[2:4])
        return spf.load(out).summary.set_index(["filter", "particles"]), seconds


def grid():
    print("| Problem | auto recommends | Its standing in the grid | The grid recommends | CPU |")
    for name, filters in FILTERS.items():
        problem = f"scenario={name}", f"filters={filters}"
        (whole, full_cost), (raced, cost) = run_study(*problem, *GRID), run_study(*problem, *AUTO)
        ours, theirs = (table.index[table["recommended"]].tolist() for table in (raced, whole))
        standing = whole.loc[ours, "standing"].tolist()
        print(f"| {name} | {ours} | {standing} | {theirs} | {cost / full_cost:.0%} |", flush=True)


def etkf():
    tune = {"etkf": {"inflation": (1, 1.2)}}
    settings = {"runs": 10, "tune": tune, "tune_runs": 4, "exact": False, "bound": False}
    results = spf.study(
        spf.scenarios.lorenz96_sakov(), {"etkf": spf.ETKF(particles=24)}, **settings
    ).dataset
    errors = (results["estimate"] - results["truth"]).isel(step=slice(200, None))
    scores = ((errors**2).mean("state") ** 0.5).mean("step").squeeze()
    print(results.attrs["config"].partition("filters:")[2].partition("executor:")[0])
    print(f"RMSE {scores.mean():.3f}, from {scores.min():.3f} to {scores.max():.3f}")


if __name__ == "__main__":
    parts = {"grid": grid, "etkf": etkf}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
