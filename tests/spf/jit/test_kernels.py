"""Compiled kernels: their results, their arguments, their cache, and their bits elsewhere."""

import os
import re
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import spf
from spf.distributions import normal_draws
from spf.distributions.resampling import systematic
from spf.jit import layout
from spf.jit.cache import cached
from spf.numerics import linalg
from spf.tracing.trace import trace


def test_the_example_in_the_docstring():
    source = re.search(r"    @kernel.*return result", spf.jit.__doc__, re.S)[0]
    exec(textwrap.dedent(source), names := dict(vars(spf.jit)))
    points = np.random.default_rng(0).normal(size=(2, 11))
    distances = names["squared_distances"](points, [1, 2])
    np.testing.assert_allclose(distances, np.sum((points.T - [1, 2]) ** 2, axis=1))


def test_normal_draws():
    normals = normal_draws.independent_normals(3, 333_333, np.random.default_rng(1))
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    assert np.mean(abs(normals) > 4) == pytest.approx(2 * special.ndtr(-4), rel=0.4)
    flat = normals.ravel()
    for lag in 1, 8, 500_000:  # the next lane, the same lane, and the other of a pair
        for power in 1, 2:
            assert abs(np.corrcoef(flat[lag:] ** power, flat[:-lag] ** power)[0, 1]) < 0.005
    # Each coordinate of Sobol points has one in each of their equally likely intervals.
    levels = np.sort(special.ndtr(normal_draws.sobol_normals(2, 4096, np.random.default_rng(2))))
    assert (np.floor(4096 * levels) == np.arange(4096)).all()


ODD = [
    np.arange(6).reshape(2, 3),
    np.ones((2, 3), "f4"),
    np.ones((2, 3), ">f8"),
    np.arange(12.0).reshape(3, 4).T[::-2],
    np.frombuffer(bytes(49), float, 6, 1).reshape(2, 3),
    np.broadcast_to(1.5, (2, 9)),
    np.ones((2, 0)),
    [[1, 2.5], [True, 0]],
]
WRONG = [np.ones(2), np.ones((3, 2)), np.ones((0, 2)), np.ones((2, 2, 2)), np.ones((2, 2), complex)]
WRONG += [np.full((2, 2), "a"), [[1], [2, 3]], None, 1.0]
KERNELS = {
    "program": trace(lambda x: (x[0] * x[1], np.sin(x[0])), 2),
    "jacobian": lambda points: trace(lambda x: x[0] * x[1], 2).linearize(points)[1],
    "density": spf.Gaussian([1, 2], [[2, 1], [1, 3]]).log_density,
    "draws": spf.Gaussian([1, 2], [[2, 1], [1, 3]]).from_normal,
}


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_whatever_is_passed_is_converted_or_refused(kernel):
    for points in ODD:
        np.testing.assert_array_equal(kernel(points), kernel(np.array(points, float, order="C")))
    for points in WRONG:
        with pytest.raises((ValueError, TypeError)):
            kernel(points)


@pytest.mark.parametrize("weights", [[], [0, 0], [np.nan, 1], [np.inf, 1], [-5, 1, 9], [1e308] * 3])
def test_invalid_weights_choose_no_parent_that_is_not_there(weights):
    parents = systematic(np.array(weights, float), 7, np.random.default_rng(0))
    assert parents.min() >= 0 and parents.max() < max(len(weights), 1)


def test_sizes_that_cannot_be_are_refused_and_nothing_leaks():
    for size, count in (-300, -300), (2**40, 2**40):
        with pytest.raises((ValueError, MemoryError)):
            normal_draws.independent_normals(size, count, np.random.default_rng(0))
    matrix = np.eye(3)
    before = sys.getrefcount(matrix)
    for _ in range(100):
        product = linalg.product(matrix, matrix)
        with pytest.raises(ValueError, match="shapes"):
            linalg.product(matrix, np.eye(2))
    assert (sys.getrefcount(matrix), sys.getrefcount(product)) == (before, 2)


def test_the_cache_is_used_only_when_it_is_whole_and_private(tmp_path, monkeypatch):
    monkeypatch.setenv("SPF_CACHE", str(folder := tmp_path / "cache"))
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: cached("a", lambda: b"code" * 9999), range(64))) == {
            b"code" * 9999
        }
    (stored,) = folder.iterdir()
    assert cached("a", lambda: b"new") == b"code" * 9999
    stored.write_bytes(stored.read_bytes()[:-1])
    assert cached("a", lambda: b"new") == b"new"
    if hasattr(os, "getuid"):
        folder.chmod(0o777)
        assert cached("a", lambda: b"newer") == b"newer"
    monkeypatch.setenv("SPF_CACHE", str(stored / "cannot be made"))
    assert cached("a", lambda: b"afresh") == b"afresh"


def test_a_full_disk_or_no_home_only_costs_the_cache(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setenv("SPF_CACHE", str(tmp_path))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        made = cached("a", lambda: b"code" * 99)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert made == b"code" * 99 and not list(tmp_path.iterdir())
    for name in "SPF_CACHE", "XDG_CACHE_HOME":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", os.devnull)
    assert cached("a", lambda: b"afresh") == b"afresh"


@pytest.mark.parametrize(
    "name", ["WORD", "TYPE", "DATA", "DEPTH", "DIMENSIONS", "DTYPE", "FLAGS", "NUMPY_ABI"]
)
def test_another_layout_is_refused(name, monkeypatch):
    monkeypatch.setattr(layout, name, getattr(layout, name) + 1)
    with pytest.raises(ValueError, match="standard 64-bit CPython"):
        layout.check_layout()


def test_the_layout_is_checked_before_cached_code_runs():
    linalg.product(np.eye(2), np.eye(2))
    script = (
        "from spf.jit import layout; layout.TYPE = 3; from spf.numerics.linalg import product; "
    )
    script += "import numpy; product(numpy.eye(2), numpy.eye(2))"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "cannot run on Python" in run.stderr


DIGESTS = """
import hashlib, sys, numpy as np, spf
if sys.argv[1:]:
    import spf.jit.engine
    spf.jit.engine.processor = lambda: ("", "")
filters = [spf.EKF(), spf.IEKF(), spf.UKF(), spf.GSF()] + [
    kind(particles=100)
    for kind in (spf.BPF, spf.RPF, spf.SQMC, spf.GPF, spf.SPF1, spf.SPF2, spf.SPFX, spf.ETKF)
]
for name in "projectile", "range_angle", "coordinated_turn", "reentry", "volatility":
    scenario = getattr(spf.scenarios, name)()
    y = scenario.realize(*map(np.random.default_rng, range(3))).observations[:8]
    for filter in filters:
        track = filter.run(scenario.model, y, scenario.times[:8], rng=1)
        parts = track.estimate, track.covariance, track.nis, track.log_likelihood
        print(name, filter, hashlib.sha256(b"".join(map(bytes, parts))).hexdigest())
"""


@pytest.mark.skipif("X86_V3" not in str(np.show_config("dicts")), reason="it has no older form")
def test_the_bits_are_the_same_on_a_processor_with_the_narrowest_vectors():
    old = {"NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4", "OPENBLAS_CORETYPE": "Nehalem"}
    here, there = (
        subprocess.run(
            [sys.executable, "-W", "ignore", "-c", DIGESTS, *arguments],
            env=os.environ | more, check=True, capture_output=True, text=True,
        ).stdout.splitlines()
        for arguments, more in [([], {}), (["old"], old)]
    )  # fmt: skip
    assert len(here) == 60 and here == there
