import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, hidden, laplacian, planted
from scipy.sparse.linalg import splu

import einop
from einop._routes import direct

SHAPE = 150, 110


def with_tail(*tail, shape=SHAPE, dtype=np.float64):
    return planted(shape, [*np.linspace(1, 0.2, min(shape) - len(tail)), *tail], dtype)


def two_paths():
    def path(n):
        difference = np.diff(np.eye(n), axis=0)
        return difference.T @ difference

    return scipy.linalg.block_diag(path(40), path(55))


def with_zero_columns():
    matrix = gaussian(SHAPE)
    matrix[:, [3, 50, 51]] = 0
    return matrix


CASES = {
    "random": lambda: (gaussian(SHAPE), 4),
    "square": lambda: (gaussian((110, 110)), 4),
    "null space": lambda: (with_tail(0, 0, 0, 0, 0), 7),
    "square null space": lambda: (with_tail(0, 0, 0, shape=(110, 110)), 5),
    "within the null space": lambda: (with_tail(*[0] * 30, shape=(110, 110)), 3),
    "zero columns": lambda: (with_zero_columns(), 5),
    "two components": lambda: (two_paths(), 4),
    "cluster near zero": lambda: (with_tail(*(1e-8 * (1 + 1e-3 * np.arange(5)))), 3),
    "copies": lambda: (with_tail(*[0.1] * 7, 0.05), 10),
    "seven decades": lambda: (planted(SHAPE, np.logspace(0, -7, 110)), 4),
    "nearly zero": lambda: (with_tail(1e-11, 1e-13, shape=(110, 110)), 3),
    "complex": lambda: (with_tail(1e-3, 1e-3, 0, dtype=np.complex128), 4),
    "float32": lambda: (with_tail(0.01, 0.02, dtype=np.float32), 3),
    "zero": lambda: (np.zeros(SHAPE), 3),
    "identity": lambda: (np.eye(*SHAPE), 3),
    "ones": lambda: (np.ones((110, 110)), 3),
    "all triplets": lambda: (gaussian((40, 25)), 25),
    "one column": lambda: (gaussian((30, 1)), 1),
    "tiny": lambda: (1e-200 * gaussian(SHAPE), 2),
    "huge": lambda: (1e200 * gaussian((110, 110)), 2),
}
ROUTES = {
    "hidden": (hidden, {}),
    "harmonic": (hidden, {"method": "harmonic"}),
    "restarted ritz": (hidden, {"method": "ritz", "basis_size": 60}),
    "restarted harmonic": (hidden, {"method": "harmonic", "basis_size": 60}),
    "exact": (np.asarray, {"method": "exact"}),
    "dense inverse": (np.asarray, {"method": "inverse"}),
    "sparse inverse": (scipy.sparse.csr_array, {"method": "inverse"}),
    "auto": (np.asarray, {}),
    "stream": (lambda matrix: Stream(matrix).operator(), {}),
}


@pytest.mark.parametrize("is_wide", [False, True], ids=["tall", "wide"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", CASES)
def test_smallest(case, route, is_wide, monkeypatch):
    monkeypatch.setattr(direct, "exact_pays", lambda *_: False)
    matrix, k = CASES[case]()
    matrix = matrix.T if is_wide else matrix
    wrap, options = ROUTES[route]
    if case == "seven decades" and "basis_size" in options:
        # No polynomial of low degree tells these values apart, and svd must say so.
        with pytest.warns(einop.ConvergenceWarning):
            einop.svd(wrap(matrix), k, which="smallest", max_restarts=20, **options)
        return
    assert_triplets(matrix, einop.svd(wrap(matrix), k, which="smallest", **options), "smallest")


@pytest.mark.parametrize("method", ["auto", "ritz", "harmonic", "inverse", "exact"])
@pytest.mark.parametrize("ones", [1, 200])
def test_nothing_is_rounded_to_zero(method, ones):
    matrix = np.diag([1.0] * ones + [1e-11, 1e-13])
    result = einop.svd(matrix, 3, which="smallest", method=method)
    np.testing.assert_allclose(result.s, [1e-13, 1e-11, 1], rtol=5e-3)


def test_a_hidden_operator_needs_at_most_three_products_a_column():
    matrix = gaussian((1000, 1000))
    result = einop.svd(hidden(matrix), 4, which="smallest")
    assert_triplets(matrix, result, "smallest")
    assert result.products <= 3000


@pytest.mark.slow
def test_the_budget_forces_restarts_on_a_large_laplacian():
    matrix, spectrum = laplacian(40)
    result = einop.svd(hidden(matrix), 10, which="smallest")
    assert_triplets(matrix, result, "smallest", spectrum)
    assert result.restarts > 0


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("shape", [(300, 300), (400, 300), (300, 400)])
def test_auto_takes_the_inverse_where_it_has_the_entries(wrap, shape):
    matrix = planted(shape, np.logspace(0, -9, 300))
    result = einop.svd(wrap(matrix), 3, which="smallest")
    assert result.method == "inverse"
    assert_triplets(matrix, result, "smallest")
    np.testing.assert_allclose(result.s, np.logspace(0, -9, 300)[:-4:-1], rtol=1e-6)


def test_a_solve_of_the_users_own():
    matrix, spectrum = laplacian(10)
    factors = splu(matrix.tocsc())
    solve = einop.EinsteinOperator(
        factors.solve, adjoint=factors.solve, row_shape=1000, col_shape=1000
    )
    result = einop.svd(hidden(matrix), 7, which="smallest", inverse=solve)
    assert result.method == "inverse"
    assert_triplets(matrix, result, "smallest", spectrum)


def test_the_inverse_of_another_operator_does_not_mislead():
    matrix = np.diag(np.arange(1.0, 101))
    wrong = np.diag(1 / np.arange(100.0, 0, -1))
    with pytest.raises(ValueError, match="inverse"):
        einop.svd(hidden(matrix), 2, which="smallest", inverse=wrong)


def test_the_inverse_needs_entries_or_a_solve():
    with pytest.raises(ValueError, match="inverse="):
        einop.svd(hidden(gaussian((9, 9))), 2, which="smallest", method="inverse")


@pytest.mark.parametrize("shape", [(300, 300), (500, 250)])
def test_a_sparse_matrix_that_fills_in_is_factorised_densely(shape, monkeypatch):
    monkeypatch.delattr("einop._backends.factorized.splu")
    matrix = scipy.sparse.random(*shape, density=0.05, random_state=0, format="csr")
    result = einop.svd(matrix, 2, which="smallest")
    assert result.method == "inverse"
    assert_triplets(matrix.toarray(), result, "smallest")
