"""Settings and fixtures for every test."""

import os
import signal

import pytest

from pipeline.cli import main

# Tests run side by side, and results are promised for linear algebra on one thread.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"


@pytest.fixture
def spf(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, checks its exit status, and returns all it printed."""
    monkeypatch.chdir(tmp_path)
    on_terminate = signal.getsignal(signal.SIGTERM)

    def run(*arguments, status=0):
        capsys.readouterr()
        ended = main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert ended == status, printed
        return printed

    yield run
    signal.signal(signal.SIGTERM, on_terminate)
