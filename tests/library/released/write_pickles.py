"""Run under a release, this writes the pickles that later ones must load: VERSION.pickle."""

import pickle
from pathlib import Path

import numpy as np

import spf

if __name__ == "__main__":
    scenario, rng = spf.scenarios.bimodal(), np.random.default_rng(0)
    filters = [
        spf.EKF(),
        spf.GSF(),
        spf.Grid(nodes=20),
        spf.BPF(particles=50),
        spf.SPFX(particles=50),
    ]
    beliefs = [f.step(scenario.model, f.start(scenario.model, rng), [3.0], 1, rng) for f in filters]
    track = spf.EKF().run(scenario.model, [3.0, 1.0])
    saved = scenario, spf.scenarios.orbit().model, filters, beliefs, track
    Path(__file__).with_name(f"{spf.__version__}.pickle").write_bytes(pickle.dumps(saved))
