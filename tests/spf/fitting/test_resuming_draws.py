"""`infer(save=...)`: what is kept, what resumes, and what is refused."""

import errno
import os
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pipeline.api.draws
import spf
from pipeline.system.errors import StudyError
from spf.fitting.mcmc.chain import Chain

NOISE = spf.Gaussian(cov=1)


def level(mean):
    return spf.Model(spf.Gaussian(mean, 1), spf.Sensor(lambda x, t: x, NOISE))


def infer(**changes):
    problem = {"build": level, "observations": [1.0, 2.0], "priors": {"mean": stats.norm()}}
    problem |= {"filter": spf.BPF(particles=50), "draws": 40, "warmup": 20, "starts": 1, "rng": 1}
    with warnings.catch_warnings(action="ignore"):
        return spf.infer(**problem | changes, progress=False)


class Counted:
    """The model, which calls `then` when it has been built so many times."""

    def __init__(self, most=None, then=None):
        self.calls, self.most, self.then = 0, most, then

    def __call__(self, mean):
        self.calls += 1
        if self.calls == self.most:
            self.then()
        return level(mean)


def press_control_c():
    raise KeyboardInterrupt


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """An undisturbed run, its file, and the number of models that it built."""
    path = tmp_path_factory.mktemp("whole") / "draws.nc"
    return infer(build=(build := Counted()), save=path), path, build.calls


@pytest.fixture
def path(tmp_path):
    return tmp_path / "draws.nc"


def test_the_file_holds_the_draws_for_xarray_and_for_arviz(whole):
    draws, path, _ = whole
    xr.testing.assert_identical(draws, infer())
    for group in None, "posterior":
        xr.testing.assert_identical(draws, xr.load_dataset(path, group=group))
    before = path.stat().st_mtime_ns
    xr.testing.assert_identical(draws, infer(save=path, rng=None))
    assert path.stat().st_mtime_ns == before and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("left", [140, 70, 5])
def test_control_c_loses_nothing(whole, path, left):
    draws, _, calls = whole
    with pytest.raises(KeyboardInterrupt):
        infer(build=Counted(calls - left, press_control_c), save=path)
    assert not xr.load_dataset(path, group="posterior").attrs["converged"]
    xr.testing.assert_identical(draws, infer(build=(build := Counted()), save=path))
    assert build.calls < left + 45  # the others are spot checks


def test_the_file_that_a_kill_would_leave_resumes(whole, path, monkeypatch):
    draws, _, calls = whole
    monkeypatch.setattr(pipeline.api.draws, "SAVE_SECONDS", 0)
    monkeypatch.setattr(pipeline.api.draws, "SAVE_SHARE", np.inf)
    monkeypatch.setattr(Chain, "run_batch", lambda chain: [chain.step() for _ in range(30)])
    left = path.with_name("left.nc")
    infer(build=Counted(calls - 5, lambda: shutil.copy(path, left)), save=path)
    xr.testing.assert_equal(xr.load_dataset(left, group="posterior"), draws.isel(draw=slice(10)))
    xr.testing.assert_identical(draws, infer(save=left))


def test_more_draws_are_added(whole, path):
    shutil.copy(whole[1], path)
    xr.testing.assert_identical(infer(draws=60, save=path), infer(draws=60))
    assert xr.load_dataset(path).sizes["draw"] == 60


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"observations": [1.0, 2.5]}, "observations is not the same"),
        ({"times": [1, 3]}, "times is not the same"),
        ({"priors": {"mean": stats.norm(0, 2)}}, "prior of mean is not the same"),
        ({"filter": spf.BPF(particles=60)}, "filter was BPF.*50.* and is BPF.*60"),
        ({"rng": 2}, "seed is not the same"),
        ({"chains": 3}, "chains was 2, and is 3"),
        ({"draws": 30}, "cannot fall to 30"),
        ({"build": lambda mean: level(mean + 1e-6)}, "model, or a file that it reads, has changed"),
        ({"build": lambda mean: level(min(mean, 1.5))}, "model, or a file that it reads"),
    ],
)
def test_another_problem_is_refused(whole, changes, words):
    before = whole[1].read_bytes()
    with pytest.raises(ValueError, match=words):
        infer(save=whole[1], **changes)
    assert whole[1].read_bytes() == before


def test_another_release_is_refused(whole, monkeypatch):
    monkeypatch.setattr(pipeline.api.draws, "versions", lambda: {"scout-particle-filter": "99"})
    with pytest.raises(ValueError, match=r"version of scout-particle-filter was .* and is 99"):
        infer(save=whole[1])


@pytest.mark.parametrize("kind", ["text", "empty", "dataset", "added to"])
def test_a_file_of_the_users_is_left_alone(whole, path, kind):
    if kind == "dataset":
        whole[0].to_netcdf(path, group="posterior")
    elif kind == "added to":
        whole[0].to_netcdf(shutil.copy(whole[1], path), "a", group="prior")
    else:
        path.write_text("notes" * (kind == "text"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="is there already"):
        infer(save=path, draws=60)
    assert path.read_bytes() == before


def test_a_file_that_appears_meanwhile_is_left_alone(path):
    with pytest.raises(ValueError, match="another program has written"):
        infer(build=Counted(20, lambda: path.write_text("notes")), save=path)
    assert path.read_text() == "notes"


def test_a_full_disk_leaves_the_last_file_whole(whole, path, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    shutil.copy(whole[1], path)
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(StudyError, match=r"cannot write to .*No space left"):
        infer(save=path, draws=60)
    assert path.read_bytes() == whole[1].read_bytes() and os.listdir(path.parent) == [path.name]
