"""Settings and fixtures for every test."""

import logging
import signal

import pytest

from pipeline.cli import main
from pipeline.system.threads import use_one_thread

# A shell makes its background jobs ignore Ctrl-C, and the commands that tests start would too.
signal.signal(signal.SIGINT, signal.default_int_handler)
use_one_thread()  # tests run side by side


@pytest.fixture(autouse=True)
def logging_as_it_was():
    """A library may turn all logging on, into a stream that ends with its test."""
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    yield
    root.setLevel(level)
    root.handlers[:] = handlers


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
