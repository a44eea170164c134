"""Measures spf's CPU time against its peers', side by side. Use an idle Linux or macOS machine.

python scripts/benchmark/speed.py [PART...]

The parts are projectile, kalman, linear, readings, accuracy, orbit, maps, growth, scaling, cold,
startup and pipeline; all by default.

The peers are installed into .venv-peers on first use, and the C loop needs `cc`.
Every figure is a median over interleaved repeats, on one thread.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import ctypes

import numpy as np

import spf
from spf.base.timing import working_seconds
from spf.baselines.exact import exact_posterior

HERE = Path(__file__).resolve().parent
PEERS = HERE.parents[1] / ".venv-peers"
SPF = Path(sys.executable).with_name("spf")
TARGET_RMSE = 5e-4
SHORTEST_SECONDS = 0.05
PROPAGATIONS = ("direct", "taylor")


@cache
def peer_process():
    python = PEERS / "bin" / "python"
    pins = ["particles==0.4", "stonesoup==1.9.1", "filterpy==1.4.5", "jax==0.4.35"]
    pins.append("statsmodels==0.14.5")
    if not (installed := PEERS / " ".join(pins)).exists():
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *pins], check=True)
        installed.touch()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([python, HERE / "peers.py"], text=True, **pipes)


def ask_peer(*request):
    """The CPU time and the result of a job in peers.py."""
    print(json.dumps(request), file=peer_process().stdin, flush=True)
    return json.loads(peer_process().stdout.readline())


@cache
def realization(scenario, run):
    return scenario.realize(*(np.random.default_rng([run, stream]) for stream in range(3)))


def ours(filter, scenario, run, repeats=1):
    """A very short run needs `repeats`, as to read the CPU clock may take 10 µs."""
    observations, before = realization(scenario, run).observations, working_seconds()
    for _ in range(repeats):
        track = filter.run(scenario.model, observations, scenario.times, rng=run)
    return (working_seconds() - before) / repeats, track.estimate[-1]


@cache
def c_library():
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-Ofast", "-march=native", "-fopenmp-simd", "-fPIC"]
        subprocess.run(
            ["cc", *flags, "-c", HERE / "bootstrap.c", "-o", "o"], cwd=folder, check=True
        )
        subprocess.run(["cc", "-shared", "o", "-lm", "-o", "bootstrap.so"], cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/bootstrap.so")


def in_c(scenario, count, run):
    observations = np.ascontiguousarray(realization(scenario, run).observations)
    moments, sizes = (
        np.empty((len(observations), 20)),
        map(ctypes.c_long, (len(observations), count, run)),
    )
    function, before = c_library().run, working_seconds()
    function(observations.ctypes, *sizes, moments.ctypes)
    return working_seconds() - before, moments[-1, :4]


def steady(job, run):
    """A short job is repeated, as in a study, so that neither side is timed on cold caches."""
    seconds = [job(run)[0]]
    while sum(seconds) < SHORTEST_SECONDS:
        seconds.append(job(run)[0])
    return np.mean(seconds)


def medians(jobs, repeats):
    """Each job takes a run number and returns (seconds, result). Run 0 only warms up."""
    seconds = [[steady(job, run) for job in jobs.values()] for run in range(repeats + 1)]
    return dict(zip(jobs, np.median(seconds[1:], axis=0), strict=True))


def row(work, own, other, rival):
    print(
        f"| {work} | {own * 1e3:,.3f} ms | {rival}: {other * 1e3:,.2f} ms | {other / own:.1f} × |"
    )


def projectile():
    scenario = spf.scenarios.projectile()

    def theirs(peer, count, run):
        observations = realization(scenario, run).observations.tolist()
        return ask_peer(f"{peer}_projectile", observations, count)

    counts, peers = (100, 1000, 10_000, 100_000), ("particles", "stonesoup", "jax")
    jobs = {(peer, count): partial(theirs, peer, count) for peer in peers for count in counts}
    jobs |= {("C", count): partial(in_c, scenario, count) for count in counts}
    peers += ("C",)
    for count in counts:
        jobs[count] = partial(ours, spf.BPF(particles=count), scenario, repeats=1 + 1000 // count)
    jobs["SPF-2, 1,000"] = partial(ours, spf.SPF2(particles=1000), scenario)
    jobs["SPF-X, 128"] = partial(ours, spf.SPFX(particles=128), scenario)
    for job in (jobs[peer, counts[-1]] for peer in peers):  # all must solve the same problem
        np.testing.assert_allclose(job(0)[1], jobs[counts[-1]](0)[1], atol=0.05)
    seconds = medians(jobs, repeats=11)
    for peer in peers:
        for count in counts:
            row(f"BPF, {count:,}", seconds[count], seconds[peer, count], peer)
    for name in ("SPF-2, 1,000", "SPF-X, 128"):
        row(name, seconds[name], seconds["particles", 10_000], "particles, 10,000")


def kalman():
    scenario = spf.Scenario(spf.scenarios.projectile().model, np.arange(1, 1001) / 5)

    def theirs(name, run):
        observations = realization(scenario, run).observations.tolist()
        return ask_peer(f"filterpy_{name.lower()}", observations)

    for name in "EKF", "UKF":
        filter = getattr(spf, name)()
        jobs = {"ours": partial(ours, filter, scenario), "theirs": partial(theirs, name)}
        np.testing.assert_allclose(jobs["ours"](0)[1], jobs["theirs"](0)[1], atol=0.5)
        row(f"{name}, 1,000 steps", *medians(jobs, repeats=15).values(), "filterpy")


def linear():
    """Four states over 20,000 steps, with a tenth of the readings missing."""
    move, variances = np.eye(4) + 0.2 * np.eye(4, k=2), [5e-4, 5e-4, 2.5e-3, 2.5e-3]
    model = spf.Model(
        spf.Gaussian(np.zeros(4), 1),
        spf.Sensor(lambda x, t: x[:2], spf.Gaussian(cov=1)),
        spf.Discrete(lambda x, t, dt: move @ x, spf.Gaussian(cov=variances)),
    )
    available = np.random.default_rng(0).random((20_000, 2)) > 0.1
    scenario = spf.Scenario(model, np.arange(1, 20_001), available=available)
    observations = realization(scenario, 0).observations
    ask_peer("keep", observations.tolist())

    def own(method, _):
        before = working_seconds()
        track = getattr(spf.EKF(), method)(model, observations)
        return working_seconds() - before, track.estimate[10_000]

    for method in "run", "smooth":
        jobs = {
            "ours": partial(own, method),
            "theirs": lambda _, m=method: ask_peer("statsmodels", m),
        }
        np.testing.assert_allclose(jobs["ours"](0)[1], jobs["theirs"](0)[1], rtol=1e-6)
        row(f"EKF.{method}, 20,000 steps", *medians(jobs, repeats=11).values(), "statsmodels")


def readings():
    """Three states, with their ranges to 100 anchors and then to 1,000."""

    def ranging(count):
        anchors = np.random.default_rng(0).normal(0, 30, (count, 3))
        model = spf.Model(
            spf.Gaussian([0, 0, 0], 1),
            spf.Sensor(lambda x, t: np.linalg.norm(anchors - x, axis=1), spf.Gaussian(cov=4)),
            spf.Discrete(lambda x, t, dt: 0.9 * x, spf.Gaussian(cov=0.01)),
        )
        return spf.Scenario(model, np.arange(1, 11))

    scenarios = ranging(100), ranging(1000)
    for filter in spf.EKF(), spf.IEKF(), spf.UKF(), spf.BPF(), spf.SPFX(particles=256):
        few, many = medians({each: partial(ours, filter, each) for each in scenarios}, 5).values()
        print(f"| {type(filter).__name__} | {100 * few:.2f} ms a step | {many / few:.1f} × |")


def accuracy():
    scenario = spf.scenarios.range_angle()
    exact = exact_posterior(scenario.model, scenario.observations, scenario.times).mean[0]
    for count in 2 ** np.arange(5, 14):
        filter = spf.SPFX(particles=int(count))
        errors = [ours(filter, scenario, run)[1] - exact for run in range(300)]
        if (rmse := np.sqrt(np.mean(np.square(errors)) * len(exact))) <= TARGET_RMSE:
            break
    variance = np.mean([ask_peer("particles_range_angle_variance", 4_000_000)[1] for _ in range(3)])
    needed = int(variance / TARGET_RMSE**2)
    jobs = {
        "ours": partial(ours, filter, scenario),
        "theirs": lambda run: ask_peer("particles_range_angle", needed),
    }
    row(f"SPF-X, {count}, RMSE {rmse:.1e}", *medians(jobs, 7).values(), f"particles, {needed:,}")


def orbit():
    scenario = spf.scenarios.orbit()
    model = scenario.model
    in_numpy = replace(model.dynamics, compiled=False)
    plain = replace(
        scenario, model=spf.Model(model.prior, model.sensor, in_numpy, names=model.names)
    )
    scouting = spf.SPF2(order=4, switch=True)
    jobs = {
        "daceypy": partial(ours, replace(scouting, propagation="taylor"), plain),
        "SPF-2 with the switch, 1,000": partial(ours, scouting, scenario),
        "SPF-X, 256": partial(ours, spf.SPFX(particles=256), scenario),
        "SPF-2, direct in NumPy": partial(ours, scouting, plain),
    }
    seconds = medians(jobs, repeats=3)
    baseline = seconds.pop("daceypy")
    for name, own in seconds.items():
        row(name, own, baseline, "SPF-2 on daceypy objects")


def maps():
    scenario, scouting = spf.scenarios.orbit(), spf.SPF2(order=4, switch=True)
    for count in 1000, 3000, 6000, 12_000, 24_000:
        filters = {how: replace(scouting, particles=count, propagation=how) for how in PROPAGATIONS}
        seconds = medians(
            {how: partial(ours, f, scenario) for how, f in filters.items()}, repeats=3
        )
        print(f"| {count:,} |", *(f"{each * 1e3:,.0f} ms |" for each in seconds.values()))


def growth():
    model = spf.scenarios.projectile().model
    short, long = (spf.Scenario(model, np.arange(1, steps + 1) / 5) for steps in (12, 120))

    def peak_bytes(filter, scenario):
        """Of the filter alone, fed one measurement at a time."""
        rng = np.random.default_rng(0)
        observations, belief = realization(scenario, 0).observations, filter.start(model, rng)
        tracemalloc.start()
        for observation, now in zip(observations, scenario.times, strict=True):
            belief = filter.step(model, belief, observation, now, rng)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    for filter in (spf.BPF(), spf.SPF2(), spf.SPF2(prior="mixture"), spf.SPFX()):
        jobs = {n: partial(ours, replace(filter, particles=n), short) for n in (1000, 10**4, 10**5)}
        jobs |= {scenario: partial(ours, filter, scenario) for scenario in (short, long)}
        few, more, most, brief, lengthy = medians(jobs, repeats=5).values()
        print(
            f"| {type(filter).__name__} {getattr(filter, 'prior', '')} |",
            f"particles × 10: {more / few:.1f} ×, then {most / more:.1f} × |",
            f"steps × 10: {lengthy / brief:.1f} × the time,",
            f"{peak_bytes(filter, long) / peak_bytes(filter, short):.2f} × the memory |",
        )


def scaling():
    """SPF-X with a Gaussian mixture, at ten times the particles, the steps and the states."""

    def cost(scenario, particles, steps):
        scenario = spf.Scenario(scenario.model, scenario.times[0] * np.arange(1, steps + 1))
        job = partial(ours, spf.SPFX(particles=particles), scenario)
        seconds = medians({0: job}, repeats=3)[0]
        tracemalloc.start()
        job(0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    bearings, ring = spf.scenarios.bearings_only(), spf.scenarios.lorenz96
    for name, less, more in [
        ("256 to 2,560 particles", (bearings, 256, 12), (bearings, 2560, 12)),
        ("12 to 120 steps", (bearings, 256, 12), (bearings, 256, 120)),
        ("10 to 100 states", (ring(10), 256, 4), (ring(100), 256, 4)),
    ]:
        print("| {} | {:.1f} × | {:.1f} × |".format(name, *cost(*more) / cost(*less)))


def wall_time(*command, **options):
    before = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, **options)
    return time.perf_counter() - before, None


FIRST_RUN = """
import sys, time, numpy, scipy.linalg, scipy.stats, spf
began = time.perf_counter()
scenario = getattr(spf.scenarios, sys.argv[2])()
y = scenario.realize(*map(numpy.random.default_rng, range(3))).observations
for _ in range(2):
    getattr(spf, sys.argv[1])().run(scenario.model, y[:3], scenario.times[:3], rng=0)
    first, began = locals().get("spent"), began + (spent := time.perf_counter() - began)
print(first - spent)
"""


def cold():
    """How much longer a process's first run takes, with an empty cache and then a full one."""
    jobs = [(name, "projectile") for name in ("EKF", "UKF", "BPF", "SPF2", "SPFX")]
    for job in *jobs, ("SPFX", "range_angle"), ("SPFX", "terrain"), ("SPFX", "lorenz96_40"):
        with tempfile.TemporaryDirectory() as folder:
            command, own = (
                [sys.executable, "-c", FIRST_RUN, *job],
                os.environ | {"SPF_CACHE": folder},
            )
            waits = [float(subprocess.check_output(command, env=own)) for _ in range(2)]
        print("| {} on {} | {:.2f} s | {:.2f} s |".format(*job, *waits))


def startup():
    def study(settings, run):
        with tempfile.TemporaryDirectory() as out:
            return wall_time(SPF, "run", *settings.split(), f"out={out}")

    inline = "scenario=projectile executor=inline report=false"
    studies = ["runs=2", f"{inline} filters=[ekf,ukf,iekf] runs=10000"]
    studies.append(f"{inline} filters=[spf2] runs=2000")
    jobs = {
        "import spf": lambda run: wall_time(sys.executable, "-c", "import spf"),
        "spf --help": lambda run: wall_time(SPF, "--help"),
    } | {settings: partial(study, settings) for settings in studies}
    for name, seconds in medians(jobs, repeats=3).items():
        print(f"| {name} | {seconds:.2f} s |")


def pipeline():
    subprocess.run([sys.executable, HERE / "pipeline_costs.py", "overhead", "workers"], check=True)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            projectile,
            kalman,
            linear,
            readings,
            accuracy,
            orbit,
            maps,
            growth,
            scaling,
            cold,
            startup,
            pipeline,
        )
    }
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", spf.FilterWarning)
    cores = os.sched_getaffinity(0) if sys.platform == "linux" else None
    for name in sys.argv[1:] or parts:
        print(f"\n{name}", flush=True)
        if cores:  # both sides of a ratio on one core, as shared cores differ in speed
            os.sched_setaffinity(0, cores if name == "pipeline" else [max(cores)])
        parts[name]()
