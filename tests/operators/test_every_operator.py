import copy
import pickle

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from factories import FACTORIES
from helpers import DTYPES, assert_triplets, gaussian

import einop

pytestmark = pytest.mark.parametrize("kind", FACTORIES)


def assert_close(actual, expected):
    rounding = 200 * np.finfo(np.asarray(actual).dtype).eps
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rounding * np.abs(expected).max())


@pytest.mark.parametrize("dtype", DTYPES)
def test_products_match_the_matrix(kind, dtype, tmp_path):
    A, matrix = FACTORIES[kind](dtype, tmp_path)
    einop.check_adjoint(A)
    assert (A.shape, A.dtype) == (matrix.shape, dtype)
    for operator, expected in ((A, matrix), (A.H, matrix.conj().T), (A.T, matrix.T)):
        assert_close(np.reshape(np.asarray(operator.to_dense()), expected.shape), expected)
        for extra in ((), (1,), (3,)):
            x = gaussian((expected.shape[1], *extra), dtype)
            assert (operator @ x).dtype == dtype
            assert_close(operator @ x, expected @ x)
    X = gaussian((*A.col_shape, 2, 3), np.result_type(dtype, np.complex64))
    assert_close(A.apply(X), (matrix @ X.reshape(-1, 6)).reshape(*A.row_shape, 2, 3))


@pytest.mark.parametrize("dtype", DTYPES)
def test_svd(kind, dtype, tmp_path):
    A, matrix = FACTORIES[kind](dtype, tmp_path)
    for method in ("auto", "ritz"):
        for which in ("largest", "smallest"):
            result = einop.svd(A, 2, which=which, method=method)
            assert_triplets(matrix, result, which)
            assert (result.U.shape, result.V.shape) == ((*A.row_shape, 2), (*A.col_shape, 2))
            assert result.U.dtype == result.V.dtype == dtype


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_error_finds_the_least_rank(kind, dtype, tmp_path):
    A, matrix = FACTORIES[kind](dtype, tmp_path)
    squares = np.linalg.svd(matrix, compute_uv=False) ** 2
    errors = np.sqrt(np.cumsum(squares[::-1])[::-1] / squares.sum())
    assert len(einop.svd(A, error=0.3).s) == (errors > 0.3).sum()


@pytest.mark.filterwarnings("ignore::UserWarning")  # LOBPCG finds these problems small
def test_scipy_solvers(kind, tmp_path):
    A, matrix = FACTORIES[kind](np.float64, tmp_path)
    values = np.linalg.svd(matrix, compute_uv=False)
    for solver in ("arpack", "propack", "lobpcg"):
        found = sla.svds(A, 1, solver=solver, maxiter=100, random_state=0)[1]
        assert found == pytest.approx(values[:1])
    assert sla.eigsh(A.H @ A, 1)[0] == pytest.approx(values[:1] ** 2)

    b = gaussian(A.shape[0])
    expected = np.linalg.solve(matrix.T @ matrix + np.eye(A.shape[1]), matrix.T @ b)
    tight = {"damp": 1, "atol": 1e-12, "btol": 1e-12}
    assert sla.lsqr(A, b, iter_lim=200, **tight)[0] == pytest.approx(expected, abs=1e-7)
    assert sla.lsmr(A, b, maxiter=200, **tight)[0] == pytest.approx(expected, abs=1e-7)
    normal = A.H @ A
    assert sla.cg(normal + normal**0, A.H @ b, rtol=1e-12)[0] == pytest.approx(expected, abs=1e-7)


def test_copy_and_pickle(kind, tmp_path):
    A, matrix = FACTORIES[kind](np.complex128, tmp_path)
    x = gaussian(A.shape[1])
    for twin in (copy.copy(A), copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        assert repr(twin) == repr(A)
        assert_close(twin @ x, matrix @ x)
