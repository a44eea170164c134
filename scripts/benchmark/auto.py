"""Sets `particles=auto runs=auto` beside a full grid, and tunes an ETKF on Lorenz-96.

python scripts/benchmark/auto.py [grid] [etkf]

The grids take about an hour on one core. docs/how-to/sizing.md holds the figures.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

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


def lorenz96():
    """Sakov and Oke's (2008) problem: 40 states, each measured with variance 1 every 0.05."""

    def rate(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    def move(x, t, dt):
        a = rate(x)
        b = rate(x + dt / 2 * a)
        c = rate(x + dt / 2 * b)
        return x + dt / 6 * (a + 2 * b + 2 * c + rate(x + dt * c))

    start = 8 + 0.01 * np.eye(40)[0]
    for _ in range(400):  # onto the attractor
        start = move(start, 0, 0.05)
    sensor = spf.Sensor(lambda x, t: x, spf.Gaussian(cov=1.0))
    model = spf.Model(spf.Gaussian(start, 1e-3), sensor, spf.Discrete(move))
    return spf.Scenario(model, 0.05 * np.arange(1, 601), burn_in=200)


def etkf():
    tune = {"etkf": {"inflation": (1, 1.2)}}
    settings = {"runs": 10, "tune": tune, "tune_runs": 4, "exact": False, "bound": False}
    results = spf.study(lorenz96(), {"etkf": spf.ETKF(particles=24)}, **settings).dataset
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
