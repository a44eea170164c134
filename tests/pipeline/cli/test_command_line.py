"""Settings, study files, Hydra's flags, and the message for each mistake."""

import re
import shutil
import subprocess
import sys

import pytest
import xarray as xr
import yaml
from harness import FILES, SPF

from pipeline.config import catalogue

QUICK = ("runs=2", "particles=20", "executor=inline", "report=false", "bound=false")


@pytest.fixture
def shown(spf):
    return lambda *arguments: yaml.safe_load(spf("run", "--cfg", "job", *arguments))


def test_the_default_study(shown):
    config = shown()
    assert config["scenario"]["name"] == "projectile"
    assert list(config["filters"]) == ["spfx", "spf2", "spf1", "bpf", "gpf", "iekf"]
    assert config["executor"]["name"] == "local"


def test_the_command_line_overrides_the_scenario_which_overrides_the_class(shown):
    filters = shown("scenario=range_angle", "filters=[spf1,spf2]", "filters.spf2.order=2")[
        "filters"
    ]
    assert [filters[name]["order"] for name in filters] == [6, 2]
    assert filters["spf2"]["prediction_order"] == 3


def test_the_published_filter_keeps_its_gaussian_prior_on_bimodal(shown):
    filters = shown("scenario=bimodal", "filters=[spf2,spf2_paper]")["filters"]
    assert [filters[name]["prior"] for name in filters] == ["mixture", "gaussian"]
    assert [filters[name]["branches"] for name in filters] == [True, True]


def test_a_filter_under_a_second_name(shown):
    filters = shown(
        "scenario=orbit",
        "filters=[spf2_gpf,wide]",
        "filters.wide.base=spf2_gpf",
        "+filters.wide.scouts=5e2",
    )["filters"]
    assert filters["wide"] == filters["spf2_gpf"] | {"scouts": 500}
    assert isinstance(filters["wide"]["scouts"], int)


@pytest.mark.parametrize("experiment", catalogue.names("experiment"))
def test_every_experiment_composes(shown, experiment):
    assert list(shown(f"experiment={experiment}", "filters=[bpf]")["filters"]) == ["bpf"]
    assert shown(f"+experiment={experiment}")["filters"]


def test_the_particle_sweep_covers_four_decades(shown):
    counts = shown("experiment=sweep_particles")["particles"]
    assert (counts[0], counts[-1]) == (100, 100_000)


def test_every_packaged_filter_is_listed_and_runs(spf):
    names = catalogue.names("filters")
    lines = dict(line.split(maxsplit=1) for line in spf("list").splitlines() if line[0] == " ")
    assert lines.keys() >= {*names, *catalogue.names("scenario")}
    everything = f"filters=[{','.join(names)}]"
    spf("run", f"scenario.path={FILES / 'walk.py'}", everything, *QUICK, "particles=200", "out=all")
    assert (xr.load_dataset("all/results.nc").status == 0).all()


def test_a_study_file_finds_its_files_from_anywhere(shown, tmp_path):
    shutil.copytree(FILES, tmp_path / "mine")
    (tmp_path / "mine/study.yaml").write_text(
        "scenario: {path: walk.py, options: {noise: 2}}\n"
        "filters:\n  bpf:\n  odd one: {path: saboteur.py}\n  again: {base: odd one}\nruns: 7\n"
    )
    config = shown("mine/study.yaml", "seed=3")
    assert config["scenario"]["path"] == str(tmp_path / "mine/walk.py")
    assert (config["runs"], config["seed"]) == (7, 3)
    assert [entry["class"] for entry in config["filters"].values()] == ["BPF", *["Saboteur"] * 2]
    config = shown("mine/study.yaml", "scenario=orbit", "filters=ekf")
    assert config["scenario"] == {"name": "orbit", "options": {}}
    assert list(config["filters"]) == ["ekf"]


def test_a_users_hydra_configs_come_before_the_packaged_ones(shown, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/sweep_particles.yaml").write_text("# @package _global_\nruns: 7\n")
    assert shown("--config-dir", ".", "experiment=sweep_particles")["runs"] == 7
    (tmp_path / "config.yaml").write_text(
        "defaults: [default, _self_, {override scenario: orbit}]\nseed: ${runs}\n"
    )
    for way in ["--config-path", "."], ["-cd", ".", "-cn", "config"]:
        config = shown(*way, "runs=9")
        assert (config["scenario"]["name"], config["seed"]) == ("orbit", 9)


def test_hydras_other_flags(spf):
    assert spf("run", "-c", "job", "--resolve", "-p", "store") == "covariance: true\n"
    assert yaml.safe_load(spf("run", "--cfg", "all")).keys() >= {"hydra", "runs"}
    info = [*SPF, "run", "scenario=orbit", "--info", "defaults-tree"]  # it takes over logging
    assert "scenario: orbit" in subprocess.check_output(info, text=True)


def test_a_sweep_has_a_folder_a_job_and_can_grow(spf, tmp_path):
    sweep = ("run", "filters=[ekf]", *QUICK, "hydra.sweep.dir=sweep")
    spf(*sweep, "-m", "seed=range(2)")
    assert spf(*sweep, "seed=2,1,0", "--multirun").count("Resuming") == 2
    jobs = sorted((tmp_path / "sweep").glob("*/results.nc"))
    assert [xr.load_dataset(job).attrs["seed"] for job in jobs] == [0, 1, 2]
    spf("report", "sweep")
    assert "seed" in (tmp_path / "sweep/report.html").read_text()


def test_a_study_file_can_sweep(spf, tmp_path):
    (tmp_path / "s.yaml").write_text(
        "filters: [ekf]\nhydra: {mode: MULTIRUN, sweeper: {params: {seed: '4,5'}}}\n"
    )
    spf("run", "s.yaml", *QUICK, "out=sweep")
    assert sorted(path.name for path in tmp_path.glob("sweep/*/")) == ["seed-4", "seed-5"]


def test_out_is_dated_unless_given_and_may_be_any_name(spf, tmp_path):
    for out in [], [], ["out=résultats (1)=x"]:
        spf("run", "filters=ekf", *QUICK, *out)
    assert len(list(tmp_path.glob("outputs/20*/results.nc"))) == 2
    assert (tmp_path / "résultats (1)=x/results.nc").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("filters=[spf22]", "unknown filter 'spf22'. Did you mean 'spf2'?"),
        ("filters=[BPF]", "Did you mean 'bpf'?"),
        ("filters=[]", "there are no filters"),
        ("filters=[bpf,bpf]", "filters.other.base=bpf"),
        ("filters=[a] filters.a.base=bpff", "Did you mean 'bpf'?"),
        ("filters=[bpf] filters.spf2.order=2", "'spf2' is not in filters=[bpf]"),
        ("filters.ukf.kappa=1", "not listed in filters"),
        ("filters.spf2.scout=5", "Did you mean 'filters.spf2.scouts'?"),
        ("filters.spf2.scouts=many", "must be a number"),
        ("filters.spf2.fuse=maybe", "must be true or false"),
        ("filters.spf2.prior=flat", "filter spf2: "),
        ("filters.spf2.particles=0", "filters.spf2.particles must be a whole number"),
        ("filters.iekf.particles=5", "iekf has no particles"),
        ("filters.bpf.label=[a]", "filters.bpf.label must be a text"),
        ("redo=[bfp]", "Did you mean 'bpf'"),
        ("filters=[a] filters.a.path=absent.py", "there is no file"),
        (f"filters=[a] filters.a.path={FILES}/walk.py", "must define a subclass of spf.Filter"),
        ("scenario=orbits", "Did you mean 'orbit'?"),
        ("scenario=file", "needs scenario.path"),
        (f"scenario.path={FILES}/saboteur.py", "must define scenario("),
        (f"scenario.path={FILES}/walk.py scenario.options.nois=1", "'scenario.options.noise'?"),
        (
            f"scenario.path={FILES}/walk.py scenario.options.noise=-1",
            "the scenario (walk.py, line 10): ",
        ),
        ("scenario.noise=1", "scenario.options.noise"),
        ("experiment=sweep", "unknown experiment"),
        ("executor.worker=2", "Did you mean 'executor.workers'?"),
        ("executor.workers=0", "executor.workers must be"),
        ("partciles=5", "Did you mean 'particles'?"),
        ("runs=0", "runs must be a whole number, 1 or more"),
        ("runs=2.5", "runs must be"),
        ("runs=1,2", "add -m"),
        ("~runs", "no runs"),
        ("seed=-1", "seed must be"),
        ("particles=[]", "particles must be"),
        ("particles=[10,x]", "particles must be"),
        ("lost=3", "lost holds several settings"),
        ("lost.quantile=1", "between 0 and 1"),
        ("runs=[1", "runs=[1"),
        ("projectile", "expected key=value"),
        ("absent.yaml", "there is no study file"),
        ("particles=1e13", "of memory"),
        ("runs=1e13", "of disk"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(spf, tmp_path, arguments, message):
    assert message in spf("run", *arguments.split(), status=2)
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_sent_to_workers_is_refused(spf, trial):
    with (trial.code / "walk.py").open("a") as file:
        file.write("import threading\nLOCK = threading.Lock()\n")
    source = (trial.code / "walk.py").read_text()
    (trial.code / "walk.py").write_text(source.replace("t: x[0]", "t: x[0] + LOCK.locked()"))
    assert "cannot be sent to workers" in spf(*trial.arguments("executor=local"), status=2)


def test_a_particle_count_that_cannot_be_set_is_refused(spf, tmp_path):
    (tmp_path / "mine.py").write_text("import spf\nclass Mine(spf.Filter):\n    particles = 9\n")
    assert "@dataclass" in spf("run", "filters=[mine]", "filters.mine.path=mine.py", status=2)


def test_a_users_own_value_error_keeps_its_traceback(spf, tmp_path):
    (tmp_path / "bad.py").write_text("def scenario():\n    return int('x')\n")
    with pytest.raises(ValueError, match="invalid literal"):
        spf("run", "scenario.path=bad.py")


def test_help_imports_nothing_heavy():
    script = "import sys, pipeline.cli\ntry: pipeline.cli.main(['run', '--help'])\n"
    script += "finally: print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "--multirun," in words or "--multirun" in words
    assert not {"numpy", "hydra", "ray", "matplotlib"} & set(words)


def test_the_benchmarks_end_in_one_table_of_filters_by_problems(spf, tmp_path):
    small = "filters=[ckf,sqmc]", "filters.sqmc.particles=64", "runs=2", "executor=inline"
    printed = spf(
        "run", "experiment=benchmarks", "scenario=glint,counts", *small, "report=false", "out=out"
    )
    assert re.search(r"Filter +Particles +counts +glint", printed)
    assert re.search(r"CKF +– +– +\w+", printed)  # it does not apply to counts
    assert "counts & glint" in (tmp_path / "out" / "summary.tex").read_text("utf-8")
