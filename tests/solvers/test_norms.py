"""`norm`, `cond` and `null_space`."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, Stream, gaussian, hidden, planted, second_difference
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop._solvers import norms


class Counted:
    def __init__(self, matrix):
        self.products, self.matrix = 0, matrix

    def operator(self):
        def counting(matrix):
            def product(x):
                self.products += 1
                return matrix @ x

            return product

        rows, cols = self.matrix.shape
        forward, adjoint = counting(self.matrix), counting(self.matrix.T)
        return einop.EinsteinOperator(
            forward, adjoint=adjoint, row_shape=[rows], col_shape=[cols], dtype=float
        )


def diagonal(values):
    return scipy.sparse.diags_array(values).tocsr()


def gradient(n):
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()


@pytest.mark.parametrize(
    ("matrix", "true", "most"),
    [
        (gradient(50_000), 2 * np.cos(np.pi / 100_000), 380),
        (diagonal(np.r_[2, np.linspace(0, 1, 50_000)]), 2, 26),
        (diagonal(np.r_[1.01, np.ones(50_000)]), 1.01, 20),
        (diagonal(np.zeros(500)), 0, 5),
    ],
    ids=["no gap", "a gap", "a plateau", "zero"],
)
def test_the_norm_is_a_close_upper_bound_and_cheap(matrix, true, most):
    counted = Counted(matrix)
    assert true * (1 - 1e-13) <= einop.norm(counted.operator()) <= true * 1.001
    assert counted.products <= most


@given(
    shape=st.tuples(st.integers(1, 150), st.integers(1, 150)),
    dtype=st.sampled_from(DTYPES),
    tol=st.sampled_from([0.3, 1e-3, 1e-4]),
    wrap=st.sampled_from([np.asarray, hidden, lambda matrix: Stream(matrix).operator()]),
    seed=st.integers(0, 999),
)
def test_norms_agree_with_lapack(shape, dtype, tol, wrap, seed):
    matrix = gaussian(shape, dtype, seed)
    values = np.linalg.svd(matrix.astype(complex), compute_uv=False)
    assert -2e-6 <= einop.norm(wrap(matrix), tol=tol, rng=seed) / values[0] - 1 <= tol + 2e-6
    assert einop.norm(wrap(matrix), "fro", tol=tol) == pytest.approx(
        np.linalg.norm(values), 5 * tol
    )


def test_the_frobenius_norm_is_exact_by_structure_and_else_estimated():
    line = second_difference(300)
    assert einop.norm(einop.kron(line, line), "fro") == pytest.approx(line.power(2).sum(), 1e-13)
    counted = Counted(second_difference(40_000))
    assert einop.norm(counted.operator(), "fro") == pytest.approx(np.sqrt(6 * 40_000), 4e-3)
    assert counted.products < 100


def test_a_norm_that_falls_short_warns_and_is_still_a_bound(monkeypatch):
    monkeypatch.setattr(norms, "patience_in", lambda _: 50)
    with pytest.warns(einop.ConvergenceWarning, match="upper bound"):
        assert 2 <= einop.norm(hidden(gradient(5000)), tol=1e-8) < 2.1
    with pytest.raises(ValueError, match="ord must be"):
        einop.norm(np.eye(2), 1)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("shape", [(140, 140), (200, 140), (140, 200), (5, 4)])
def test_cond(wrap, shape):
    values = np.geomspace(3, 3e-5, min(shape))
    assert einop.cond(wrap(planted(shape, values))) == pytest.approx(1e5, 1e-3)
    assert einop.cond(wrap(planted(shape, values[:-1]))) == np.inf


@pytest.mark.slow
def test_cond_needs_no_gap():
    counted = Counted(diagonal(np.linspace(1, 4, 5000)))
    assert einop.cond(counted.operator()) == pytest.approx(4, 1e-3)
    assert counted.products < 3000


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(
    ("shape", "rank"), [((150, 150), 147), ((200, 140), 140), ((145, 150), 143), ((3, 40), 2)]
)
def test_null_space(wrap, dtype, shape, rank):
    matrix = planted(shape, np.linspace(1, 2, rank), dtype)
    null = einop.null_space(wrap(matrix))
    assert null.shape == (shape[1], shape[1] - rank) and null.dtype == dtype
    np.testing.assert_allclose(null.conj().T @ null, np.eye(null.shape[1]), atol=1e-5)
    assert np.linalg.norm(matrix @ null) < 1e3 * np.finfo(dtype).eps


def test_the_null_space_of_a_wide_gradient_is_labelled():
    A = einop.EinsteinOperator(
        gradient(3000), row_shape={"edge": 2999}, col_shape={"y": 50, "x": 60}
    )
    null = einop.null_space(A)
    assert null.dims == ("y", "x", "component")
    np.testing.assert_allclose(null, np.full((50, 60, 1), 3000**-0.5))
    assert einop.null_space(A, threshold=2.5 * np.pi / 3000).sizes["component"] == 3


def test_a_null_space_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="too large"):
        einop.null_space(scipy.sparse.csr_array(np.ones((2, 10**6))))


def test_a_stopped_search_returns_null_vectors_alone():
    matrix = diagonal(np.r_[0, 0, 5, np.linspace(0.01, 2, 3000)])
    null = einop.null_space(hidden(matrix), callback=lambda step: True)
    assert np.linalg.norm(matrix @ null) < 1e-10


def test_a_small_value_of_a_large_single_precision_operator_is_not_zero():
    values = np.linspace(0.3, 1, 50_000, dtype=np.float32)
    values[9] = 0.004
    assert einop.cond(einop.diag(values)) == pytest.approx(250, rel=2e-3)
    values[[3, 7]] = 0
    function = einop.EinsteinOperator(lambda x: values * x, hermitian=True, like=values)
    vectors = einop.null_space(function)
    assert vectors.shape == (50_000, 2)
    np.testing.assert_allclose(np.linalg.norm(vectors[[3, 7]], axis=0), 1, atol=1e-4)


def test_an_empty_null_space_takes_few_products():
    counted = Counted(second_difference(3000) + scipy.sparse.eye(3000))
    assert einop.null_space(counted.operator()).shape == (3000, 0) and counted.products < 200


def test_a_null_space_that_only_products_show_to_be_too_large_is_refused():
    def means(x):
        return np.repeat(x.reshape(-1, 2).mean(axis=1), 2)

    mask = np.arange(10.0**6) % 2
    for A in einop.diag(mask), einop.EinsteinOperator(means, hermitian=True, like=mask):
        with pytest.raises(ValueError, match=r"null space of about .* too large"):
            einop.null_space(A)
