import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, hidden, laplacian, planted, second_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import cg, splu

import einop
from einop._direct import sparse_solvers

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
def test_smallest(case, route, is_wide, no_lapack):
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


@pytest.mark.slow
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


@pytest.mark.parametrize("shape", [(90, 90), (120, 70), (70, 120)])
@pytest.mark.parametrize("nullity", [1, 2])
def test_a_pseudo_inverse_does_not_hide_zero_values(shape, nullity):
    rank = min(shape) - nullity
    matrix = gaussian((shape[0], rank)) @ gaussian((shape[1], rank + 1)).T[1:]
    result = einop.svd(hidden(matrix), 3, which="smallest", inverse=np.linalg.pinv(matrix, 1e-12))
    assert_triplets(matrix, result, "smallest")


def test_a_large_pseudo_inverse_that_hides_a_zero_is_refused():
    values = np.arange(5000.0) ** 2
    inverse = einop.diag(np.divide(1, values, out=np.zeros(5000), where=values > 0))
    with pytest.raises(ValueError, match="leaves out a singular value"):
        einop.svd(einop.diag(values), 2, which="smallest", inverse=inverse)


def test_the_inverse_needs_entries_or_a_solve():
    with pytest.raises(ValueError, match="inverse="):
        einop.svd(hidden(gaussian((90, 90))), 2, which="smallest", method="inverse")


@pytest.mark.parametrize("shape", [(300, 300), (500, 250)])
def test_a_sparse_matrix_that_fills_in_is_factorised_densely(shape, monkeypatch):
    monkeypatch.delattr("einop._direct.sparse_solvers.splu")
    matrix = scipy.sparse.random(*shape, density=0.05, random_state=0, format="csr")
    result = einop.svd(matrix, 2, which="smallest")
    assert result.method == "inverse"
    assert_triplets(matrix.toarray(), result, "smallest")


def incidence(rng, nodes, edges):
    tails = rng.integers(nodes, size=edges)
    heads = (tails + 1 + rng.integers(nodes - 1, size=edges)) % nodes
    where = np.tile(np.arange(edges), 2), np.r_[tails, heads]
    return scipy.sparse.csr_array((np.repeat([1.0, -1.0], edges), where), (edges, nodes))


def gradient(height, width):
    def step(n):
        return scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))

    down = scipy.sparse.kron(step(height), scipy.sparse.eye(width))
    return scipy.sparse.vstack([down, scipy.sparse.kron(scipy.sparse.eye(height), step(width))])


def rank_deficient(kind, rng):
    nodes = int(rng.integers(12, 90))
    edges = incidence(rng, nodes, int(nodes * rng.choice([0.5, 1, 2.5])))
    weights = scipy.sparse.diags(10 ** rng.uniform(-3, 0, edges.shape[0]))
    arcs = scipy.sparse.random(nodes, nodes, 2 / nodes, random_state=rng)
    return {
        "incidence": weights @ edges,
        "laplacian": edges.T @ weights @ edges,
        "negative laplacian": -edges.T @ edges,
        "directed laplacian": scipy.sparse.diags(arcs.sum(axis=1).A1) - arcs,
        "gradient": gradient(*rng.integers(3, 10, 2)),
        "zero rows and columns": arcs,
        "adjacency": arcs + arcs.T,
        "nilpotent": scipy.sparse.eye(nodes, k=2),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        "incidence",
        "laplacian",
        "negative laplacian",
        "directed laplacian",
        "gradient",
        "zero rows and columns",
        "adjacency",
        "nilpotent",
    ],
)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**16),
    k=st.integers(1, 6),
    is_wide=st.booleans(),
    scale=st.sampled_from([1.0, 1e-150, 1e150, 0.6 + 0.8j, np.float32(1e-12), np.complex64(1j)]),
)
def test_the_inverse_serves_rank_deficient_sparse_matrices(kind, seed, k, is_wide, scale):
    matrix = scipy.sparse.csr_array(rank_deficient(kind, np.random.default_rng(seed)))
    matrix = (scale * (matrix.T if is_wide else matrix)).astype(np.asarray(scale).dtype)
    result = einop.svd(matrix, k, which="smallest", method="inverse", rng=seed)
    assert result.method == "inverse"
    assert_triplets(matrix.toarray(), result, "smallest")


@pytest.mark.parametrize("decades", [6, 10, 13])
def test_a_tall_sparse_matrix_with_a_crowd_of_tiny_values(decades):
    values = np.logspace(-decades, 0, 2000)
    matrix = scipy.sparse.vstack([scipy.sparse.diags(share * values) for share in (0.6, 0.8)])
    result = einop.svd(matrix, 3, which="smallest")
    assert result.converged and result.method == "inverse"
    np.testing.assert_allclose(result.s, values[:3], rtol=1e-3)


def convection(n, speed):
    return scipy.sparse.diags([-1 - speed, 2.0, -1 + speed], [-1, 0, 1], shape=(n, n)).toarray()


def neumann(n):
    difference = np.diff(np.eye(n), axis=0)
    return difference.T @ difference


STRUCTURED = {
    "definite": lambda: einop.kronsum(*[second_difference(7)] * 3),
    "singular": lambda: einop.kronsum(neumann(7), neumann(8), neumann(6)),
    "convection": lambda: einop.kronsum(convection(9, 0.9), convection(8, 3), convection(6, 0.1)),
    "complex": lambda: einop.kronsum(gaussian((20, 20), np.complex128), gaussian((18, 18))),
    "scaled adjoint": lambda: (2 - 1j) * einop.kronsum(convection(20, 0.9), neumann(18)).H,
    "negative": lambda: -3 * einop.kronsum(second_difference(20), neumann(18)),
    "shifted": lambda: (
        einop.kronsum(convection(20, 0.9), neumann(18)) - 2j * einop.diag(np.ones((20, 18)))
    ),
    "float32": lambda: einop.kronsum(*[second_difference(19).astype(np.float32)] * 2),
}


@pytest.mark.parametrize("case", STRUCTURED)
def test_a_kronecker_sum_is_inverted_through_its_factors(case, monkeypatch):
    monkeypatch.delattr("einop._direct.factorized.assembled")
    operator = STRUCTURED[case]()
    result = einop.svd(operator, 5, which="smallest")
    assert result.method in ("kronecker", "inverse")
    assert_triplets(operator @ np.eye(operator.shape[1], dtype=operator.dtype), result, "smallest")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("power", [1, 2], ids=["dominant", "not dominant"])
def test_a_definite_matrix_is_factorised_once_without_pivoting(sign, power, monkeypatch):
    line = second_difference(30)
    matrix = scipy.sparse.kronsum(line, line, format="csr")
    matrix = sign * (matrix if power == 1 else matrix @ matrix)
    monkeypatch.setattr(sparse_solvers, "fills_in", lambda _: False)
    monkeypatch.delattr("einop._run.stages.Stages._adjoint_product")
    thresholds = []

    def spy(matrix, ordering, threshold, options):
        thresholds.append(threshold)
        return splu(matrix, ordering, threshold, options=options)

    monkeypatch.setattr(sparse_solvers, "splu", spy)
    result = einop.svd(matrix, 4, which="smallest")
    assert (result.method, thresholds) == ("inverse", [0])
    assert_triplets(matrix.toarray(), result, "smallest")


@pytest.mark.parametrize("shift", [0.5, 3.3, 3.9999])
def test_an_indefinite_matrix_with_a_positive_diagonal_is_not_taken_for_definite(shift):
    line = second_difference(20)
    matrix = scipy.sparse.kronsum(line, line, format="csr") - shift * scipy.sparse.eye(400)
    for container in matrix, matrix.toarray():
        result = einop.svd(container, 4, which="smallest", method="inverse")
        assert_triplets(matrix.toarray(), result, "smallest")


def test_sparse_factors_that_would_not_fit_are_refused_unmade(monkeypatch):
    monkeypatch.setattr("einop._support.memory.limit", lambda: 300e6)
    monkeypatch.delattr(sparse_solvers, "splu")
    matrix = scipy.sparse.random(10_000, 10_000, 5e-4, random_state=np.random.default_rng(0))
    with pytest.raises(ValueError, match="too large"):
        einop.svd(matrix + scipy.sparse.eye(10_000), 1, which="smallest", method="inverse")


@pytest.mark.parametrize(("noise", "tol"), [(1e-10, 1e-7), (1e-6, 1e-4), (1e-4, 1e-2)])
def test_inexact_solves_meet_a_tolerance_above_their_noise(noise, tol):
    matrix, spectrum = laplacian(9)
    solves = []

    def solve(b):
        solves.append(b)
        return cg(matrix, b, rtol=noise)[0]

    inverse = einop.EinsteinOperator(solve, adjoint=solve, row_shape=729, col_shape=729)
    result = einop.svd(hidden(matrix), 4, which="smallest", inverse=inverse, tol=tol)
    assert result.converged and result.method == "inverse"
    np.testing.assert_allclose(result.s, spectrum[:4], rtol=tol)
    assert len(solves) < 200


def test_a_solve_with_a_shifted_operator_passes_off_no_other_values():
    values = np.r_[1e-6, -2e-6, -3e-6, np.linspace(1, 2, 5000)]
    A, shifted = (scipy.sparse.diags_array(each) for each in (values, 1 / (values + 2.6e-6)))
    result = einop.svd(hidden(A), 1, which="smallest", inverse=hidden(shifted))
    np.testing.assert_allclose(result.s, [1e-6])
