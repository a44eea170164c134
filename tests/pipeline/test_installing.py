"""Installed outside the checkout, `spf run` finds its configs and templates."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def wheel(folder):
    python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)  # by way of the sdist
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, pytest.param(git_url, marks=pytest.mark.long)])
def test_a_study_runs_from_an_installed_package(source, tmp_path):
    site = tmp_path / "site"
    alone = ["--no-deps", "--no-index", "--no-build-isolation"]
    python("-m", "pip", "install", *alone, "--target", site, source(tmp_path))
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = python("-c", "from pipeline.config.catalogue import CONF; print(CONF)", **outside)
    assert Path(where.strip()) == site / "pipeline" / "conf"
    small = ["filters=[ekf]", "runs=2", "bound=false", "executor=inline", "out=out"]
    python(site / "bin" / "spf", "run", *small, **outside)
    assert (tmp_path / "out" / "report.html").exists()
