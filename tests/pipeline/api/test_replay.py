"""One stored run, again."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from harness import FILES
from level_study import LEVEL, QUICK, level, results

import spf as library
from pipeline.metrics.scored import ScoredStudy
from pipeline.report import tables
from pipeline.report.study import StudyReport


def test_the_reports_commands_replay_the_worst_runs(spf):
    own = "filters=[bpf,ekf]", "particles=[20,50]", "filters.ekf.options.drift=true"
    spf(*LEVEL, *own, "runs=6", "out=o")
    stored = results("o")
    worst = (
        tables.worst_runs(StudyReport(ScoredStudy(stored)).ranking).cells.groupby("Filter").first()
    )
    errors = ((stored["estimate"] - stored["truth"]) ** 2).sel(filter="ekf", particles=20)
    assert worst.loc["EKF", "Run"] == str(int(errors.mean(["step", "state"]).argmax("run")))
    for command in worst["To replay it"]:
        assert "It has the stored bits." in spf(*shlex.split(command)[1:])
    assert len(list(Path("o/replays").glob("*.png"))) == 2
    assert "no study" in spf("replay", "nowhere", "--filter=ekf", "--run=0", status=2)


def test_a_changed_model_is_noticed(spf):
    shutil.copy(FILES / "level.py", "level.py")
    spf("run", "scenario.path=level.py", *QUICK, "filters=[bpf]", "runs=2", "out=o")
    track = library.load("o").replay("bpf", run=1)
    np.testing.assert_array_equal(track.estimate, results("o")["estimate"][0, 0, 1])

    Path("level.py").write_text(Path("level.py").read_text().replace("cov=1.0", "cov=2.0"))
    assert "differs from the stored one from step 1" in spf(
        "replay", "o", "--filter=bpf", "--run=1", status=1
    )
    with pytest.warns(library.FilterWarning, match="differs"):
        library.load("o").replay("bpf", run=1)


def test_a_failed_run_from_python_gives_its_steps_so_far(tmp_path):
    class Fragile(library.BPF):
        def update(self, belief, measurement, rng):
            if belief.step == 4:
                raise library.FilterError("it broke")
            return super().update(belief, measurement, rng)

    found = library.study(level(), {"mine": Fragile()}, [10, 20], runs=2, out=tmp_path)
    with pytest.warns(library.FilterWarning, match="step 4: it broke") as caught:
        track = found.replay("mine", run=1, particles=20)
    assert len(caught) == 1
    np.testing.assert_array_equal(track.estimate, found.dataset["estimate"][0, 1, 1, :3])
    for arguments, message in [
        (("mine", 1), "10 and 20 particles"),
        (("mine", 2, 10), "from 0 to 1"),
        (("yours", 0), "unknown filter"),
    ]:
        with pytest.raises(ValueError, match=message):
            found.replay(*arguments)
    with pytest.raises(ValueError, match=r"made by spf\.study"):
        library.load(tmp_path).replay("mine", 0, 10)
