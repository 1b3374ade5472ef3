"""`threshold=` and `error=`, in which the values decide how many triplets there are."""

import functools

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import (
    Stream,
    assert_triplets,
    gaussian,
    hidden,
    labelled_field,
    laplacian,
    planted,
    second_difference,
)

import einop

VALUES = np.r_[9, 7, [5] * 14, np.linspace(4, 1, 278), [0.5] * 3, 0.1, 0, 0]
MATRIX = planted((340, 300), VALUES)
SOURCES = {
    "array": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "hidden": hidden,
    "stream": lambda matrix: Stream(matrix).operator(),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("which", "threshold", "count"),
    [
        *[("largest", *pair) for pair in [(8, 1), (5, 16), (4.5, 16), (2.5, 155), (0, 300)]],
        *[("smallest", *pair) for pair in [(0, 2), (0.2, 3), (0.5, 6), (1.2, 25)]],
    ],
)
def test_every_triplet_that_reaches_the_threshold(which, threshold, count, source):
    result = einop.svd(SOURCES[source](MATRIX), threshold=threshold, which=which)
    assert len(result.s) == count
    assert_triplets(MATRIX, result, which)


@pytest.mark.parametrize("options", [{"basis_size": 80}, {"method": "lanczos"}, {"block_size": 3}])
def test_a_threshold_with_options(options):
    assert len(einop.svd(hidden(MATRIX), threshold=4.5, **options).s) == 16


def test_a_threshold_on_structured_operators():
    matrix, spectrum = laplacian(8)
    line = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    for A in (matrix, einop.kronsum(line, line, line)):
        found = einop.svd(A, threshold=2.2, which="smallest").s
        np.testing.assert_allclose(found, spectrum[spectrum <= 2.2])
    a, b = gaussian((30, 20)), gaussian((25, 25))
    values = np.linalg.svd(np.kron(a, b), compute_uv=False)
    np.testing.assert_allclose(einop.svd(einop.kron(a, b), threshold=60).s, values[values >= 60])


@pytest.mark.parametrize("source", SOURCES)
def test_there_may_be_none(source):
    result = einop.svd(SOURCES[source](MATRIX), threshold=9.5)
    assert (result.U.shape, result.s.shape, result.V.shape) == ((340, 0), (0,), (300, 0))
    assert result.converged and "k=0" in repr(result)
    assert not result.reconstruct().any() and not result.as_operator().to_dense().any()


def test_a_result_with_no_triplets_keeps_its_labels(tmp_path):
    result = einop.svd(labelled_field("dates"), threshold=1e3, cols="t")
    assert result.to_dataset().U.sizes == {"y": 3, "x": 4, "component": 0}
    result.save(tmp_path / "a.nc")
    xr.testing.assert_identical(einop.load(tmp_path / "a.nc").V, result.V)


@pytest.mark.parametrize("size", [{"threshold": 40.5**-0.7}, {"error": 0.2}])
@pytest.mark.parametrize("source", ["hidden", "stream"])
def test_growing_costs_about_what_the_final_count_would(source, size, no_shortcuts):
    matrix = planted((900, 800), np.arange(1, 801) ** -0.7)
    grown = einop.svd(SOURCES[source](matrix), **size)
    known = einop.svd(SOURCES[source](matrix), len(grown.s))
    for_the_norm = 800 if "error" in size and source == "hidden" else 0
    assert len(grown.s) >= 40
    assert grown.passes - for_the_norm <= 1.5 * known.passes


def test_an_error_takes_two_reads_with_a_short_side():
    stream = Stream(planted((3000, 200), np.arange(1, 201) ** -0.7))
    assert einop.svd(stream.operator(), error=0.1).passes == stream.reads == 2


def test_an_answer_that_cannot_fit_is_refused_early():
    calls = []
    weights = np.linspace(1, 2, 1_000_000)
    shapes = {"row_shape": len(weights), "col_shape": len(weights), "dtype": float}
    A = einop.EinsteinOperator(
        lambda x: calls.append(1) or weights * x, adjoint=weights.__mul__, **shapes
    )
    with pytest.raises(ValueError, match="triplets or more is too large"):
        einop.svd(A, threshold=1.3)
    assert len(calls) < 50


@pytest.mark.parametrize(
    "size", [{"threshold": -1}, {"threshold": "1"}, {"threshold": 1, "error": 0.1}]
)
def test_a_bad_threshold(size):
    with pytest.raises((ValueError, TypeError), match="threshold"):
        einop.svd(MATRIX, **size)


@pytest.mark.parametrize("wrap", [np.asarray, hidden])
def test_a_threshold_far_below_the_norm_gives_the_numerical_rank(wrap):
    for seed in range(5):
        matrix = planted((5000, 20), np.r_[np.linspace(1, 0.5, 18), 1e-9, 0], seed=seed)
        assert len(einop.svd(wrap(matrix), threshold=1e-11).s) == 19


@pytest.mark.parametrize("tol", [None, 1e-6, 1e-3])
@pytest.mark.parametrize(("which", "others"), [("largest", (0, 1.9)), ("smallest", (2.1, 4))])
def test_copies_that_equal_the_threshold_are_all_included(which, others, tol):
    matrix = scipy.sparse.diags_array(np.r_[[2.0] * 20, np.linspace(*others, 600)]).tocsr()
    for seed in range(2):
        assert len(einop.svd(hidden(matrix), threshold=2, which=which, tol=tol, rng=seed).s) == 20


def test_a_cutoff_makes_do_with_the_users_basis():
    matrix = scipy.sparse.diags_array(1 / np.arange(1, 3001)).tocsr()
    assert len(einop.svd(matrix, threshold=1 / 22.5, basis_size=40).s) == 22
    with pytest.raises(ValueError, match="basis_size=20 has room for"):
        einop.svd(matrix, threshold=1 / 22.5, basis_size=20)


@pytest.mark.parametrize("penalty", [1e13, 1e20, 1e30])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("count", [0, 3, 30])
@pytest.mark.parametrize("grid", [(60,), (150,), (12, 12), (20, 15)])
def test_a_threshold_among_values_far_below_a_penalty(grid, count, dense, penalty):
    matrix = functools.reduce(scipy.sparse.kronsum, map(second_difference, grid[::-1])).tocsr()
    is_free = np.pad(np.ones(np.subtract(grid, 2), bool), 1).ravel()
    values = np.r_[0, np.linalg.eigvalsh(matrix[is_free][:, is_free].toarray())]
    matrix = (matrix + scipy.sparse.diags(penalty * ~is_free)).tocsr()
    threshold = values[count : count + 2].mean() + 1e-3 * values[1]
    result = einop.svd(matrix.toarray() if dense else matrix, threshold=threshold, which="smallest")
    np.testing.assert_allclose(result.s, values[1:][values[1:] <= threshold], rtol=1e-6)


@pytest.mark.parametrize("penalty", [1e16, 1e30])
def test_a_threshold_on_equations_weighted_by_a_penalty(penalty):
    matrix = np.vstack([second_difference(200).toarray(), penalty * np.eye(200)[[0, 70, 71]]])
    free = np.linalg.svdvals(np.delete(matrix[:200], [0, 70, 71], axis=1))[::-1]
    lowest = einop.svd(matrix, threshold=free[3:5].mean(), which="smallest")
    np.testing.assert_allclose(lowest.s, free[:4], rtol=1e-5)
    np.testing.assert_allclose(einop.svd(matrix, threshold=100).s, [penalty] * 3)


@pytest.mark.parametrize("error", [1e-8, 1e-12])
def test_an_error_below_what_squares_resolve_costs_about_what_its_k_would(error):
    A = einop.from_einsum("ir,rj->ij", planted((200, 200), np.logspace(0, -6, 200)), np.eye(200))
    result = einop.svd(A, error=error)
    assert len(result.s) == 200 and result.products <= 2 * einop.svd(A, 200).products


def test_many_zeros_of_a_tall_sparse_matrix_take_few_runs():
    matrix = gaussian((351, 117)) * (np.arange(351) < 69)[:, None]
    source = scipy.sparse.csr_array(matrix)
    result = einop.svd(source, threshold=1e-12, which="smallest", method="inverse")
    assert result.converged and len(result.s) == 48 and result.products < 20_000
