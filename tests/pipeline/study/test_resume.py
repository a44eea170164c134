"""The same command with the same `out` computes what is missing, and nothing else."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harness import RUNS, assert_same_bits, snapshot

from pipeline.report.writing import write_report
from pipeline.store import open_results
from pipeline.store.schema import Status
from pipeline.system import user_code, versions


def stop_at(spf, trial, reference, run):
    """Leave the study unfinished, with the runs before `run` stored one to a shard."""
    cue = trial.cue(reference, run, "bug")
    with pytest.raises(ZeroDivisionError):
        spf(*trial.arguments("executor.runs_per_task=1"))
    cue.unlink()


@pytest.mark.parametrize(
    "change",
    ["executor.runs_per_task=1", "executor.runs_per_task=7", "filters=[mine,ekf,spf2]"],
)
def test_batching_and_order_change_no_bit(spf, trial, reference, change):
    spf(*trial.arguments(change))
    assert_same_bits(trial.results(), reference)


def test_a_study_grows_in_runs_filters_and_particles(spf, trial, reference):
    spf(*trial.arguments("runs=2", "filters=[mine]", "particles=50"))
    first = trial.results().seconds
    spf(*trial.arguments("runs=9", "filters=[ekf,mine]", "particles=50"))
    assert "Resuming: 18 of 60" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)
    assert trial.results().seconds.sel(first.coords).equals(first)


def test_a_finished_study_is_left_alone_but_its_executor_and_report_may_change(spf, trial):
    spf(*trial.arguments("runs=3"))
    before, written = trial.results(), (trial.out / "results.nc").stat().st_mtime_ns
    spf(*trial.arguments("runs=3"))
    assert (trial.out / "results.nc").stat().st_mtime_ns == written
    spf(*trial.arguments("runs=3", "executor=local", "executor.time_limit=9", "lost.error=0.25"))
    assert trial.results().equals(before)
    assert "error: 0.25" in trial.results().attrs["config"]


def test_other_settings_may_not_change(spf, trial):
    messages = {
        "seed=1": "seed was 0, and is 1",
        "filters.spf2.scouts=7": "filters.spf2.scouts was 100, and is 7",
        "scenario.options.noise=2": "scenario.options.noise was unset, and is 2",
        "store.covariance=false": "store.covariance was true",
        "runs=2": "runs was 3",
        "filters=[spf2,mine]": "filter ekf would be dropped",
        "particles=20": "particles=50 would be dropped",
    }
    spf(*trial.arguments("runs=3"))
    before = snapshot(trial.out)
    for change, message in messages.items():
        assert message in spf(*trial.arguments("runs=3", change), status=2)
        assert snapshot(trial.out) == before


def test_no_file_of_the_users_may_change(spf, trial):
    (trial.code / "noise.txt").write_text("0.5\n")
    (trial.code / "near.py").write_text("SCALE = 1\n")
    (trial.code / "data.csv").write_text("time,y\n1,0.2\n")
    with (trial.code / "walk.py").open("a") as file:
        file.write("import near, numpy\nnumpy.loadtxt(__file__.replace('walk.py', 'noise.txt'))\n")
    arguments = trial.arguments("runs=1", f"data={trial.code / 'data.csv'}")
    spf(*arguments)
    for name in "walk.py", "saboteur.py", "near.py", "noise.txt", "data.csv":
        path = trial.code / name
        original = path.read_text()
        path.write_text(original + ("2,0.3\n" if name == "data.csv" else "2\n"))
        named = "given as data" if name == "data.csv" else name
        assert f"the file {named} has changed" in spf(*arguments, status=2)
        path.write_text(original)
    assert "Resuming" in spf(*arguments)


def test_the_scenarios_times_may_not_change_wherever_they_come_from(spf, trial, monkeypatch):
    path = trial.code / "walk.py"
    path.write_text("import os\n" + path.read_text().replace("3.0]", "float(os.environ['END'])]"))
    monkeypatch.setenv("END", "3")
    spf(*trial.arguments("runs=1"))
    monkeypatch.setenv("END", "4")
    assert "times or data) has changed" in spf(*trial.arguments("runs=2"), status=2)


def test_the_version_may_not_change(spf, trial, monkeypatch):
    spf(*trial.arguments("runs=1"))
    monkeypatch.setattr(versions.metadata, "version", lambda _: "99.0")
    assert "the version of scout-particle-filter was" in spf(*trial.arguments("runs=2"), status=2)


def test_a_run_that_crashes_is_marked_and_tried_again_on_resuming(spf, trial, reference):
    cue = trial.cue(reference, 5, "run out of memory")
    printed = spf(*trial.arguments("particles=20", "runs=8", "executor.runs_per_task=4"))
    assert "1 of the filter runs crashed" in printed
    status = trial.results().status.to_series()
    assert status[status != Status.OK].to_dict() == {("mine", 20, 5): Status.CRASHED}
    cue.unlink()
    spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


def test_a_study_and_its_files_may_move(spf, trial, reference, tmp_path):
    spf(*trial.arguments("runs=5"))
    trial.code = shutil.move(trial.code, tmp_path / "elsewhere")
    trial.out = shutil.move(trial.out, tmp_path / "moved")
    assert "Resuming" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


def test_a_file_that_runs_read_is_followed_to_a_copy_of_the_code(spf, trial, tmp_path):
    path, gain = trial.code / "walk.py", "float(open(__file__ + '_gain').read())"
    path.write_text(path.read_text().replace("lambda x, t: x[0]", f"lambda x, t: x[0] * {gain}"))
    (trial.code / "walk.py_gain").write_text("1")
    spf(*trial.arguments("runs=1", "filters=[mine]"))
    trial.code = shutil.copytree(trial.code, tmp_path / "copy")
    (trial.code / "walk.py_gain").write_text("2")
    assert "copy/walk.py_gain has changed" in spf(*trial.arguments("runs=1"), status=2)


def test_a_mistake_that_stored_no_run_may_be_corrected(spf, trial, reference):
    stop_at(spf, trial, reference, run=0)
    spf(*trial.arguments("runs=1", "seed=5"))
    assert trial.results().attrs["seed"] == 5


def test_files_that_are_not_a_studys_are_not_overwritten(spf, trial):
    trial.out.mkdir()
    (trial.out / "config.yaml").write_text("mine")
    assert "config.yaml is in the way" in spf(*trial.arguments(), status=2)
    assert (trial.out / "config.yaml").read_text() == "mine"


def test_damaged_shards_are_computed_again(spf, trial, reference):
    stop_at(spf, trial, reference, run=10)
    empty, cut, flipped = trial.shards()[2:5]
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:-200])
    truth = reference.truth.sel(run=3).values.tobytes()
    assert truth in flipped.read_bytes()
    flipped.write_bytes(flipped.read_bytes().replace(truth, truth[::-1]))
    assert "Resuming: 35 of 60" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)
    assert not (trial.out / "partial").exists()


def test_a_lost_shards_exact_posterior_is_computed_again(spf, trial, reference):
    for filters, run in ("filters=[mine]", 6), ("filters=[spf2,ekf,mine]", 8):
        cue = trial.cue(reference, run, "bug")
        with pytest.raises(ZeroDivisionError):
            spf(*trial.arguments("executor.runs_per_task=1", filters))
        cue.unlink()
    cut = trial.shards()[2]
    cut.write_bytes(cut.read_bytes()[:-200])
    spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)


READS_NETCDF = """
import netCDF4
import numpy as np
import spf

def gains():
    with netCDF4.Dataset("gains.nc") as file:
        return np.array(file["gain"][:])

def scenario(lazily=False):
    table = None if lazily else gains()
    noise = spf.Gaussian(cov=1)
    sensor = spf.Sensor(lambda x, t: x * (gains() if lazily else table)[int(t)], noise)
    return spf.Scenario(spf.Model(spf.Gaussian(0, 1), sensor), [1, 2, 3])
"""


@pytest.mark.parametrize(("lazily", "size"), [(False, 50), (False, 4), (True, 50)])
def test_a_file_that_python_never_opens_may_not_change(spf, trial, lazily, size):
    (trial.code / "walk.py").write_text(READS_NETCDF)
    study = trial.arguments(
        "runs=1", "exact=false", "bound=false", f"scenario.options.lazily={lazily}"
    )
    gains = xr.Dataset({"gain": ("step", np.ones(size))})
    gains.to_netcdf("gains.nc")
    spf(*study)
    assert "Resuming" in spf(*study, "runs=2")
    gains["gain"][3] = 1.001
    gains.to_netcdf("gains.nc")
    assert "gains.nc has changed" in spf(*study, "runs=3", status=2)


@pytest.mark.parametrize(
    "written", ["x[0], noise=spf.Gaussian(cov=", "x[0] * gain, noise=spf.Gaussian(cov=0 * "]
)
def test_the_models_numbers_may_not_change_wherever_they_come_from(
    spf, trial, monkeypatch, written
):
    path = trial.code / "walk.py"
    text = path.read_text().replace("x[0], noise=spf.Gaussian(cov=0.1", f"{written}gain + 0.1")
    path.write_text(f"import os\ngain = float(os.environ['GAIN'])\n{text}")
    monkeypatch.setenv("GAIN", "1")
    spf(*trial.arguments("runs=1"))
    monkeypatch.setenv("GAIN", "1.5")
    assert "the code or the values of the model" in spf(*trial.arguments("runs=2"), status=2)


def test_a_model_with_random_numbers_of_its_own_may_resume(spf, trial):
    (trial.code / "walk.py").write_text(
        "import numpy as np\nimport spf\ndef scenario():\n"
        "    draw = lambda x, t, rng: np.random.default_rng().normal(x)\n"
        "    sensor = spf.Likelihood(lambda y, x, t: -((y[0] - x[0]) ** 2) / 2, draw)\n"
        "    return spf.Scenario(spf.Model(spf.Gaussian(0, 1), sensor), [1, 2])"
    )
    spf(*trial.arguments("runs=1", "exact=false"))
    assert "Resuming" in spf(*trial.arguments("runs=2", "exact=false"))


@pytest.mark.parametrize("name", ["walk.py", "helper.py"])
def test_a_scenario_in_a_folder_that_is_not_watched(spf, trial, tmp_path, monkeypatch, name):
    monkeypatch.setattr(user_code, "_SYSTEM_FOLDERS", [*user_code._SYSTEM_FOLDERS, tmp_path])
    for each, text in ("walk.py", "import helper\n"), ("helper.py", ""):
        with (trial.code / each).open("a") as file:
            file.write(text)
    spf(*trial.arguments("runs=1"))
    with (trial.code / name).open("a") as file:
        file.write("edited = True\n")
    assert f"{name} has changed" in spf(*trial.arguments("runs=2"), status=2)


def test_the_projects_own_source_may_not_change(spf, trial, tmp_path, monkeypatch):
    spf(*trial.arguments("runs=1"))
    for package in "spf", "pipeline":
        shutil.copytree(Path(versions.__file__).parents[2] / package, tmp_path / "copy" / package)
    monkeypatch.setattr(
        versions, "__file__", str(tmp_path / "copy" / "pipeline/system/versions.py")
    )
    monkeypatch.setattr("pipeline.study.layout.source_digest", versions.source_digest.__wrapped__)
    assert "Resuming" in spf(*trial.arguments("runs=2"))
    with (tmp_path / "copy" / "spf" / "__init__.py").open("a") as file:
        file.write("edited = True\n")
    assert "the source of spf has changed" in spf(*trial.arguments("runs=3"), status=2)


def test_an_unfinished_study_can_be_read_and_reported(spf, trial, reference, capsys):
    stop_at(spf, trial, reference, run=10)
    with open_results(trial.out) as results:
        pending = (results.status == Status.PENDING).all(["filter", "particles"])
        assert pending.values.tolist() == [False] * 10 + [True] * (RUNS - 10)
        np.testing.assert_array_equal(results.estimate[:, :, :10], reference.estimate[:, :, :10])
    write_report([trial.out], trial.out, figures=False)
    assert "unfinished" in "".join(capsys.readouterr()).lower()


def test_the_stored_config_reruns_the_study(spf, trial, tmp_path):
    spf(*trial.arguments("runs=2"))
    stored, first = trial.out, trial.results()
    for i, way in enumerate([[stored / "config.yaml"], ["-cd", stored, "-cn", "config"]]):
        trial.out = tmp_path / f"again{i}"
        spf("run", *way, f"out={trial.out}")
        assert_same_bits(trial.results(), first)


def test_redo_computes_an_edited_filter_again_and_keeps_the_rest(spf, trial, reference):
    spf(*trial.arguments())
    before = trial.results()
    with (trial.code / "saboteur.py").open("a") as file:
        file.write("# edited\n")
    assert "Add redo=[mine]" in spf(*trial.arguments(), status=2)
    assert "Add redo=[ekf,mine]" in spf(*trial.arguments("redo=[ekf]"), status=2)
    assert "redo" not in spf(*trial.arguments("seed=1"), status=2).replace(str(trial.out), "")
    spf(*trial.arguments("redo=[mine]"))
    assert_same_bits(trial.results(), reference)
    is_kept = (trial.results().seconds == before.seconds).all(["particles", "run"])
    assert is_kept.values.tolist() == [True, True, False]
    assert "redo:" not in (trial.out / "config.yaml").read_text()


def test_a_redo_that_is_cut_short_never_mixes_old_and_new(spf, trial, reference):
    spf(*trial.arguments())
    cue = trial.cue(reference, RUNS - 1, "bug")
    with pytest.raises(ZeroDivisionError):
        spf(*trial.arguments("redo=[mine]", "executor.runs_per_task=1"))
    cue.unlink()
    assert f"{5 * RUNS - 2} of {5 * RUNS} filter runs are stored" in spf(*trial.arguments())
    assert_same_bits(trial.results(), reference)
