"""Knows a model by what it computes, since code in C may read files that Python never sees."""

import hashlib
import os
import select
import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

import spf

STATES = 4
SECONDS = 1.0  # after which the digests so far must do
PATIENCE = 10.0  # for the first of them, before which kernels may be compiled


def behaviour(scenario: spf.Scenario) -> str:
    """A digest after every few steps. Of two such texts, the shorter must begin the longer.

    The model runs in a forked copy of this process, as it may hang or crash.
    """
    if not hasattr(os, "fork"):
        return ""
    reader, writer = os.pipe()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if (child := os.fork()) == 0:
            try:
                for stream in 1, 2:  # whatever it prints or raises, a run will show
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
                for digest in _digests(scenario):
                    os.write(writer, digest)
            finally:
                os._exit(0)
    os.close(writer)
    text, deadline = b"", time.monotonic() + PATIENCE
    try:
        while select.select([reader], [], [], max(deadline - time.monotonic(), 0))[0]:
            if not (more := os.read(reader, 4096)):
                break
            text, deadline = text + more, min(deadline, time.monotonic() + SECONDS)
    finally:
        os.close(reader)
        with suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    return text.decode()


def _digests(scenario: spf.Scenario) -> Iterator[bytes]:
    hasher, due = hashlib.sha256(), 1.0
    models = [model for model in (scenario.model, scenario.truth_model) if model]
    for step, values in enumerate(zip(*(_walk(scenario, m) for m in 2 * models), strict=True), 1):
        if values[: len(models)] != values[len(models) :]:  # it has random numbers of its own
            return
        hasher.update(b"".join(values))
        if step >= due or step == len(scenario.times):
            due = 1.2 * step
            yield f"{hasher.hexdigest()[:8]} ".encode()


def _walk(scenario: spf.Scenario, model: spf.Model) -> Iterator[bytes]:
    """At each step, a few simulated states and how well they explain a measurement.

    Single precision hides the last bits, which may differ on another processor.
    """
    if type(model.dynamics) is spf.Continuous:  # compiling would take longer than all the rest
        model.dynamics = replace(model.dynamics, compiled=False)
    rng, before = np.random.default_rng(0), model.start
    states = model.prior.sample(STATES, rng)
    for step, now in enumerate(scenario.times.tolist()):
        if transition := model.transition(before, now, states[:, 0]):
            states = transition.sample(states, rng)
        states, before, logs = states.astype(np.float32).astype(float), now, np.zeros(0)
        wanted = np.array(True) if scenario.available is None else scenario.available[step]
        if scenario.observations is None:
            reading = model.sensor.draw(states[:, 0], now, bool(wanted.any()), model.tracer, rng)
        else:
            reading = scenario.observations[step]
        if measurement := model.measurement(np.where(wanted, reading, np.nan), now):
            logs = measurement.log_likelihood(states)
        yield np.nan_to_num(np.concatenate([states.ravel(), logs]).astype(np.float32)).tobytes()
