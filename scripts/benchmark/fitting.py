"""Measures smoothing and fitting. Their pages in docs/methods hold the figures.

python scripts/benchmark/fitting.py PLAZA [PART...]

PLAZA is the folder of the Plaza data. The parts are smoothing, long, plaza, coverage, volatility
and projectile; all by default.
The last two run `particles` beside spf, as speed.py does.
"""

import runpy
import sys
import time
import tracemalloc
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial

from speed import HERE, ask_peer, medians, realization  # first, as it limits the threads

# isort: split
import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

import spf
from spf.base.timing import working_seconds

ROUNDS = 4
PEER_SECONDS = 100  # in a round, for each of its particle counts


def timed(job, *arguments, **options):
    before = working_seconds()
    result = job(*arguments, **options)
    return working_seconds() - before, result


def errors(scenario, track, truth):
    """The mean square in the first group of states."""
    states = [scenario.model.names.index(s) for s in next(iter(scenario.groups.values())).states]
    return np.nanmean((scenario.model.difference(track.estimate.T, truth.T)[states] ** 2).sum(0))


def smoothing():
    """The smoother's CPU time and RMSE, over the filter's."""
    filters = spf.EKF(), spf.UKF(), spf.IEKF(), spf.BPF(), spf.SPFX(particles=256)
    print("| |", *(f"{type(f).__name__} |" for f in filters))
    for name in "projectile", "volatility", "coordinated_turn", "glint", "lorenz63", "lorenz96":
        scenario, cells = getattr(spf.scenarios, name)(), []

        def job(method, run, scenario=scenario):
            observations = realization(scenario, run).observations
            return timed(method, scenario.model, observations, scenario.times, run)

        for filter in filters:
            jobs = {method: partial(job, method) for method in (filter.run, filter.smooth)}
            cost = np.divide(*[*medians(jobs, repeats=7).values()][::-1])
            squares = [
                [
                    errors(scenario, each(run)[1], realization(scenario, run).truth)
                    for run in range(9)
                ]
                for each in jobs.values()
            ]
            cells.append(f"{cost:.1f}; {np.median(np.divide(*squares[::-1])) ** 0.5:.2f} |")
        print(f"| `{name}` |", *cells, flush=True)


def level(q, r):
    return spf.Model(
        spf.Gaussian(1000, 1e5),
        spf.Sensor(lambda x, t: x, spf.Gaussian(cov=r)),
        spf.Discrete(lambda x, t, dt: x, spf.Gaussian(cov=q)),
    )


def long():
    """From 10⁴ to 10⁵ steps."""
    model, rng = level(1469.1, 15099), np.random.default_rng(0)
    series = 1000 + rng.normal(0, 38, 10**5).cumsum() + rng.normal(0, 123, 10**5)
    for filter in spf.EKF(), spf.BPF(particles=256), spf.SPFX():
        costs = []
        for steps in 10**4, 10**5:
            seconds = timed(filter.smooth, model, series[:steps], rng=0)[0]
            tracemalloc.start()
            filter.smooth(model, series[:steps], rng=0)
            costs.append([seconds, tracemalloc.get_traced_memory()[1] / 1e6])
            tracemalloc.stop()
        (seconds, memory), (more_time, more_memory) = costs[1], np.divide(*costs[::-1])
        filtering = timed(filter.run, model, series, rng=0)[0]
        print(
            f"| {type(filter).__name__} | {seconds:.0f} s, {seconds / filtering:.1f} × filtering | "
            f"{memory:.0f} MB | {more_time:.1f} × | {more_memory:.1f} × |",
            flush=True,
        )


def plaza():
    scenario = runpy.run_path(HERE.parent / "examples" / "plaza.py")["scenario"](sys.argv[1])
    for filter in spf.EKF(), spf.IEKF(), spf.BPF(particles=2000), spf.SPFX(particles=128):
        for method in filter.run, filter.smooth:
            run = partial(method, inputs=scenario.inputs)
            seconds, track = timed(run, scenario.model, scenario.observations, scenario.times, 0)
            error = errors(scenario, track, scenario.truth) ** 0.5
            print(
                f"| {type(filter).__name__}.{method.__name__} | {error:.3f} m | {seconds:.1f} s |"
            )


def coverage():
    """Of 95 % intervals, on series like the Nile's and on ones four times as long."""
    truth, positive = {"q": 1469.1, "r": 15099.0}, (0, None)
    for filter, steps in (spf.EKF(), 100), (spf.EKF(), 400), (spf.BPF(), 100):
        scenario, hits = spf.Scenario(level(**truth), np.arange(1, steps + 1)), []
        for run in range(100):
            series, start = realization(scenario, run).observations, dict.fromkeys(truth, 100.0)
            fit = spf.fit(level, series, None, start, dict.fromkeys(truth, positive), filter, run)
            hits.append(
                [fit.intervals[k][0] <= v <= fit.intervals[k][1] for k, v in truth.items()]
                + [abs(fit.parameters[k] - v) <= 1.96 * fit.std[k] for k, v in truth.items()]
                + [fit.converged]
            )
        line = "intervals {}, {} | ±1.96 std {}, {} | converged {}".format(*np.sum(hits, axis=0))
        print(f"| {type(filter).__name__}, {steps} steps | {line} |", flush=True)


def effective(draws):
    """The fewest effective draws of any parameter."""
    return min(float(array_stats.ess(np.atleast_2d(draws[name]))) for name in draws)


def beside_particles(name, build, priors, truth, times, counts):
    series = realization(spf.Scenario(build(**truth), times), 0).observations
    seconds, chains, lengths = defaultdict(float), defaultdict(list), {}
    for seed in range(ROUNDS):  # in turns, since a machine's speed drifts
        began = time.process_time()
        draws = spf.infer(build, series, times, priors, draws=2000, rng=seed, progress=False)
        seconds[own := f"spf, {draws.attrs['filter']}"] += time.process_time() - began
        chains[own] += [draws.sel(chain=chain) for chain in draws.chain]
        table = draws.to_dataframe()
        known = table.mean().to_dict(), table.cov().values.tolist()
        for count in counts:
            job = partial(ask_peer, "particles_pmmh", name, series.tolist(), count)
            if count not in lengths:
                job(5, *known)
                lengths[count] = int(PEER_SECONDS * 40 / job(40, *known)[0])
            spent, chain = job(lengths[count], *known)
            seconds[peer := f"particles, {count:,}"] += spent
            chains[peer].append(chain)
    for who, each in chains.items():
        pooled = {name: np.array([chain[name] for chain in each]) for name in priors}
        means = [round(float(values.mean()), 3) for values in pooled.values()]
        count = effective(pooled)
        print(f"| {who} | {count:.0f} draws | {count / seconds[who]:.2f} a second | {means} |")
    print("The log-likelihood's variance × CPU seconds a run:", flush=True)
    for count in counts:
        job = partial(ask_peer, "particles_log_likelihoods", name, series.tolist(), count)
        seconds, logs = job(50, truth)
        print(f"| particles, {count:,} | {np.var(logs):.2g} × {seconds / 50:.2g} |")
    for filter in spf.BPF(particles=counts[-1]), spf.SQMC(particles=128), spf.SPFX(particles=32):
        runs = [timed(filter.run, build(**truth), series, times, seed) for seed in range(50)]
        logs, seconds = [track.log_likelihood.sum() for _, track in runs], [s for s, _ in runs]
        print(f"| {filter} | {np.var(logs):.2g} × {np.mean(seconds):.2g} |", flush=True)


def volatility():
    def build(mu, rho, sigma):
        return spf.Model(
            spf.Gaussian(mu, sigma**2 / (1 - rho**2)),
            spf.Sensor(lambda x, t: 0.0, spf.Gaussian(cov=1), scale=lambda x, t: np.exp(x / 2)),
            spf.Discrete(lambda x, t, dt: mu + rho * (x - mu), spf.Gaussian(cov=sigma**2)),
        )

    priors = {"mu": stats.norm(0, 2), "rho": stats.beta(9, 1), "sigma": stats.gamma(2, scale=1 / 4)}
    truth = {"mu": -1.0, "rho": 0.95, "sigma": 0.4}
    beside_particles("volatility", build, priors, truth, np.arange(1, 201), (100, 400))


def projectile():
    scenario = spf.scenarios.projectile()
    model = scenario.model

    def build(gusts, blur):
        parts = [
            replace(part, noise=spf.Gaussian(cov=np.exp(2 * log) * part.noise.cov))
            for part, log in ((model.sensor, blur), (model.dynamics, gusts))
        ]
        return spf.Model(model.prior, *parts)

    priors, truth = (
        {"gusts": stats.norm(0, 0.5), "blur": stats.norm(0, 0.5)},
        {"gusts": 0, "blur": 0},
    )
    beside_particles("projectile", build, priors, truth, scenario.times, (5000, 10_000, 20_000))


if __name__ == "__main__":
    parts = {p.__name__: p for p in (smoothing, long, plaza, coverage, volatility, projectile)}
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(parts):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", spf.FilterWarning)
    for name in sys.argv[2:] or parts:
        print(f"\n{name}", flush=True)
        parts[name]()
