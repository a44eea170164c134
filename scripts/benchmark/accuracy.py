"""Measures SPF-X on problems that stress a proposal, and the bias of SPF-1's box.

python scripts/benchmark/accuracy.py NILE [floor] [box]

NILE is the table nile.csv.
"""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
sys.path.append(str(ROOT / "tests" / "support"))

import hard_problems  # noqa: E402
import numpy as np  # noqa: E402

import spf  # noqa: E402
from spf.base.timing import working_seconds  # noqa: E402

AS_PUBLISHED = {"fictitious": "marginal", "fuse": False, "match_moments": False}


def floor():
    print("| Problem | Runs | RMSE ÷ floor, worst step | Ψ (%) | Log-evidence error | ms a step |")
    for name, problem in hard_problems.ALL.items():
        runs = 200 if name in hard_problems.TARGETS else 30
        reference, before = hard_problems.reference(name, problem), working_seconds()
        tracks, ratios = hard_problems.score(problem, reference, runs)
        milliseconds = 1e3 * (working_seconds() - before) / runs / len(ratios)
        errors = [track.log_likelihood.sum() - reference.log_evidence for track in tracks]
        psi = np.array([track.psi for track in tracks])
        shown = "–" if np.isnan(psi).all() else f"{np.nanmean(psi):.0f}"
        print(
            f"| {name} | {runs} | {ratios.max():.2f} | {shown} |",
            f"{np.sqrt(np.mean(np.square(errors))):.4f} | {milliseconds:.0f} |",
            flush=True,
        )


def box():
    years, volumes = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1).T
    model = spf.Model(
        spf.Gaussian(1000, 1e5),
        spf.Sensor(lambda x, t: x[0], spf.Gaussian(cov=15099)),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=1469.1)),
        start=1871,
    )
    exact = spf.EKF().run(model, volumes, years)
    print(f"exact: {exact.log_likelihood.sum():.3f}")
    for label, settings in {"defaults": {}, "as published": AS_PUBLISHED}.items():
        for scouts in 100, 10_000:
            filter = spf.SPF1(particles=50_000, scouts=scouts, **settings)
            tracks = [filter.run(model, volumes, years, rng=run) for run in range(8)]
            totals = [track.log_likelihood.sum() for track in tracks]
            variance = np.mean([track.covariance / exact.covariance for track in tracks])
            print(
                f"{label}, {scouts} scouts: {np.mean(totals):.2f} ±",
                f"{np.std(totals, ddof=1) / np.sqrt(len(totals)):.2f}, variance × {variance:.3f}",
            )


if __name__ == "__main__":
    parts = {"floor": floor, "box": box}
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[2:] or parts:
        parts[name]()
