"""A config means what Hydra's own manual says, and one past the limits is refused at once."""

import json
import os
import subprocess
import sys
from datetime import date
from pathlib import Path

import pytest
from harness import FILES

from pipeline.config import compose
from pipeline.config.compose import Composer
from pipeline.system.errors import UserError

QUICK = "filters=[ekf]", "runs=1", "executor=inline", "report=false", "bound=false"


def job(*arguments, file=None):
    (only,) = Composer(file and Path(file)).jobs(arguments)
    return only.config


def test_hydras_resolvers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert job("hydra.run.dir=o/${now:%Y-%m-%d}").out == str(tmp_path / "o" / str(date.today()))
    assert job("out=${hydra:runtime.cwd}/${hydra:job.name}${seed}").out == str(tmp_path / "spf0")
    jobs = Composer().jobs(["seed=1,2,3", "hydra.sweep.dir=${now:%f}"], multirun=True)
    assert len({each.config.out for each in jobs}) == 1 and jobs[0].is_dated


@pytest.mark.parametrize("name", ["2024_01_15", "1e3", "1.10", "010", "true", "a (1)"])
def test_a_name_that_looks_like_a_number_stays_a_name(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path("a.yaml").write_text(f"out: {name}\nfilters:\n  ekf:\n    label: {name}")
    for config in (
        job(f"out={name}", "filters=[ekf]", f"filters.ekf.label={name}"),
        job(file="a.yaml"),
    ):
        assert (config.out, config.filters["ekf"]["label"]) == (str(tmp_path / name), name)
    assert job(f"hydra.run.dir={name}").out == str(tmp_path / name)


def test_a_study_file_builds_on_its_neighbours(tmp_path):
    (tmp_path / "experiment").mkdir()
    texts = {
        "base": "scenario: {path: a.py, options: {q: 1, r: 2}}\nfilters: [ekf, bpf]\n"
        "runs: 7\nseed: 1",
        "child": "defaults: [base, _self_]\nscenario: {options: {r: 3}}\n"
        "filters: {bpf: {label: B}}\nseed: 2",
        "overruled": "defaults: [_self_, base]\nseed: 2",
        "hydra": "defaults: [default, override scenario: glint, _self_]\nruns: 9",
        "on_hydra": "defaults: [hydra, _self_]\nseed: 4",
        "grouped": "defaults: [override /experiment: mine]",
        "experiment/mine": "# @package _global_\nruns: 11",
        "other": "defaults: [base, override scenario: orbit, _self_]",
        "another": "defaults: [hydra, override scenario: orbit, override executor: inline]",
        "few": "executor: {workers: 1}\nscenario: tracking",
        "local": "defaults: [few]\nexecutor: local\nscenario: {options: {tdm: a.tdm}}",
        "own": "defaults: [few]\nscenario: {path: a.py}",
        "circle": "defaults: [circle]",
    }
    for name, text in texts.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    child = job(file=tmp_path / "child.yaml")
    assert (child.runs, child.seed, child.scenario.options) == (7, 2, {"q": 1, "r": 3})
    assert child.scenario.path == str(tmp_path / "a.py")
    assert list(child.filters) == ["ekf", "bpf"] and child.filters["bpf"]["label"] == "B"
    assert job(file=tmp_path / "overruled.yaml").seed == 1
    layered = job(file=tmp_path / "on_hydra.yaml")
    assert (layered.scenario.name, layered.runs, layered.seed) == ("glint", 9, 4)
    assert job(file=tmp_path / "grouped.yaml").runs == 11
    other, another, local, own = (
        job(file=tmp_path / f"{n}.yaml") for n in ("other", "another", "local", "own")
    )
    assert other.scenario.name == another.scenario.name == "orbit" and own.scenario.name == "file"
    assert (local.executor.workers, local.scenario.options) == (1, {"tdm": str(tmp_path / "a.tdm")})
    with pytest.raises(UserError, match="circle"):
        job(file=tmp_path / "circle.yaml")


def test_a_folder_beside_a_study_file_may_have_a_keys_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "data", "runs", "out", "table", "filters", "scenario", "hydra":
        Path(name).mkdir()
    Path("a.yaml").write_text("seed: 1")
    config = job("data=data/a.csv", "runs=2", "out=out/${seed}", "table.sheet=A", file="a.yaml")
    assert (config.data, config.out) == (str(tmp_path / "data/a.csv"), str(tmp_path / "out/1"))
    assert config.runs == 2


def test_a_glob_sweeps_the_scenarios_that_need_no_files():
    names = {j.config.scenario.name for j in Composer().jobs(["scenario=glob(*)"], multirun=True)}
    assert names > {"orbit", "glint"} and not names & {"file", "tracking"}


def test_the_stored_config_gives_back_every_text(spf):
    Path("a.py").write_text("import spf\ndef scenario(**_):\n    return spf.scenarios.bimodal()")
    Path("a.yaml").write_text(
        r"scenario: {path: a.py, options: {a: ['1e3', '\${x}', '\\\${x}', '1_0', 1e3]}}"
    )
    spf("run", "a.yaml", *QUICK, "exact=false", "out=o")
    assert job(file="o/config.yaml").scenario.options == {
        "a": ["1e3", "${x}", r"\${x}", "1_0", 1e3]
    }
    assert "Resuming" in spf("run", "o/config.yaml")


def test_a_backslash_may_be_in_a_folders_name(spf):
    study = "run", f"scenario.path={FILES / 'walk.py'}", *QUICK, r"out=a\b"
    spf(*study)
    assert "Resuming" in spf(*study, "runs=2")
    assert os.listdir() == [r"a\b"]


@pytest.mark.parametrize("text", ["", "# nothing\n", "{}"])
def test_an_empty_study_file(tmp_path, text):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(UserError, match="is empty"):
        job(file=tmp_path / "a.yaml")


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12))
TOO_MUCH = {
    "aliases": (ALIASES, ["a.yaml"], "50,000 values"),
    "in a group": (ALIASES, ["--config-dir=.", "experiment=a"], "50,000 values"),
    "itself": ("a: &a [*a]", ["a.yaml"], "24 levels"),
    "nesting": ("a: " + "[" * 10**5, ["a.yaml"], "24 levels"),
    "length": ("#" * 10**7, ["a.yaml"], "1 MB"),
    "an argument": ("", ["seed=" + "[" * 3000 + "]" * 3000], "too deeply"),
    "a range": ("", ["-m", "seed=shuffle(range(100000000))"], "10,000 jobs"),
    "a product": ("", ["-m", "seed=range(9000)", "runs=range(1,9000)"], "10,000 jobs"),
    "no values": ("", ["-m", "seed=range(0,0)"], "no values"),
    "no step": ("", ["-m", "seed=range(0,9,0)"], "no values"),
}


# One process tries every case, since starting it takes longer than they all do.
TRY_EACH = """
import contextlib, io, json, pathlib, sys
from pipeline.cli import main

for text, arguments, _ in json.load(sys.stdin):
    for path in "a.yaml", "experiment/a.yaml":
        pathlib.Path(path).write_text(text)
    with contextlib.redirect_stderr(io.StringIO()) as message:
        print(json.dumps([main(["run", *arguments]), message.getvalue()[-500:]]))
"""


def test_what_is_past_a_limit_is_refused_in_little_time_and_memory(tmp_path):
    (tmp_path / "experiment").mkdir()
    capped = "sh", "-c", 'ulimit -v 1000000; ulimit -t 10; exec "$@"', "-"
    printed = subprocess.check_output(
        [*capped, sys.executable, "-P", "-c", TRY_EACH],
        input=json.dumps(list(TOO_MUCH.values())),
        cwd=tmp_path,
        text=True,
    )
    for (name, (_, _, expected)), line in zip(TOO_MUCH.items(), printed.splitlines(), strict=True):
        status, message = json.loads(line)
        assert status == 2 and expected in message, (name, message)


def test_interpolations_that_nest_run_out_of_time(tmp_path, monkeypatch):
    monkeypatch.setattr(compose, "MAX_SECONDS", 0.5)
    lines = [f"a{i + 1}: ${{a{i}}}${{a{i}}}" for i in range(40)]
    (tmp_path / "a.yaml").write_text("\n".join(["a0: x", *lines]))
    with pytest.raises(UserError, match="interpolations"):
        job(file=tmp_path / "a.yaml")
