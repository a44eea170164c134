"""Products, factorisations and log-sum-exp, against NumPy."""

import numpy as np
import pytest

from spf.numerics import elementary, factorizations, linalg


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
        linalg.apply_affine(matrix, points, points[:, 0]),
        matrix @ points + points[:, :1],
        **close,
    )
    for left, right in (stack, stack[::-1]), (matrix, stack), (stack, matrix), (matrix, points):
        np.testing.assert_allclose(linalg.product(left, right), left @ right, **close)
    mean, cov = linalg.moments(points, weights)
    deviations = points - (points @ weights)[:, None]
    np.testing.assert_allclose(cov, deviations * weights @ deviations.T, **close)
    np.testing.assert_allclose(linalg.safe_cholesky(cov, mean)[0], np.linalg.cholesky(cov), **close)
    inverse, log_det = linalg.inverse_and_log_det(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), **close)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])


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
    for bad in np.nan, np.inf:
        with pytest.raises(np.linalg.LinAlgError), np.errstate(all="ignore"):
            factorise(np.array([[bad, 0], [0, 1]]))


@np.errstate(all="ignore")
def test_sums_of_exponentials_at_their_edges():
    edges = [0, np.nan, np.inf, -np.inf, 1, -3, 5e-324, 1e308, -1e308, 709.8, -746, 1e6, 1 + 1e-15]
    logs = np.array(np.meshgrid(edges, edges, [-np.inf, 0.3]))
    np.testing.assert_allclose(
        elementary.log_sum_exp(logs), np.logaddexp.reduce(logs), 1e-15, 1e-15
    )
