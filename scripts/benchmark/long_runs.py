"""Scores SPF-X, with 256 particles and nothing tuned, on long runs with little process noise.

python scripts/benchmark/long_runs.py [RUNS] [PROBLEM...]

It prints a table of docs/results/benchmarks.md: by default from 20 runs each, in half an hour.
"""

import os
import warnings

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import other_long_problems
from benchmarks import arguments, realization

import spf
from spf.base.timing import working_seconds

PUBLISHED = {
    "lorenz63_sakov": 0.27,
    "lorenz96_bocquet": 0.28,
    "lorenz96_sakov": 0.18,
    "lorenz96_sparse": 0.46,
}
PACKAGED = *PUBLISHED, "odometry_circle", "unknown_constants", "long_bearings"
MAKERS = {name: getattr(spf.scenarios, name) for name in PACKAGED}
MAKERS |= {make.__name__: make for make in other_long_problems.ALL}
FILTERS = spf.SPFX(particles=256), spf.RPF(particles=4000), spf.UKF()


def scores(filter, scenario, run, steps=None):
    """The score, whether it is over three times the spread, the flagged share, and the CPU time."""
    truth, observations = (part[:steps] for part in realization(scenario, run))
    model, before = scenario.model, working_seconds()
    try:
        track = filter.run(model, observations, scenario.times[:steps], rng=[run, 3])
    except (spf.FilterError, spf.NotApplicable):
        return np.nan, True, np.nan, np.nan
    seconds, errors = working_seconds() - before, model.difference(track.estimate.T, truth.T).T
    scored = [model.names.index(name) for name in next(iter(scenario.groups.values())).states]
    score, spread = (
        np.sqrt(np.square(part[len(part) // 3 :, scored]).mean(axis=1)).mean()
        for part in (errors, track.std)
    )
    return score, score > 3 * spread, np.mean(track.flags != 0), seconds


def cell(found):
    """A filter's mean score over the runs that it finished, with the number that diverged."""
    values, diverged = found[:, 0], int(found[:, 1].sum())
    if np.isnan(values).all():
        return "-"
    return f"{np.nanmean(values):.3g}" + (f" ({diverged})" if diverged else "")


def row(name, runs):
    scenario = MAKERS[name]()
    found = np.array([[scores(f, scenario, run) for f in FILTERS] for run in range(runs)])
    ours, regularised, _ = found.swapaxes(0, 1)
    error = ours[:, 0].std(ddof=1) / np.sqrt(runs)
    return (
        f"| `{name}` | {PUBLISHED.get(name, '')} | {cell(ours)} ± {error:.1g} "
        f"| {cell(regularised)} | {cell(found[:, 2])} | {100 * ours[:, 2].max():.1f} "
        f"| {ours[:, 3].mean():.1f} | {ours[:, 3].mean() / np.nanmean(regularised[:, 3]):.1f} |"
    )


if __name__ == "__main__":
    names, runs = arguments(MAKERS, 20, __doc__)
    warnings.simplefilter("ignore")
    print("| Problem | Published | SPF-X | RPF | UKF | Flagged (%) | CPU (s) | Over the RPF's |")
    for name in names:
        print(row(name, runs), flush=True)
