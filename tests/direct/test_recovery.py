"""`to_sparse`, against the matrix that the function hides."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
from helpers import counting, gaussian, grid_laplacian, mesh_laplacian, peak_bytes
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop._direct.multigrid import Cycle
from einop._direct.recovery.survey import sampled_columns
from einop._support.declined import Declined


def in_units(matrix, decades):
    left, right = 10 ** np.random.default_rng(0).uniform(-decades, decades, (2, matrix.shape[0]))
    return scipy.sparse.csr_array(matrix * left[:, None] * right)


def pinned(matrix):
    return matrix + scipy.sparse.diags_array(1e25 * (np.arange(matrix.shape[0]) % 50 == 0))


MATRICES = {  # with the most products in double precision
    "line": (lambda: grid_laplacian([5000]), 16),
    "plane": (lambda: grid_laplacian([70, 60], 6), 26),
    "solid": (lambda: grid_laplacian([15, 16, 17], 1), 36),
    "periodic": (lambda: grid_laplacian([70, 60], 1, ends="periodic"), 76),
    "triangles": (lambda: mesh_laplacian(4000, 2, 1), 140),
    "tetrahedra": (lambda: mesh_laplacian(3000, 3, 1), 300),
    "wide": (lambda: mesh_laplacian(4000, 2, 1)[::3], 200),
    "tall": (lambda: mesh_laplacian(4000, 2, 1)[:, ::3], 160),
}


@pytest.mark.parametrize("dtype", ["f8", "f4", "c16", "c8"])
@pytest.mark.parametrize("name", MATRICES)
def test_every_entry_comes_back_from_few_products(name, dtype):
    make, most = MATRICES[name]
    matrix = (make() * (1 + 2j if "c" in dtype else 1)).astype(dtype)
    A, calls = counting(matrix)
    found = A.to_sparse()
    assert isinstance(found, scipy.sparse.csr_array) and found.dtype == dtype
    assert found.nnz == matrix.nnz and found.has_canonical_format
    errors = abs(found - matrix).sum(axis=1)
    assert (errors <= 20 * np.finfo(dtype).eps * abs(matrix).sum(axis=1)).all()
    assert sum(calls) <= most * (1 if dtype in ("f8", "c16") else 3)


@pytest.mark.parametrize("change", [pinned, lambda matrix: in_units(matrix, 8)])
def test_entries_under_the_rounding_of_their_rows_have_their_own_digits(change):
    matrix = change(mesh_laplacian(3000, 2, 1)).tocoo()
    found = counting(matrix.tocsr())[0].to_sparse()
    np.testing.assert_allclose(found[matrix.row, matrix.col], matrix.data, rtol=1e-4)
    assert found.nnz == matrix.nnz


@given(st.integers(1, 300), st.integers(1, 300), st.integers(0, 600), st.integers(0, 2**32 - 1))
def test_any_scattered_entries(rows, cols, count, seed):
    rng, count = np.random.default_rng(seed), min(count, 2 * max(rows, cols), rows * cols // 10)
    places = rng.integers(rows, size=count), rng.integers(cols, size=count)
    matrix = scipy.sparse.csr_array((rng.integers(1, 4, count) * 1.0, places), (rows, cols))
    assert abs(counting(matrix)[0].to_sparse() - matrix).max() <= 1e-13


@pytest.mark.parametrize("seed", range(8))
def test_a_single_row(seed):
    matrix = scipy.sparse.csr_array(gaussian((1, 200), seed=seed).clip(1) - 1)
    assert abs(counting(matrix)[0].to_sparse() - matrix).max() < 1e-14


@pytest.mark.parametrize("size", [1, 1e-6, 1e-12])
def test_a_stray_entry_is_found(size):
    matrix = grid_laplacian([60, 50]).tolil()
    matrix[77, 2100] = size
    assert counting(matrix.tocsr())[0].to_sparse()[77, 2100] == pytest.approx(size, rel=1e-3)


def test_a_full_row_takes_the_adjoint():
    matrix = scipy.sparse.vstack([grid_laplacian([20_000]), gaussian((1, 20_000))]).tocsr()
    A, calls = counting(matrix, adjoint=matrix.T.dot)
    assert abs(A.to_sparse() - matrix).max() < 1e-13 and sum(calls) < 100
    A, calls = counting(matrix)
    with pytest.raises(ValueError, match=r"over 2,000 entries.*adjoint"):
        A.to_sparse()
    assert sum(calls) < 100


def test_a_bordered_matrix_of_small_weights():
    border = np.full((1, 10_000), 1e-6)
    matrix = scipy.sparse.block_array([[grid_laplacian([100, 100]), border.T], [border, None]])
    A, calls = counting(matrix.tocsr(), hermitian=True)
    assert abs(A.to_sparse() - matrix).max() < 1e-14 and sum(calls) < 300


def test_a_kronecker_product_is_recovered_factor_by_factor():
    matrix = grid_laplacian([200])
    A, calls = counting(matrix)
    assert abs(einop.kron(A, A).to_sparse() - scipy.sparse.kron(matrix, matrix)).max() == 0
    assert sum(calls) < 40


def test_the_rounding_of_an_fft_is_no_entry():
    kernel, shape = 1 + np.random.default_rng(0).random((3, 3)), (40, 30)
    found, true = (
        einop.EinsteinOperator(
            lambda x, how=how: scipy.signal.convolve(x, kernel, "same", how), like=np.zeros(shape)
        )
        for how in ("fft", "direct")
    )
    found, true = found.to_sparse(), true.to_dense().reshape(1200, 1200)
    assert found.nnz == np.count_nonzero(true) and abs(found - true).max() < 1e-13


def test_a_jacobian_by_finite_differences_has_their_digits():
    matrix, at = grid_laplacian([60, 50]), gaussian(3000)

    def slope(v):
        step = 1e-6 / np.linalg.norm(v)
        return (matrix @ (step * v) + np.sin(at + step * v) - np.sin(at)) / step

    found = einop.EinsteinOperator(slope, like=at).to_sparse()
    assert found.nnz == matrix.nnz
    assert abs(found - matrix - scipy.sparse.diags_array(np.cos(at))).max() < 1e-6


def test_a_dense_term_under_the_noise_of_every_row_is_found():
    size = 2**16
    mode = np.cos(np.arange(size) * 20 * np.pi / size).astype("f4") * np.float32(2 / size) ** 0.5
    waves = (2 - 2 * np.cos(2 * np.pi * np.arange(size // 2 + 1) / size)).astype("f4")

    def function(x, weight):
        return np.fft.irfft(waves * np.fft.rfft(x)) - weight * mode * (mode @ x)

    A, B = (einop.EinsteinOperator(lambda x, w=w: function(x, w), like=mode) for w in (0.0, 2e-4))
    assert A.to_sparse().nnz == 3 * size
    with pytest.raises(ValueError, match="dense term"):
        B.to_sparse()


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (np.cumsum, "a column has"),
        (lambda x: x + 1e-12 * x.mean(), "a column has"),
        (abs, "not linear"),
        (lambda x: np.roll(x, 1) + 1, "not linear"),
        (lambda x: x * np.nan, "NaN"),
    ],
)
def test_what_is_not_sparse_is_refused_at_once(function, words):
    calls = []
    A = einop.EinsteinOperator(
        lambda x: calls.append(1) or function(x), row_shape=5000, col_shape=5000, dtype=float
    )
    with pytest.raises(ValueError, match=f"not sparse.*{words}"):
        A.to_sparse()
    assert len(calls) <= 12


def test_fields_and_expressions_are_flat_as_their_dense_matrices_are():
    def coupled(state):
        return {"u": np.roll(state["u"], 1, 0) - 2 * state["p"][:, None], "p": state["u"][:, 3]}

    A = einop.EinsteinOperator(coupled, like={"u": np.zeros((30, 8)), "p": np.zeros(30)})
    D, _ = counting(grid_laplacian([25]), adjoint=grid_laplacian([25]).dot)
    for operator in A, A @ A + einop.eye(A), einop.kron(D.H @ D, np.eye(9, k=2)):
        np.testing.assert_allclose(
            operator.to_sparse().toarray(), operator.matmat(np.eye(operator.shape[1])), atol=1e-13
        )


def test_the_transpose_of_a_function_with_no_adjoint():
    matrix = mesh_laplacian(500, 2, 1)[:400]
    assert abs(counting(matrix)[0].T.to_sparse() - matrix.T).max() < 1e-12


def test_entries_that_can_be_seen_are_copied():
    matrix = grid_laplacian([30])
    found = einop.EinsteinOperator(matrix).to_sparse()
    found.data[:] = 0
    assert matrix.max() == 2
    whole = einop.kronsum(matrix, matrix.toarray()).to_sparse()
    assert abs(whole - grid_laplacian([30, 30])).max() == 0


def test_stacks_share_calls_and_memory_is_that_of_the_matrix():
    matrix = mesh_laplacian(20_000, 2)
    A, calls = counting(matrix, batched=True)
    assert peak_bytes(A.to_sparse) < 100 * matrix.nnz + 60 * 8 * 20_000
    assert 3 * len(calls) < sum(calls)


def test_no_period_is_sought_for_a_wide_kernel():
    def blur(block):
        return scipy.ndimage.uniform_filter1d(block, 1500, mode="constant")

    rng = np.random.default_rng(0)
    assert sampled_columns(blur, (10**5, 10**5), np.dtype(float), rng).modulus is None


def test_multigrid_declines_a_graph_whose_coarse_grids_would_fill_in():
    pytest.importorskip("pyamg")
    ends = np.random.default_rng(0).integers(20_000, size=(2, 120_000))
    links = scipy.sparse.csr_array((np.ones(120_000), tuple(ends)), (20_000, 20_000))
    links = links + links.T
    with pytest.raises(Declined, match="fill in"):
        Cycle(scipy.sparse.diags_array(links.sum(axis=0) + 1) - links)
