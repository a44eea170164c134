"""A bootstrap filter that misbehaves on cue.

On meeting a measurement, it obeys the file of that name in the folder `cues`, if there is one.
"""

import ctypes
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import spf


@dataclass(frozen=True, kw_only=True)
class Saboteur(spf.Filter):
    particles: int = 10
    cues: str = "."

    def start(self, model, rng):
        return spf.BPF(particles=self.particles).start(model, rng)

    def step(self, model, belief, observation, time, rng):
        cue = Path(self.cues, float(observation[0]).hex())
        if cue.exists():
            obey(cue)
        return spf.BPF(particles=self.particles).step(model, belief, observation, time, rng)


def obey(cue):
    order = cue.read_text()
    if order == "wait":
        cue.with_name(f"waiting-{os.getpid()}").touch()
        while cue.exists():
            time.sleep(0.02)
    elif order == "sign":
        with cue.with_name("signed").open("a") as file:
            print(os.getpid(), file=file)
    elif order == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    elif order == "terminate":
        os.kill(os.getpid(), signal.SIGTERM)
    elif order == "run out of memory":
        raise MemoryError
    elif order == "segfault":
        ctypes.string_at(0)
    elif order == "hang":
        time.sleep(1000)
    elif order == "freeze":  # as compiled code would: no alarm, and no other thread
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
        while True:
            ctypes.PyDLL(None).sleep(1000)
    elif order == "fail":
        raise spf.FilterError("told to give up at Ψ = 0")
    elif order == "bug":
        print(1 / 0)
