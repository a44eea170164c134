"""Holds SPF-X, with 256 particles and nothing tuned, to a reference on each standard problem.

python scripts/benchmark/benchmarks.py [RUNS] [PROBLEM...]

It prints a table of docs/results/benchmarks.md: by default from 40 runs each, in half an hour.
"""

import os
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import other_problems

import spf
from spf.base.timing import working_seconds

STANDARD = """bearings_only reentry coordinated_turn lorenz63 lorenz96 lorenz96_40 glint
range_mirror terrain wide_orbit"""
MAKERS = {name: getattr(spf.scenarios, name) for name in STANDARD.split()}
MAKERS |= {make.__name__: make for make in other_problems.ALL}
SCOUT = spf.SPFX(particles=256)
BOOTSTRAP, ENSEMBLE = spf.BPF(particles=200_000, resample_below=0.5), spf.ETKF(particles=400)
REFERENCES = {
    **dict.fromkeys(["reentry", "falling_body", "doppler", "angles_in_space"], spf.UKF()),
    **dict.fromkeys(["lorenz96", "lorenz96_40", "kuramoto_sivashinsky"], ENSEMBLE),
    "pendulum": spf.BPF(particles=5000, resample_below=0.5),
    "wide_orbit": SCOUT,  # told the true prior
}


def realization(scenario, run):
    return scenario.realize(*(np.random.default_rng([run, stream]) for stream in range(3)))


def scores(filter, scenario, model, run):
    """The error after the first third, the ANEES, that of the last quarter, and the CPU time."""
    (truth, observations), before = realization(scenario, run), working_seconds()
    track = filter.run(model, observations, scenario.times, rng=[run, 3])
    seconds, errors = working_seconds() - before, model.difference(track.estimate.T, truth.T).T
    scored = [model.names.index(name) for name in next(iter(scenario.groups.values())).states]
    units = np.where(track.std > 0, track.std, 1)
    precisions = np.linalg.pinv(track.covariance / units[:, None] / units[..., None], 1e-15)
    nees = np.einsum("ki,kij,kj->k", errors / units, precisions, errors / units) / model.size
    error = np.sqrt(np.square(errors[len(errors) // 3 :, scored]).sum(axis=1).mean())
    return error, nees.mean(), nees[-len(nees) // 4 :].mean(), seconds, np.mean(track.flags != 0)


def row(name, runs):
    warnings.simplefilter("ignore", spf.FilterWarning)
    scenario, reference = MAKERS[name](), REFERENCES.get(name, BOOTSTRAP)
    model = scenario.model
    ours = [scores(SCOUT, scenario, model, run) for run in range(runs)]
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    told = scenario.truth_model or model
    theirs = np.array([scores(reference, scenario, told, run) for run in range(runs)]).T
    errors, anees, last, seconds, flagged = np.transpose(ours)
    return (
        f"| `{name}` | {type(reference).__name__} | {np.median(errors / theirs[0]):.2f} "
        f"| {np.median(anees):.2f} | {np.sum(last > 10)}; {np.sum(theirs[2] > 10)} "
        f"| {100 * flagged.mean():.0f} | {seconds.mean():.2f} | {megabytes:.0f} |"
    )


def arguments(problems, runs, usage):
    """The problems and the number of runs on the command line, or else the given ones."""
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    names = [word for word in sys.argv[1:] if not word.isdigit()]
    if set(names) - set(problems) or len(counts) > 1:
        sys.exit(usage)
    return names or problems, counts[0] if counts else runs


if __name__ == "__main__":
    names, runs = arguments(MAKERS, 40, __doc__)
    print("| Problem | Reference | Error | ANEES | Diverged | Flagged | CPU (s) | MB |")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for name in names:
            print(fresh.submit(row, name, runs).result(), flush=True)
