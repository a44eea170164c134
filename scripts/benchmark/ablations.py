"""Takes each part of SPF-X out in turn, and finds the problem that misses it most.

python scripts/benchmark/ablations.py [posteriors] [tracks]

It prints the tables of docs/methods/spfx.md, in a quarter of an hour. A last row changes only the
filter's seed, to show what chance alone gives.
"""

import os
import sys
import warnings
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest.mock import patch

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))

import benchmarks
import hard_problems
import long_runs
import numpy as np

import spf
from spf import Discrete, Gaussian, Model, Scenario, Sensor
from spf.base.timing import working_seconds
from spf.filters.spfx import choice, constants, hypotheses, prediction
from spf.filters.spfx import filter as outline
from spf.filters.spfx.gaussian_sum import components, step
from spf.filters.spfx.gaussian_sum.splitting import choose_rules
from spf.filters.spfx.gaussian_sum.update import update_components
from spf.filters.spfx.importance import sampling

RUNS, STEPS = 3, 100


def walk(measure, variance, noise, jump=0.0):
    """A random walk from N(0.2, 1), whose truth may jump at step 20."""
    prior, sensor = Gaussian(0.2, 1), Sensor(measure, Gaussian(cov=variance))
    model, truth_model = (
        Model(prior, sensor, Discrete(lambda x, t, dt, a=a: x + a * (t == 20), Gaussian(cov=noise)))
        for a in (0.0, jump)
    )
    return Scenario(model, np.arange(1, STEPS + 1), truth_model=truth_model)


MAKERS = {name: getattr(spf.scenarios, name) for name in ("projectile", "orbit", "bimodal")}
MAKERS |= benchmarks.MAKERS | long_runs.MAKERS
MAKERS |= {
    "a square": lambda: walk(lambda x, t: x**2, 0.01, 1e-4),
    "a narrow peak": lambda: walk(lambda x, t: np.exp(-200 * (x - 1) ** 2), 1e-3, 0.5),
    "a jump": lambda: walk(lambda x, t: x, 1.0, 1e-4, jump=10.0),
}


def setting(**values):
    return patch.multiple(constants, **values)


def unsplit(table, errors, can_split, *limits):
    return choose_rules(table, errors, np.zeros_like(can_split), *limits)


def uncorrected(fit, targets, noises, periods, region, inflation):
    """The update with the residuals as plain noise. It is made twice, so its time says nothing."""
    residuals = np.zeros((len(noises), *fit.residuals.shape[1:]))
    residuals[: len(fit.residuals)] = fit.residuals * np.sqrt(inflation)
    linear = fit._replace(residuals=0 * fit.residuals)
    plain = update_components(linear, targets, np.hstack([noises, residuals]), periods, region, 1.0)
    updates = update_components(fit, targets, noises, periods, region, inflation)
    return updates._replace(states=plain.states, log_likelihoods=plain.log_likelihoods)


STEP = step._GaussianSumStep
FOR_POSTERIORS = {
    "Local proposals": setting(STATIC_STEPS=0),
    "Anchors wider than the prior": setting(SCOUT_SPREAD=1.0),
    "The shear": setting(STEEP=np.inf),
    "Narrowing by the curvature": setting(CURVATURE_WEIGHT=0.0),
    "Narrowing by the turn": setting(MAX_TURN=np.inf),
    "Adaptation": patch.object(sampling, "_adapted", lambda proposal, *_: proposal),
    "More draws for light modes": setting(ALLOCATION_POWER=1.0),
    "The defensive term": setting(DEFENSIVE_SHARE=1e-9),
}
FOR_TRACKS = {
    "Laplace's approximation": patch.object(choice, "laplace", lambda *_: None),
    "Splitting": patch.object(step, "choose_rules", unsplit),
    "Splitting before refitting": patch.object(STEP, "_may_branch", lambda _, __, k, ___: k & ~k),
    "Refitting": patch.object(
        components.Approximation, "has_converged", property(lambda self: self.errors >= 0)
    ),
    "The second-order correction": patch.object(step, "update_components", uncorrected),
    "The memory of errors": patch.object(outline, "_volume_ratio", lambda *_: 0.0),
    "Inflation": setting(INFLATION=1.0),
    "Merging below the limit": setting(MERGE_COST=0.0),
    "Dropping failed fits": patch.object(components, "_without_failures", lambda kept, _: kept),
    "The check by draws": patch.object(STEP, "_has_missed_a_feature", lambda *_: False),
    "Regularisation": patch.object(prediction, "_noise_fills_gaps", lambda *_: True),
    "Faint diffusions as Gaussians": patch.object(
        hypotheses, "diffusion_over", lambda diffusion, density, _: diffusion.over(density)
    ),
    "Fresh starts": patch.object(outline, "THRESHOLD", np.inf),
}


def posterior_score(name, seed):
    """The logarithm of the error, over all the steps, from the true posterior's mean."""
    tracks = [spf.SPFX().run(*hard_problems.ALL[name], rng=[run, seed]) for run in range(2 * RUNS)]
    errors = [track.estimate - true_posterior(name).mean for track in tracks]
    return np.log(np.mean(np.square(errors))) / 2


@cache
def true_posterior(name):
    return hard_problems.reference(name, hard_problems.ALL[name])


@cache
def simulated(name):
    scenario = MAKERS[name]()
    return scenario, [benchmarks.realization(scenario, run) for run in range(RUNS)]


def track_score(name, seed):
    """The mean negative log density of each true state, under its reported mean and variance."""
    (scenario, realizations), losses = simulated(name), []
    for run, (truth, observations) in enumerate(realizations):
        problem = scenario.model, observations[:STEPS], scenario.times[:STEPS]
        track = spf.SPFX(particles=256).run(*problem, rng=[run, seed])
        errors = scenario.model.difference(track.estimate.T, truth[:STEPS].T).T
        losses.append(np.nanmean((errors / track.std) ** 2 / 2 + np.log(track.std)))
    return np.mean(losses)


def measure(score, names, seed):
    """Each problem's score and CPU time."""
    found = []
    for name in names:
        before = working_seconds()
        try:
            value = score(name, seed)
        except spf.FilterError:
            value = np.inf
        found.append((value, working_seconds() - before))
    return np.transpose(found)


def table(parts, score, names, shown):
    measure(score, names, 0)  # compiles
    scores, seconds = measure(score, names, 0)
    for label, change in (parts | {"Nothing, but another seed": nullcontext()}).items():
        with change:
            others, other_seconds = measure(score, names, int(label not in parts))
        losses, ratios = others - scores, other_seconds / seconds
        worst, slowest = losses.argmax(), ratios.argmax()
        print(
            f"| {label} | {shown(losses[worst]):.2g}, {names[worst]} |",
            f"{ratios[slowest]:.1f}, {names[slowest]} |",
            flush=True,
        )


if __name__ == "__main__":
    tables = {
        "posteriors": (FOR_POSTERIORS, posterior_score, list(hard_problems.ALL), np.exp),
        "tracks": (FOR_TRACKS, track_score, list(MAKERS), float),
    }
    if set(sys.argv[1:]) - set(tables):
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or tables:
        print("| Without | Largest loss | Largest ratio of CPU time |")
        table(*tables[name])
