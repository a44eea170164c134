"""No command replaces or deletes a file that it did not write, or that has been edited since."""

import shutil
from pathlib import Path

import netCDF4
import pytest
from harness import FILES, snapshot

import spf as library
from pipeline.store.outputs import BACKUP, CHECKSUMS, Outputs

STUDY = ("run", f"scenario.path={FILES / 'walk.py'}", "filters=[ekf]", "executor=inline", "out=o")
STUDY += ("runs=2", "exact=false", "bound=false")
OUT = Path("o")

pytestmark = pytest.mark.usefixtures("short_page")


def plant(name, text="my own"):
    path = OUT / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def test_a_study_in_the_folder_of_its_own_input(spf, monkeypatch):
    spf("new", OUT)
    monkeypatch.chdir(OUT)
    shutil.copy("measurements.csv", "estimates.csv")
    Path("summary.tex").write_text("my own")
    before = snapshot(Path())
    study = "scenario.path=problem.py", "filters=[ekf]", "runs=1", "executor=inline", "out=."
    printed = spf("run", *study, "data=estimates.csv", status=2)
    assert "estimates.csv is in the way" in printed and "summary.tex is in the way" in printed
    assert snapshot(Path()) == before | {Path(".lock"): b""}


@pytest.mark.parametrize(
    "name",
    [
        *("results.nc", "config.yaml", "study.json", "partial/00000000.npz", CHECKSUMS),
        *("summary.csv", "comparisons.csv", "report.html", "method.txt"),
    ],
)
def test_a_file_in_the_way_is_refused_before_any_work(spf, name):
    plant(name)
    assert Path(name).parts[0] in spf(*STUDY, status=2)
    assert snapshot(OUT) == {OUT / name: b"my own", OUT / ".lock": b""}


def test_files_that_are_in_nobodys_way_stay(spf):
    own = [plant(name) for name in ("notes.txt", "estimates.csv", "figures/map.png", "ekf.oem")]
    spf(*STUDY)
    spf(*STUDY, "runs=3", "redo=[ekf]")
    spf("report", OUT)
    assert [path.read_text() for path in own] == ["my own"] * 4


@pytest.mark.parametrize("name", ["figures/rmse.pdf", "figures"])
def test_a_figure_in_the_way_costs_no_results(spf, name):
    figure = plant(name)
    assert f"{name} is in the way" in spf(*STUDY, status=2)
    assert figure.read_text() == "my own" and not (OUT / "summary.csv").exists()
    figure.rename("mine.pdf")
    assert "Resuming: 2 of 2" in spf(*STUDY)


@pytest.mark.parametrize("name", ["summary.tex", "figures/rmse.png"])
def test_an_edited_file_is_the_users(spf, name):
    spf(*STUDY)
    with (OUT / name).open("ab") as file:
        file.write(b"% edited")
    before = snapshot(OUT)
    assert f"{name} has changed since spf wrote it" in spf("report", OUT, status=2)
    with pytest.raises(ValueError, match=name):
        library.load(OUT).report()
    assert snapshot(OUT) == before
    spf("report", OUT, "--out", "elsewhere")


def test_results_that_were_added_to_are_not_gathered_anew(spf):
    spf(*STUDY, "report=false")
    with netCDF4.Dataset(OUT / "results.nc", "a") as file:
        file.remark = "my own"
    for more in "runs=3", "redo=[ekf]":
        assert "results.nc has changed" in spf(*STUDY, "report=false", more, status=2)
    spf(*STUDY, "report=false")
    assert library.load(OUT).dataset.attrs["remark"] == "my own"


def test_the_stored_config_may_be_edited_and_run(spf):
    spf(*STUDY, "report=false")
    config = OUT / "config.yaml"
    config.write_text(edited := config.read_text().replace("runs: 2", "runs: 3  # one more"))
    assert "Resuming: 2 of 3" in spf("run", config)
    assert "config.yaml has changed" in spf("run", config, "runs=4", status=2)
    assert config.read_text() == edited


@pytest.mark.parametrize("is_dangling", [False, True])
def test_a_link_is_neither_followed_nor_replaced(spf, tmp_path, is_dangling):
    OUT.mkdir()
    if not is_dangling:
        (tmp_path / "thesis.tex").write_text("my own")
    for name in "summary.tex", "study.yaml":
        (OUT / name).symlink_to(tmp_path / "thesis.tex")
    assert "summary.tex is in the way: it is a link" in spf(*STUDY, status=2)
    assert "already has study.yaml" in spf("new", OUT, status=2)
    assert (OUT / "summary.tex").is_symlink()
    assert is_dangling != (tmp_path / "thesis.tex").exists()


def test_the_folder_of_figures_may_be_a_link(spf, tmp_path):
    OUT.mkdir()
    (tmp_path / "paper").mkdir()
    (OUT / "figures").symlink_to(tmp_path / "paper")
    spf(*STUDY)
    spf("report", OUT)
    assert (tmp_path / "paper" / "rmse.pdf").is_file() and (OUT / "figures").is_symlink()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ((*STUDY, "-m", "seed=1,2"), "summary.csv"),
        ((*STUDY, "-m", "seed=1,2"), "seed-2/summary.tex"),
        (("reproduce", "--quick", "--out", OUT), "claims.md"),
    ],
)
def test_several_studies_are_refused_before_the_first(spf, command, name):
    plant(name)
    assert f"{name} is in the way" in spf(*command, status=2)
    assert not list(OUT.rglob("study.json"))


def test_the_report_does_not_replace_its_studys_data(spf):
    Path("y.csv").write_text("time,y\n1,0.2\n2,0.1\n")
    spf(*STUDY, "report=false", "data=y.csv", "runs=1")
    for name in "results.nc", "study.json", "config.yaml":
        (OUT / name).unlink()
    given = "data=o/estimates.csv", "table.columns={y: std_x}"
    assert "would replace" in spf(*STUDY, "report=false", *given, status=2)


def test_only_unedited_files_of_an_earlier_report_are_removed(tmp_path):
    with Outputs(tmp_path).drafts("report") as drafts:
        for name in "kept.csv", "stale.oem", "edited.oem":
            (drafts / name).write_text("first")
    for name in "edited.oem", "theirs.oem":
        (tmp_path / name).write_text("my own")
    with Outputs(tmp_path).drafts("report", superseding=["*.oem"]) as drafts:
        (drafts / "new.oem").write_text("second")
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"kept.csv", "edited.oem", "theirs.oem", "new.oem", CHECKSUMS}


def test_files_are_still_known_after_their_moves_were_interrupted(tmp_path, monkeypatch):
    def write(text):
        with Outputs(tmp_path).drafts("report") as drafts:
            for name in "ab":
                (drafts / name).write_text(text)

    def move_and_stop(draft, path):
        draft.replace(path)
        raise KeyboardInterrupt

    write("first")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("shutil.move", move_and_stop)
        write("second")
    assert {(tmp_path / name).read_text() for name in "ab"} == {"first", "second"}
    write("third")
    assert {(tmp_path / name).read_text() for name in "ab"} == {"third"}


@pytest.mark.parametrize("release", ["version1", "release_0.5.0"])
def test_an_earlier_releases_report_is_renewed_and_kept(spf, release):
    shutil.copytree(FILES / release, OUT)
    own = plant("method.txt")
    assert "method.txt is in the way" in spf("report", OUT, status=2)
    own.unlink()
    assert BACKUP in spf("report", OUT)
    assert BACKUP not in spf("report", OUT)
    kept = {path.name: content for path, content in snapshot(OUT / BACKUP).items()}
    assert kept == {path.name: path.read_bytes() for path in (FILES / release).glob("*.[ct][se]?")}


def test_a_page_without_checksums_is_known_with_its_figures(spf):
    spf(*STUDY)
    (OUT / CHECKSUMS).unlink()
    drawn = (OUT / "figures" / "rmse.png").read_bytes()
    plant("figures/rmse.png")
    assert "rmse.png is in the way" in spf("report", OUT, status=2)
    (OUT / "figures" / "rmse.png").write_bytes(drawn)
    spf("report", OUT)
    assert {"report.html", "rmse.png", "rmse.pdf"} < {path.name for path in snapshot(OUT / BACKUP)}
