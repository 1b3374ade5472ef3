import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from helpers import DTYPES, Stream, gaussian, hidden, peak_bytes, planted, second_difference, stokes
from hypothesis import given, settings
from hypothesis import strategies as st

import einop

wrap = einop.EinsteinOperator


def general(n, dtype, seed=1):
    return planted((n, n), np.linspace(3, 1, n), dtype, seed)


def definite(n, dtype, seed=1):
    root = general(n, np.result_type(dtype, float), seed)
    return (root.conj().T @ root).astype(dtype)


def banded(n, dtype, lower=-1.3):
    matrix = scipy.sparse.diags([lower, 2.5, -1.3], [-1, 0, 1], shape=(n, n))
    phases = scipy.sparse.diags(np.sign(gaussian(n, dtype)))
    return scipy.sparse.csr_array((phases @ matrix @ phases.conj()).astype(dtype))


def grid(dtype):
    line = banded(7, dtype) + scipy.sparse.eye(7, dtype=dtype)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def weights(dtype, shape=(4, 3)):
    return einop.diag((1 + np.arange(np.prod(shape))).reshape(shape).astype(dtype))


def matrix_of(operator):
    operator = wrap(operator)
    return np.asarray(operator.to_dense()).reshape(operator.shape)


def neumann(n):
    difference = np.diff(np.eye(n), axis=0) * np.linspace(1, 2.3, n - 1)[:, None]
    return difference.T @ difference


DEFINITE = {
    "dense": lambda t: definite(12, t),
    "sparse": grid,
    "diag": weights,
    "kron": lambda t: einop.kron(definite(3, t), weights(t, (2,)), grid(t)),
    "kron of negatives": lambda t: einop.kron(-definite(3, t), -definite(4, t)),
    "scaled": lambda t: -3 * einop.kron(definite(3, t), -definite(4, t)).H,
    "kronsum": lambda t: einop.kronsum(definite(3, t), definite(4, t)),
    "sum": lambda t: wrap(grid(t)) + weights(t, (49,)),
    "normal": lambda t: wrap(gaussian((30, 9), t)).H @ wrap(gaussian((30, 9), t)),
    "one entry": lambda t: np.full((1, 1), 4, t),
}
INVERTIBLE = {
    **DEFINITE,
    "general": lambda t: general(12, t),
    "indefinite": lambda t: grid(t) - 4.5 * scipy.sparse.eye(49, dtype=t),
    "unsymmetric": lambda t: banded(30, t, lower=2.0),
    "zero diagonal": lambda t: banded(30, t, lower=0.1)[np.roll(np.arange(30), 7)],
    "general kron": lambda t: einop.kron(general(3, t), banded(5, t, 0.2)),
    "general kronsum": lambda t: einop.kronsum(*(banded(n, t, -0.01) for n in (5, 6, 4, 3))),
    "long kronsum": lambda t: einop.kronsum(banded(70, t, 0.01), banded(4, t, -0.01)),
    "mixed kronsum": lambda t: einop.kronsum(definite(4, t), banded(9, t, -0.01), definite(2, t)),
    "shifted kronsum": lambda t: (
        9 * einop.diag(np.ones((3, 4), t)) - einop.kronsum(general(3, t), general(4, t)).H
    ),
    "product": lambda t: weights(t, (12,)) @ wrap(general(12, t)) @ wrap(banded(12, t, 1.0)),
    "power": lambda t: wrap(general(6, t)) ** 2,
    "adjoint": lambda t: (2 * wrap(general(12, t))).H,
    "factor": lambda t: einop.cholesky(grid(t)).H,
    "inverse": lambda t: einop.inv(general(8, t)),
    "with an inverse": lambda t: einop.inv(definite(8, t)) + wrap(definite(8, t, 2)),
    "stream": lambda t: Stream(general(12, t)).operator(),
    "network": lambda t: einop.from_einsum("ia,aj->ij", general(5, t), general(5, t, 2)),
}


def assert_close(found, expected, dtype):
    atol = 300 * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", INVERTIBLE)
def test_inv_is_lapacks_both_ways(case, dtype):
    source = INVERTIBLE[case](dtype)
    expected, inverse = np.linalg.inv(matrix_of(source).astype(complex)), einop.inv(source)
    vector = gaussian(len(expected), dtype)
    assert inverse.dtype == (inverse @ vector).dtype == dtype
    assert inverse._parts.backend.cost.work
    assert_close(matrix_of(inverse), expected, dtype)
    assert_close(inverse.H @ vector, expected.conj().T @ vector, dtype)
    assert_close(inverse.T @ (1j * vector), 1j * expected.T @ vector, dtype)
    if case != "stream":
        assert_close(pickle.loads(pickle.dumps(inverse)) @ vector, expected @ vector, dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", DEFINITE)
def test_cholesky(case, dtype, monkeypatch):
    source = DEFINITE[case](dtype)
    factor = pickle.loads(pickle.dumps(einop.cholesky(source)))
    assert_close(matrix_of(factor.H @ factor), matrix_of(source), dtype)
    monkeypatch.delattr("einop._direct.inverse.matrix_inversions")
    for operator in factor, factor.H:
        inverse = einop.inv(operator)
        assert factor.dtype == inverse.dtype == dtype
        assert_close(matrix_of(inverse), np.linalg.inv(matrix_of(operator)), dtype)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    sizes=st.lists(st.integers(1, 7), min_size=1, max_size=4),
    kinds=st.lists(st.sampled_from(["real", "complex", "hermitian", "jordan"]), min_size=4),
    scale=st.sampled_from([1, 1e-150, 1e150, 2j]),
)
def test_any_kronecker_sum(sizes, kinds, scale):
    make = {
        "real": lambda n: general(n, float, n) + 4 * np.eye(n),
        "complex": lambda n: general(n, complex, n) + 4 * np.eye(n),
        "hermitian": lambda n: definite(n, complex, n),
        "jordan": lambda n: 2 * np.eye(n) + np.eye(n, k=-1),
    }
    operator = einop.kronsum(*(scale * make[k](n) for n, k in zip(sizes, kinds, strict=False)))
    vector, inverse = gaussian(operator.shape[0]), einop.inv(operator)
    assert_close(operator @ (inverse @ vector), vector, float)
    assert_close(operator.H @ (inverse.H @ vector), vector, float)


def test_a_large_kronecker_product_or_sum_is_never_assembled():
    line = definite(60, float)
    vector = gaussian(60**3)
    for operator in einop.kron(line, line, line), einop.kronsum(line, line, line):
        np.testing.assert_allclose(operator @ (einop.inv(operator) @ vector), vector, atol=1e-10)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_units_do_not_make_a_matrix_singular(container):
    units = np.logspace(-30, 30, 20)
    matrix = second_difference(20).toarray()
    scaled = container(units[:, None] * matrix * units)
    found = units[:, None] * matrix_of(einop.inv(scaled)) * units
    np.testing.assert_allclose(found, np.linalg.inv(matrix), rtol=1e-10)
    found = matrix_of(einop.cholesky(scaled)) / units
    np.testing.assert_allclose(found.T @ found, matrix, atol=1e-14)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_a_huge_penalty_hides_neither_asymmetry_nor_small_values(container):
    for lower in -1.3, -0.4:
        matrix = banded(200, float, lower).toarray() + 0.2 * np.eye(200)
        inner = matrix[1:, 1:].copy()
        matrix[0, 0] = 1e30
        result = einop.svd(container(matrix), 2, which="smallest", method="inverse")
        np.testing.assert_allclose(result.s, scipy.linalg.svdvals(inner)[:-3:-1], rtol=1e-5)
        assert_close(matrix_of(einop.inv(container(matrix)))[1:, 1:], np.linalg.inv(inner), float)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_dense_row_does_not_fill_in_the_factors(dtype):
    n = 3000
    step = scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))
    inner = step.T @ step * (1 if dtype is float else 1j)
    border = 50 * np.ones((n, 1))
    matrix = scipy.sparse.bmat([[inner, border], [border.T, None]], "csr")
    inverse, vector = pickle.loads(pickle.dumps(einop.inv(matrix))), gaussian(n + 1, dtype)
    assert inverse._parts.backend.cost.work < 50 * n
    for forward, back in (matrix, inverse), (matrix.T, inverse.T):
        solution = back @ vector
        scale = np.linalg.norm(border) * np.linalg.norm(solution)
        assert np.linalg.norm(forward @ solution - vector) < 1e-14 * scale


def test_an_ill_conditioned_matrix_is_inverted():
    found = matrix_of(einop.inv(scipy.linalg.hilbert(9)))
    np.testing.assert_allclose(found, scipy.linalg.invhilbert(9), rtol=1e-3)


def test_modes_and_labels():
    xs = {"x": [10, 20, 30], "y": 2}
    operator = wrap(general(6, float), row_shape=xs, col_shape={"t": list("abcdef")})
    inverse = einop.inv(operator)
    assert (inverse.row_dims, inverse.col_dims) == (("t",), ("x", "y"))
    given = xr.DataArray(gaussian(6), {"t": list("abcdef")})
    xr.testing.assert_allclose(inverse @ (operator @ given).isel(x=[2, 0, 1]).T, given)


def test_cholesky_matches_the_two_sides_by_name_and_label():
    tensor = definite(6, float).reshape(3, 2, 3, 2)
    mass = wrap(
        tensor.transpose(1, 0, 2, 3)[:, ::-1].reshape(6, 6),
        row_shape={"y": 2, "x": [30, 20, 10]},
        col_shape={"x": [10, 20, 30], "y": 2},
    )
    factor = einop.cholesky(mass)
    assert list(factor.row_coords["x"]) == list(factor.col_coords["x"]) == [10, 20, 30]
    assert_close(matrix_of(factor.H @ factor - mass) + 1, np.ones((6, 6)), float)


SINGULAR = {
    "zero": lambda: np.zeros((3, 3)),
    "sparse zero": lambda: scipy.sparse.csr_array((3, 3)),
    "rounded": lambda: np.arange(1, 10).reshape(3, 3) / 10,
    "low rank": lambda: planted((40, 40), np.ones(39)),
    "float32": lambda: planted((40, 40), np.ones(39), np.float32),
    "neumann": lambda: neumann(30),
    "sparse neumann": lambda: scipy.sparse.csr_array(neumann(300)),
    "empty column": lambda: scipy.sparse.eye(5, k=1),
    "diag": lambda: einop.diag([1.0, 0.0]),
    "scale": lambda: 0 * wrap(np.eye(2)),
    "kron": lambda: einop.kron(np.eye(2), neumann(4)),
    "kron of rectangles": lambda: einop.kron(gaussian((2, 3)), gaussian((3, 2))),
    "kronsum": lambda: einop.kronsum(neumann(8), neumann(9), neumann(5)),
    "cancelling kronsum": lambda: einop.kronsum(general(6, float), -general(6, float)),
    "product": lambda: wrap(gaussian((5, 4))) @ wrap(gaussian((4, 5))),
}


@pytest.mark.parametrize("case", SINGULAR)
def test_a_singular_operator_is_refused(case):
    with pytest.raises(ValueError, match="singular"):
        einop.inv(SINGULAR[case]())
    with pytest.raises(ValueError, match="not Hermitian positive definite"):
        einop.cholesky(SINGULAR[case]())


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "matrix",
    [[[2, 1], [0, 2]], [[1, 2], [2, 1]], [[-2, 0], [0, -1]], [[2, 1j], [1j, 2]], [[1j]]],
)
def test_cholesky_refuses_what_is_not_definite(matrix, container):
    with pytest.raises(ValueError, match="not Hermitian positive definite"):
        einop.cholesky(container(np.array(matrix)))


@pytest.mark.parametrize("function", [einop.inv, einop.cholesky])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: np.ones((2, 3)), "square"),
        (lambda: np.array([[1, np.nan], [np.nan, 1]]), "NaN"),
        (lambda: scipy.sparse.csr_array([[1, np.inf], [np.inf, 1]]), "NaN"),
    ],
)
def test_bad_input(function, make, message):
    with pytest.raises(ValueError, match=message):
        function(make())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hidden(np.eye(3)), "hides"),
        (lambda: einop.kron(np.eye(2), hidden(np.eye(3))), "hides"),
        (lambda: einop.kronsum(np.eye(2), hidden(np.eye(3))), "hides"),
        (lambda: np.broadcast_to(1.0, (10**6, 10**6)), "too large"),
    ],
)
def test_cholesky_needs_entries_that_fit(make, message):
    with pytest.raises(ValueError, match=message):
        einop.cholesky(make())


@pytest.mark.parametrize("function", [einop.inv, einop.cholesky])
def test_the_input_is_not_modified(function):
    dense, sparse = np.asfortranarray(definite(5, float)), grid(float).tocsc()
    function(dense), function(sparse)
    np.testing.assert_array_equal(dense, definite(5, float))
    assert not (sparse != grid(float)).nnz


@pytest.mark.parametrize("container", [scipy.sparse.csr_array, lambda matrix: matrix.toarray()])
@pytest.mark.parametrize("units", [1e-25, 1e7, 1e21, "rows", "both"])
def test_the_units_of_rows_and_columns_cost_no_digits(container, units):
    K, B = stokes(10)
    rng = np.random.default_rng(0)
    B = scipy.sparse.diags(rng.uniform(0.5, 2, B.shape[0])) @ B
    plain = scipy.sparse.bmat([[K, B.T], [B, None]]).tocsr()
    if isinstance(units, str):
        rows, cols = 10 ** rng.uniform(-25, 25, (2, plain.shape[0]))
        cols = cols ** (units == "both")
    else:  # a viscosity
        rows = cols = np.repeat([units**0.5, units**-0.5], [K.shape[0], B.shape[0]])
    inverse = einop.inv(container(scipy.sparse.diags(rows) @ plain @ scipy.sparse.diags(cols)))
    expected = np.linalg.inv(plain.toarray())
    for found in inverse.to_dense(), inverse.H.to_dense().T:
        np.testing.assert_allclose(cols[:, None] * found * rows, expected, atol=1e-9)


def test_a_matrix_that_other_units_would_harm_keeps_its_own():
    """Balancing makes the tiny band as large as the others."""
    bands = [1e-9, 1.0, -1.0, 1.0]
    matrix = scipy.sparse.diags(bands, [-7, -1, 0, 1], shape=(400, 400)).toarray() * np.logspace(
        0, -7, 400
    )
    for source in matrix, scipy.sparse.csr_array(matrix):
        np.testing.assert_allclose(matrix @ einop.inv(source).to_dense(), np.eye(400), atol=1e-9)


SINGLE, DOUBLE = general(6, np.float32), general(6, np.float64, 2)
WEIGHTS = np.linspace(1, 2, 6, dtype=np.float32)


@pytest.mark.parametrize(
    "make",
    [
        lambda: einop.diag(WEIGHTS) @ wrap(SINGLE) + 5 * DOUBLE,
        lambda: einop.kron(0.3 * wrap(SINGLE), DOUBLE),
        lambda: einop.kron(einop.cholesky(definite(6, np.float32)), einop.diag(WEIGHTS), [[1.0]]),
        lambda: einop.kronsum(wrap(SINGLE) @ wrap(SINGLE).H, 0.1 * wrap(DOUBLE)),
        lambda: einop.block({0: {0: einop.inv(SINGLE)}, 1: {0: DOUBLE, 1: wrap(SINGLE) ** 2}}),
        lambda: einop.vstack([einop.from_einsum("ir,rj->ij", SINGLE, SINGLE)]) + 0.1 * DOUBLE,
    ],
)
def test_a_single_precision_part_leaves_the_whole_its_digits(make):
    A = make()
    identity = np.eye(A.shape[0])
    matrix = A @ identity
    np.testing.assert_allclose(np.reshape(A.to_dense(), A.shape), matrix, rtol=0, atol=1e-13)
    np.testing.assert_allclose(einop.inv(A) @ matrix, identity, atol=1e-12)
    factor = einop.cholesky(A.H @ A)
    np.testing.assert_allclose(
        factor.H @ (factor @ identity), matrix.T @ matrix, rtol=0, atol=1e-11
    )


@pytest.mark.parametrize("function", [einop.inv, einop.cholesky])
@pytest.mark.parametrize(
    "build",
    [
        lambda thin: wrap(thin) @ wrap(thin).H,
        lambda thin: 2 * (wrap(thin) @ wrap(thin).H) + einop.from_einsum("ir,jr->ij", thin, thin),
        lambda thin: einop.kron(einop.from_einsum("ir,jr->ij", thin, thin), np.eye(2)),
        lambda thin: einop.block({0: {1: thin}, 1: {0: thin.T}}),
    ],
)
def test_a_low_rank_by_construction_is_refused_unformed(function, build):
    A = build(gaussian((2000, 3)))

    def refused():
        with pytest.raises(ValueError, match="rank of at most"):
            function(A)

    assert peak_bytes(refused) < 2e6


@pytest.mark.parametrize("container", [scipy.sparse.csr_array, lambda matrix: matrix.toarray()])
@pytest.mark.parametrize("viscosity", [1e-12, 1e-3, 1, 1e6, 1e21])
def test_no_units_hide_that_a_matrix_is_singular(container, viscosity):
    K, B = stokes(12)
    B = scipy.sparse.vstack([B, -B.sum(axis=0)])  # so the pressure is free up to a constant
    with pytest.raises(ValueError, match="singular"):
        einop.inv(container(scipy.sparse.bmat([[viscosity * K, B.T], [B, None]])))
