"""Measures what the pipeline itself costs. Use an idle Linux or macOS machine.

python scripts/benchmark/pipeline_costs.py [overhead] [workers] [tasks] [memory]
"""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import xarray

import spf

STUDY = ("scenario=range_angle", "filters=[bpf,sis_ekf,sis_ukf,spf1,spf2]")  # the paper's
FREE = (f"scenario.path={__file__}", "filters=[free]", f"filters.free.path={__file__}")


def scenario() -> spf.Scenario:
    """With `Free`, this makes many results at almost no cost."""
    model = spf.scenarios.projectile().model
    times = np.arange(1.0, 101.0)
    return spf.Scenario(model, times, observations=np.ones((100, 2)), truth=np.zeros((100, 4)))


@dataclass(frozen=True, kw_only=True)
class Free(spf.Filter):
    def run(self, model, observations, times=None, rng=None, *, watch=None):
        steps = len(times)
        estimate, covariance = rng.normal(size=(steps, 4)), np.tile(np.eye(4), (steps, 1, 1))
        ones, never = np.ones(steps), np.zeros(steps, dtype=bool)
        return spf.Track(model.names, times, estimate, covariance, ones, never, never, ones, ones)


class Cost(NamedTuple):
    wall: float
    driver_cpu: float
    driver_megabytes: float


def drive(mode: str, *arguments: str) -> None:
    """In a new process: run a study without its report, or report on one, and print the cost."""
    from pipeline.study.run import run_studies

    began = time.perf_counter()
    if mode == "run":
        run_studies([list(arguments)])
    else:
        from pipeline.report.writing import write_report

        write_report([Path(arguments[0])], Path(arguments[0]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(time.perf_counter() - began, time.process_time(), megabytes)


def start(*arguments: object) -> subprocess.Popen:
    command = [sys.executable, __file__, "drive", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def cost(process: subprocess.Popen) -> Cost:
    return Cost(*map(float, process.communicate()[0].splitlines()[-1].split()))


def overhead(folder: Path) -> None:
    driver = start("run", *STUDY, "runs=100000", "executor.workers=1", f"out={folder}")
    cpu = {}
    while driver.poll() is None:
        with suppress(psutil.Error):
            for process in psutil.Process().children(recursive=True):
                cpu[process.pid] = sum(process.cpu_times()[:2])
        time.sleep(0.25)
    with xarray.open_dataset(folder / "results.nc") as results:
        filters = float(results.seconds.sum())
    print(
        f"overhead: the filters took {filters:.0f} s;",
        f"all processes' CPU time adds {sum(cpu.values()) / filters - 1:.1%},",
        f"and the wall time {cost(driver).wall / filters - 1:.1%}",
    )


def workers(folder: Path) -> None:
    def run(name: str, runs: int, executor: str) -> subprocess.Popen:
        return start("run", *STUDY, f"runs={runs}", executor, f"out={folder / name}")

    one, two = (cost(run(f"ray{n}", 30_000, f"executor.workers={n}")).wall for n in (1, 2))
    alone = cost(run("alone", 8_000, "executor=inline")).wall
    pair = max(cost(p).wall for p in [run(name, 8_000, "executor=inline") for name in "ab"])
    print(f"workers: {one:.1f} s with one, {two:.1f} s with two: {one / two:.2f} ×", end="; ")
    print(f"two bare processes reach {2 * alone / pair:.2f} ×")


def tasks(folder: Path) -> None:
    few, many = (
        cost(start("run", *STUDY, f"runs={n}", "executor.runs_per_task=1", f"out={folder}/{n}"))
        for n in (200, 2200)
    )
    print(f"tasks: {(many.driver_cpu - few.driver_cpu) / 2:.1f} ms of the driver's CPU each")


def memory(folder: Path) -> None:
    for runs in 13_700, 137_000:
        out = folder / str(runs)
        small = ("store.covariance=false", "bound=false")
        running = cost(start("run", *FREE, *small, f"runs={runs}", f"out={out}"))
        reporting = cost(start("report", out))
        print(
            f"memory: results.nc of {(out / 'results.nc').stat().st_size / 1e6:,.0f} MB;",
            f"running and gathering {running.driver_megabytes:.0f} MB in {running.wall:.0f} s;",
            f"reporting {reporting.driver_megabytes:.0f} MB in {reporting.wall:.0f} s",
        )


if __name__ == "__main__":
    measures = {measure.__name__: measure for measure in (overhead, workers, tasks, memory)}
    if sys.argv[1:2] == ["drive"]:
        drive(*sys.argv[2:])
    elif set(sys.argv[1:]) - set(measures):
        sys.exit(__doc__)
    else:
        for name in sys.argv[1:] or measures:
            with tempfile.TemporaryDirectory() as scratch:
                measures[name](Path(scratch))
