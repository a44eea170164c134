"""Compares the IMM, the PDA and SPF-X with filterpy and Stone Soup. Use an idle machine.

python scripts/benchmark/tracking.py

The figures are in docs/results/benchmarks.md. The peers are those of speed.py.
"""

import warnings
from dataclasses import replace
from functools import partial

from speed import ask_peer, medians, ours, realization  # first, as it limits the threads

# isort: split
import numpy as np

import spf

SPFX = spf.SPFX(particles=256)
RUNS = 400


def imm_of_filterpy(scenario, run):
    model = scenario.model
    moves = model.transition(0, 2, model.prior.mean).moves
    matrices = [move.linearize(np.zeros((4, 1)))[1][0] for move in moves]
    given = realization(scenario, run).observations, matrices, moves[0].noise.cov
    given += model.sensor.noise.cov, model.prior.mean, model.prior.cov, model.dynamics.chain
    return ask_peer("filterpy_imm", *(np.array(each).tolist() for each in given))


def pda_of_stone_soup(scenario, run):
    clutter = scenario.model.sensor
    scans = [scan.tolist() for scan in realization(scenario, run).observations]
    intensity = clutter.rate / np.diff(clutter.region).prod()
    return ask_peer("stonesoup_pda", scans, clutter.detection, intensity, clutter.sensor.gate)


def beside(scenario, filter, peer):
    """How far the filter is from its peer, and the time of both and of SPF-X."""
    track = filter.run(scenario.model, realization(scenario, 0).observations, scenario.times)
    steps = len(scenario.times)
    own = np.hstack([track.estimate, track.covariance.reshape(steps, -1), track.modes])
    gap = (abs(own - peer(scenario, 0)[1]) / abs(own).max(axis=0).clip(1)).max()
    jobs = partial(peer, scenario), partial(ours, filter, scenario), partial(ours, SPFX, scenario)
    theirs, *seconds = medians(dict(enumerate(jobs)), repeats=11).values()
    print(f"{peer.__name__}: {1e6 * theirs / steps:.0f} µs a step, and within {gap:.1g} of ours")
    for name, each in zip((filter, SPFX), seconds, strict=True):
        print(f"  {name}: {1e6 * each / steps:.3g} µs a step, {theirs / each:.3g} times as fast")


def with_gate(scenario, gate):
    model, clutter = scenario.model, scenario.model.sensor
    sensor = replace(clutter, sensor=replace(clutter.sensor, gate=gate))
    return replace(
        scenario, model=spf.Model(model.prior, sensor, model.dynamics, names=model.names)
    )


def study(scenario, rival, columns, **settings):
    filters = {type(rival).__name__: rival, "spfx": SPFX, "bpf": spf.BPF(particles=20_000)}
    summary = spf.study(scenario, filters, bound=False, **settings).summary.set_index("label")
    summary = summary[~summary.index.duplicated()]  # a Kalman filter stands under every count
    print(summary[["position_rmse", "position_crps", "anees", "lost", *columns]].to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", spf.FilterWarning)
    manoeuvring, clutter = spf.scenarios.manoeuvring(), spf.scenarios.clutter()
    beside(manoeuvring, spf.IMM(), imm_of_filterpy)
    for scenario in clutter, with_gate(clutter, 0.99):
        beside(scenario, spf.EKF(), pda_of_stone_soup)
    smoothed = ["position_smoothed_rmse", "smoothed_anees"]
    study(manoeuvring, spf.IMM(), ["mode_brier", *smoothed, "seconds"], runs=RUNS // 4, smooth=True)
    for rate in 20, 80:
        study(spf.scenarios.clutter(rate), spf.EKF(), ["overconfident", "seconds"], runs=RUNS)
