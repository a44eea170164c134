"""Machine code against NumPy, at its door, on disk and on another processor."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

import spf
from spf.distributions import normal_draws
from spf.distributions.resampling import systematic
from spf.jit import layout
from spf.jit.cache import cached
from spf.numerics import elementary, factorizations, linalg
from spf.tracing import machine
from spf.tracing.tracer import trace

EDGES = [0.0, -0.0, np.nan, np.inf, -np.inf, 1, -1, 0.5, 2, -3, 5e-324, -1e-310, 1e308, -1e308]
EDGES += [709.7, 709.8, -745, -746, 1e6, 1.1e6, 1e22, np.pi, np.pi / 2, -np.pi / 4, 2.5, 1 + 1e-15]
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


@np.errstate(all="ignore")
def assert_as_numpy(operation, arguments):
    count = len(arguments)
    code = machine.Code.of(count, 0, [(count, operation, tuple(range(count)))], [count], [])
    ours, right = code.bound([], 0.0, None)(arguments)[0], 1.0 * operation(*arguments)
    np.testing.assert_allclose(
        ours, right, rtol=1e-13 if "erfc" in str(operation) else 1e-15, atol=1e-307
    )
    if operation not in (np.maximum, np.minimum):  # NumPy's own choice of zero varies
        assert (np.signbit(ours) == np.signbit(right))[~np.isnan(right)].all()


@pytest.mark.parametrize("operation", machine.RULES, ids=lambda operation: operation.__name__)
def test_each_operation_at_its_edges_and_between(operation):
    count, rng = machine.arity(operation), np.random.default_rng(0)
    assert_as_numpy(operation, np.array(np.meshgrid(*[EDGES] * count)).reshape(count, -1))
    assert_as_numpy(
        operation, rng.normal(size=(count, 5000)) * 10 ** rng.uniform(-4, 4, (count, 5000))
    )


@seeded
@given(arrays(float, (3, 11), elements=st.floats()))
def test_every_operation_on_any_floats(numbers):
    for operation in machine.RULES:
        assert_as_numpy(operation, numbers[: machine.arity(operation)])


STEPS = [np.add, np.subtract, np.multiply, np.hypot, np.arctan2, np.maximum]
STEPS += [lambda a, b: np.sin(a) * 2.5, lambda a, b: np.where(a > b, a * a, np.exp(b / 9))]


@seeded
@given(
    st.lists(
        st.tuples(st.sampled_from(STEPS), st.integers(0, 99), st.integers(0, 99)), max_size=12
    ),
    st.integers(0, 150),
)
def test_any_program_and_its_jacobian_whatever_the_batch(recipe, count):
    def function(x):
        values = list(x)
        for step, a, b in recipe:
            values.append(step(values[a % len(values)], values[b % len(values)]))
        return values[-3:]

    program, points = trace(function, 3), np.random.default_rng(count).normal(size=(3, count))
    values, jacobians = program.linearize(points)
    np.testing.assert_allclose(values, function(points), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(
        jacobians, program._jets(points)[:, 1:].transpose(2, 0, 1), rtol=1e-9, atol=1e-12
    )
    np.testing.assert_array_equal(program(points[:, 5:14]), values[:, 5:14])


@pytest.mark.parametrize("size", [0, 1, 3, 8, 13, 60])
def test_the_algebra(size):
    rng = np.random.default_rng(size)
    matrix, points, weights = (
        rng.normal(size=(size, size)),
        rng.normal(size=(size, 77)),
        rng.dirichlet(np.ones(77)),
    )
    stack, close = rng.normal(size=(11, size, size)), {"rtol": 1e-9, "atol": 1e-11}
    np.testing.assert_allclose(
        linalg.mapped(matrix, points, points[:, 0]),
        matrix @ points + points[:, :1],
        **close,
    )
    for left, right in (stack, stack[::-1]), (matrix, stack), (stack, matrix), (matrix, points):
        np.testing.assert_allclose(linalg.product(left, right), left @ right, **close)
    mean, cov = linalg.moments(points, weights)
    deviations = points - (points @ weights)[:, None]
    np.testing.assert_allclose(cov, deviations * weights @ deviations.T, **close)
    np.testing.assert_allclose(linalg.safe_cholesky(cov, mean)[0], np.linalg.cholesky(cov), **close)
    inverse, log_volume = linalg.inverted(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), **close)
    assert log_volume == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("left", [(3,), (2, 3), (5, 2, 3), (4, 1, 2, 3), (0, 3), (5, 0, 3)])
@pytest.mark.parametrize("right", [(3,), (3, 9), (5, 3, 1), (1, 3, 0)])
def test_products_broadcast_as_numpy_does(left, right):
    left, right = (np.random.default_rng(0).normal(size=shape) for shape in (left, right))
    np.testing.assert_allclose(linalg.product(left, right), left @ right, strict=True)


@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (3, 2, 7), (2, 3, 30, 5), (0, 3, 2), (60, 50)])
@pytest.mark.parametrize("kind", ["plain", "graded", "singular", "huge", "zero"])
def test_the_factorisations(shape, kind):
    matrix = np.random.default_rng(1).normal(size=shape)
    if kind == "singular":
        matrix[..., -1], matrix[..., -1, :] = matrix[..., 0], 0
    matrix *= {"graded": np.logspace(0, -12, shape[-1]), "huge": 1e140, "zero": 0}.get(kind, 1)
    scale, identity = abs(matrix).max(initial=0) or 1, np.eye(shape[-1])

    def assert_close(ours, right, unit=scale):
        np.testing.assert_allclose(
            ours / unit, np.broadcast_to(right / unit, ours.shape), atol=2e-13
        )

    for whole in False, True:
        outputs, values, inputs = factorizations.svd(matrix, whole)
        assert_close(outputs * values[..., None, :] @ inputs, matrix)
        assert_close(values[..., : min(shape[-2:])], np.linalg.svdvals(matrix))
    assert_close(inputs @ inputs.mT, identity, 1)
    basis, triangle = factorizations.qr(matrix)
    assert_close(basis @ np.triu(triangle), matrix)
    assert_close(triangle.mT @ triangle / scale, matrix.mT @ matrix / scale, 10 * scale)
    gram = (matrix / scale).mT @ (matrix / scale)
    values, vectors = factorizations.eigh(gram - identity)
    assert_close(values, np.linalg.eigvalsh(gram - identity), 10)
    assert_close(vectors * values[..., None, :] @ vectors.mT, gram - identity, 10)
    assert_close(factorizations.cholesky(gram + identity), np.linalg.cholesky(gram + identity), 1)
    assert_close(factorizations.inverse(gram + identity), np.linalg.inv(gram + identity), 1)


@pytest.mark.parametrize(
    "factorise", [factorizations.svd, factorizations.eigh, factorizations.cholesky]
)
def test_a_matrix_that_is_not_finite_is_refused(factorise):
    for spoilt in np.nan, np.inf:
        with pytest.raises(np.linalg.LinAlgError), np.errstate(all="ignore"):
            factorise(np.array([[spoilt, 0], [0, 1]]))


@np.errstate(all="ignore")
def test_sums_of_exponentials_at_their_edges():
    logs = np.array(np.meshgrid(EDGES, EDGES, [-np.inf, 0.3]))
    np.testing.assert_allclose(
        elementary.log_sum_exp(logs), np.logaddexp.reduce(logs), 1e-15, 1e-15
    )


def test_normal_draws():
    normals = normal_draws.independent_normals(3, 333_333, np.random.default_rng(1))
    assert stats.kstest(normals.ravel(), "norm").pvalue > 0.01
    assert np.mean(abs(normals) > 4) == pytest.approx(2 * special.ndtr(-4), rel=0.4)
    flat = normals.ravel()
    for lag in 1, 8, 500_000:  # the next lane, the same lane, and the other of a pair
        for power in 1, 2:
            assert abs(np.corrcoef(flat[lag:] ** power, flat[:-lag] ** power)[0, 1]) < 0.005
    levels = normal_draws.sobol_levels(2, 4096, np.random.default_rng(2))
    scores = normal_draws.sobol_normals(2, 4096, np.random.default_rng(2))
    np.testing.assert_allclose(scores, special.ndtri(levels), rtol=2e-9)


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
DOORS = {
    "program": trace(lambda x: (x[0] * x[1], np.sin(x[0])), 2),
    "jacobian": lambda points: trace(lambda x: x[0] * x[1], 2).linearize(points)[1],
    "density": spf.Gaussian([1, 2], [[2, 1], [1, 3]]).log_density,
    "draws": spf.Gaussian([1, 2], [[2, 1], [1, 3]]).from_normal,
}


@pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)
def test_whatever_is_passed_is_converted_or_refused(door):
    for points in ODD:
        np.testing.assert_array_equal(door(points), door(np.array(points, float, order="C")))
    for points in WRONG:
        with pytest.raises((ValueError, TypeError)):
            door(points)


@pytest.mark.parametrize("weights", [[], [0, 0], [np.nan, 1], [np.inf, 1], [-5, 1, 9], [1e308] * 3])
def test_senseless_weights_choose_no_parent_that_is_not_there(weights):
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


def test_the_cache_is_believed_only_when_it_is_whole_and_private(tmp_path, monkeypatch):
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
