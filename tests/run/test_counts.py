"""`counts` has every call of a user's function, by its kind."""

from collections import Counter

import pytest
import scipy.sparse
from helpers import gaussian, second_difference
from scipy.sparse.linalg import splu

import einop

SIZE = 700
STIFFNESS = second_difference(SIZE).tocsc()
MASS = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))


def watched(calls, kind, function):
    def counting(x):
        calls[kind] += 1
        return function(x)

    return einop.EinsteinOperator(
        counting, adjoint=counting, col_shape=SIZE, row_shape=SIZE, dtype=float
    )


SOLVES = {
    "svd": lambda A, M, solve: einop.svd(M, 6),
    "svd by a solve": lambda A, M, solve: einop.svd(A, 3, which="smallest", inverse=solve),
    "eigh by a solve": lambda A, M, solve: einop.eigh(A, 3, mass=M, inverse=solve),
    "eigh": lambda A, M, solve: einop.eigh(A, 2, mass=M, tol=1e-3),
    "trace": lambda A, M, solve: einop.trace(A),
}


@pytest.mark.parametrize("case", SOLVES)
def test_they_are_the_calls_that_were_made(case):
    calls = Counter()
    A = watched(calls, "products", STIFFNESS.dot)
    M = watched(calls, "products" if case == "svd" else "mass", MASS.dot)
    result = SOLVES[case](A, M, watched(calls, "inverse", splu(STIFFNESS).solve))
    own = {} if "solve" in case else {"inverse": result.counts.get("inverse", 0)}  # by its factors
    assert result.counts == calls + Counter(own) and result.counts["products"] == result.products


def test_those_of_a_penalty():
    calls = Counter()
    A, L = watched(calls, "products", MASS.dot), watched(calls, "penalty", STIFFNESS.dot)
    assert einop.lstsq(A, gaussian(SIZE), damp=0.5, penalty=L).counts == calls


def test_they_are_saved(tmp_path):
    pytest.importorskip("h5netcdf")
    result = einop.eigh(STIFFNESS, 2, which="smallest", mass=MASS)
    assert result.counts.keys() == {"products", "mass", "inverse"}
    result.save(tmp_path / "modes.nc")
    assert einop.load(tmp_path / "modes.nc").counts == result.counts
