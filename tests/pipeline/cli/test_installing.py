"""What installs where. Outside the checkout, `spf run` finds its configs and templates."""

import os
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from paths import ROOT

BOOTSTRAP = runpy.run_path(str(ROOT / "scripts" / "bootstrap.py"))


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


def test_pip_and_the_bootstrap_script_accept_the_same_pythons():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (_, oldest), (_, newest) = BOOTSTRAP["OLDEST_PYTHON"], BOOTSTRAP["NEWEST_PYTHON"]
    assert project["requires-python"] == f">=3.{oldest},<3.{newest + 1}"


@pytest.mark.parametrize(
    ("facts", "named"),
    [
        ({"sys.version_info": (3, 10, 0)}, "CPython 3.11 to"),
        ({"sys.version_info": (3, 99, 0)}, "CPython 3.11 to"),
        ({"platform.python_implementation": lambda: "PyPy"}, "PyPy"),
        ({"sysconfig.get_config_var": lambda _: 1}, "free-threaded"),
        ({"platform.system": lambda: "Darwin", "platform.machine": lambda: "x86_64"}, "Apple"),
    ],
)
def test_a_python_that_ray_lacks_is_refused_before_installing(monkeypatch, facts, named):
    with pytest.raises(SystemExit, match=named), monkeypatch.context() as patch:
        for name, value in facts.items():
            patch.setattr(name, value)
        BOOTSTRAP["check_python"]()
