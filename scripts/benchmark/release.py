"""Runs a filter as release 0.1.0 did, in a process of its own. It needs the project's history."""

import atexit
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import cache
from pathlib import Path

COMMIT = "9d3917b"


@cache
def environment():
    """That in which `import spf` and `python -P` find the release."""
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    archive = subprocess.check_output(["git", "archive", COMMIT], cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return os.environ | {"PYTHONPATH": folder.name}


@cache
def _process():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-P", __file__], env=environment(), **pipes)


@cache
def _packed(model):
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith("spf.scenarios.") or name in ("other_problems", "plaza"):
            cloudpickle.register_pickle_by_value(module)
    sensor, dynamics = model.sensor, model.dynamics
    parts = [model.prior, (sensor.measure, _given(sensor.noise), sensor.angles), dynamics]
    if hasattr(dynamics, "move"):
        parts[2] = dynamics.move, _given(dynamics.noise), dynamics.additive
    return cloudpickle.dumps((*parts, {"start": model.start, "angles": model.angles}))


def _given(noise):
    """As a user would have given it."""
    if type(noise).__name__ != "Independent":
        return noise
    return noise.parts[0] if noise.any_size else list(noise.parts)


def seconds(filter, model, observations, times, seed):
    """The CPU time of one run there; NaN if the release could not state the model."""
    job = type(filter).__name__, vars(filter), _packed(model), observations, times, seed
    pickle.dump(job, _process().stdin)
    _process().stdin.flush()
    return pickle.load(_process().stdout)


def _serve():
    import spf
    from spf.clock import working_seconds

    assert spf.__version__ == "0.1.0"
    warnings.simplefilter("ignore")

    @cache
    def unpacked(packed):
        prior, (measure, noise, angles), dynamics, options = pickle.loads(packed)
        if isinstance(dynamics, tuple):
            dynamics = spf.Discrete(*dynamics[:2], additive=dynamics[2])
        return spf.Model(prior, spf.Sensor(measure, noise, angles=angles), dynamics, **options)

    while sys.stdin.buffer.peek(1):
        name, settings, packed, *data = pickle.load(sys.stdin.buffer)
        try:
            model, before = unpacked(packed), working_seconds()
            getattr(spf, name)(**settings).run(model, *data)
            spent = working_seconds() - before
        except (ImportError, AttributeError, spf.FilterError):
            spent = float("nan")
        pickle.dump(spent, sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve()
