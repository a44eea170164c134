"""A small study that the tests run in many ways, and the means to disturb and watch it."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr

FILES = Path(__file__).parent / "files"
SPF = [sys.executable, "-P", "-c", "import sys, pipeline.cli; sys.exit(pipeline.cli.main())"]
RUNS = 12
TIMEOUT = 180  # seconds; only a test that is going to fail waits so long


class Trial:
    """The small study in a folder of its own: a random walk, with three filters.

    The filter `mine` is files/saboteur.py, which misbehaves wherever a test has left it a cue.
    """

    def __init__(self, folder):
        self.code, self.cues, self.out = folder / "code", folder / "cues", folder / "out"
        self.code.mkdir()
        self.cues.mkdir()
        for name in ("walk.py", "saboteur.py"):
            shutil.copy(FILES / name, self.code)

    def arguments(self, *more):
        """The command line that runs the study inline, with any further overrides."""
        return [
            "run",
            f"scenario.path={self.code / 'walk.py'}",
            "filters=[spf2,ekf,mine]",
            f"filters.mine.path={self.code / 'saboteur.py'}",
            f"filters.mine.cues='{self.cues}'",
            "particles=[20,50]",
            f"runs={RUNS}",
            f"out={self.out}",
            "report=false",
            "executor=inline",
            *more,
        ]

    def cue(self, reference, run, order, step=1):
        """Make the saboteur obey `order` at this run and step. Delete the file to cancel that."""
        measured = reference.observation.sel(run=run, step=step).item()
        path = self.cues / measured.hex()
        path.write_text(order)
        return path

    def waiting(self, count=1):
        """Wait until `count` processes have met the cue "wait", and return their ids."""
        wait_until(lambda: len(list(self.cues.glob("waiting-*"))) >= count)
        return [int(path.name.split("-")[1]) for path in self.cues.glob("waiting-*")]

    def shards(self):
        return sorted(self.out.glob("partial/*.npz"))

    def results(self):
        return xr.load_dataset(self.out / "results.nc")


class Driver:
    """`spf` in a session of its own, so that all it starts can be told from everything else."""

    def __init__(self, arguments, log, command=SPF, **options):
        self.log = log
        with log.open("w") as file:
            self.process = psutil.Popen(
                [*command, *arguments],
                stdout=file,
                stderr=subprocess.STDOUT,
                cwd=log.parent,
                start_new_session=True,
                **options,
            )

    @property
    def output(self):
        return self.log.read_text()

    def wait(self):
        return self.process.wait(TIMEOUT)

    def processes(self):
        """The living processes of its session."""
        members = []
        for process in psutil.process_iter():
            with suppress(psutil.Error, ProcessLookupError):
                if os.getsid(process.pid) == self.process.pid and process.status() != "zombie":
                    members.append(process)
        return members

    def end(self):
        for process in self.processes():
            with suppress(psutil.Error):
                process.kill()


def wait_until(condition, seconds=TIMEOUT):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition was not met in time"
        time.sleep(0.05)


def assert_same_bits(results, reference):
    """Compare every variable but `seconds`, whatever the order of the filters."""
    assert set(results.variables) == set(reference.variables)
    results = results.sel(filter=reference["filter"])
    for name in reference.variables.keys() - {"seconds"}:
        ours, theirs = results[name].values, reference[name].values
        assert ours.shape == theirs.shape, name
        if ours.dtype.kind in "OU":
            assert ours.tolist() == theirs.tolist(), name
        else:
            assert ours.tobytes() == theirs.tobytes(), name


def snapshot(folder):
    """The contents of every file under a folder."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
