"""What other partial SVD libraries get wrong, on every route, tall and wide."""

import numpy as np
import pytest
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, hidden, laplacian, planted

import einop
from einop._solvers.svd.routes import gram

SHAPE = 260, 190
TAIL = np.linspace(1, 0.1, 150)


def with_head(*head, dtype=np.float64):
    return planted(SHAPE, [*head, *TAIL], dtype)


CASES = {
    "zero": lambda: (np.zeros(SHAPE), 3),
    "identity": lambda: (np.eye(*SHAPE), 5),
    "ones": lambda: (np.ones(SHAPE), 3),
    "permutation": lambda: (np.random.default_rng(0).permutation(np.eye(200)), 7),
    "beyond the rank": lambda: (planted(SHAPE, [3, 2, 1]), 8),
    "double value": lambda: (with_head(1.2, 1.2, 1.1), 4),
    "nine copies": lambda: (with_head(1.3, *[1.1] * 9), 12),
    "twenty copies": lambda: (with_head(*[1.05] * 20), 22),
    "two distinct values": lambda: (planted(SHAPE, [2] * 7 + [1] * 183), 9),
    "laplacian": lambda: (laplacian(7)[0].toarray(), 17),
    "cut cluster": lambda: (with_head(2, *(1.5 + 1e-9 * np.arange(6))), 4),
    "loose cluster": lambda: (with_head(*(1.1 + 1e-7 * np.arange(8))), 5),
    "fifteen decades": lambda: (planted(SHAPE, np.logspace(0, -15, 30)), 30),
    "six decades": lambda: (planted(SHAPE, np.logspace(0, -6, 12)), 12),
    "offset": lambda: (1e8 + gaussian(SHAPE), 4),
    "all triplets": lambda: (gaussian((70, 45)), 45),
    "one column": lambda: (gaussian((50, 1)), 1),
    "one entry": lambda: (np.array([[-3.0]]), 1),
    "tiny": lambda: (1e-200 * gaussian(SHAPE), 3),
    "huge": lambda: (1e200 * gaussian(SHAPE), 3),
    "float32": lambda: (gaussian(SHAPE, np.float32), 3),
    "float32 huge": lambda: (np.float32(1e25) * gaussian(SHAPE, np.float32), 3),
    "float32 tiny": lambda: (np.float32(1e-25) * gaussian(SHAPE, np.float32), 3),
    "float32 copies": lambda: (with_head(1.3, *[1.1] * 5, dtype=np.float32), 8),
    "float32 offset": lambda: (100 + gaussian(SHAPE, np.float32), 3),
    "complex copies": lambda: (with_head(1.3, *[1.1] * 5, dtype=np.complex128), 8),
    "complex64": lambda: (gaussian(SHAPE, np.complex64), 3),
    "uint8": lambda: (np.random.default_rng(0).integers(256, size=(520, 380), dtype=np.uint8), 3),
}


def dask_array(matrix):
    chunks = [size // 2 + 1 for size in matrix.shape]
    return pytest.importorskip("dask.array").from_array(matrix, chunks)


# How the matrix is given, the fixture that steers "auto", and the options of svd.
ROUTES = {
    "hidden": (hidden, None, lambda k: {}),
    "hidden two-sided": (hidden, "two_sided", lambda k: {}),
    "restarted": (hidden, None, lambda k: {"basis_size": k + 12}),
    "wide block": (hidden, None, lambda k: {"block_size": 5, "basis_size": k + 25}),
    "lanczos": (hidden, None, lambda k: {"method": "lanczos"}),
    "exact": (hidden, None, lambda k: {"method": "exact"}),
    "dense": (np.asarray, None, lambda k: {}),
    "gram": (np.asarray, "gram_first", lambda k: {}),
    "one-sided": (np.asarray, "no_shortcuts", lambda k: {}),
    "fused": (np.ascontiguousarray, "fused", lambda k: {}),
    "fused fortran": (np.asfortranarray, "fused", lambda k: {}),
    "compiled": (np.ascontiguousarray, "compiled", lambda k: {}),
    "compiled fortran": (np.asfortranarray, "compiled", lambda k: {}),
    "sparse": (scipy.sparse.csr_array, "fused", lambda k: {}),
    "compiled sparse": (scipy.sparse.csr_array, "compiled", lambda k: {}),
    "stream": (lambda matrix: Stream(matrix).operator(), None, lambda k: {}),
    "iterated stream": (lambda matrix: Stream(matrix).operator(), "no_shortcuts", lambda k: {}),
    "dask": (dask_array, "no_shortcuts", lambda k: {}),
}


@pytest.fixture
def gram_first(monkeypatch, no_lapack):
    monkeypatch.setattr(gram, "cost", lambda *_: 0)


@pytest.mark.parametrize("is_wide", [False, True], ids=["tall", "wide"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("case", CASES)
def test_largest(case, route, is_wide, request):
    matrix, k = CASES[case]()
    matrix = matrix.T if is_wide else matrix
    wrap, fixture, options = ROUTES[route]
    if fixture:
        request.getfixturevalue(fixture)
    assert_triplets(matrix, einop.svd(wrap(matrix), k, **options(k)))


def test_the_restarted_route_restarts():
    matrix, k = CASES["nine copies"]()
    assert einop.svd(hidden(matrix), k, basis_size=k + 12).restarts > 3


@pytest.mark.parametrize("k", [4, 10, 17, 20])
def test_laplacian_keeps_its_multiplicities(k):
    matrix, spectrum = laplacian(14)
    assert_triplets(matrix, einop.svd(hidden(matrix), k), spectrum=spectrum)


def test_values_far_below_the_norm_keep_four_digits():
    matrix = 1e8 + gaussian(SHAPE)
    expected = np.linalg.svd(matrix, compute_uv=False)[:4]
    for source in (matrix, hidden(matrix), Stream(matrix).operator()):
        np.testing.assert_allclose(einop.svd(source, 4).s, expected, rtol=1e-4)
