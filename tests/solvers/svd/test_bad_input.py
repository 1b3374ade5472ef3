import itertools

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import Stream, gaussian, hidden
from scipy.sparse.linalg import LinearOperator

import einop
from einop import EinsteinOperator, svd

MATRIX = gaussian((60, 40))
CUBE = xr.DataArray(gaussian((3, 4, 5)), dims=("x", "y", "t"))
SHAPES = {"row_shape": 60, "col_shape": 40}
ENORMOUS = einop.kronsum(*[np.eye(100)] * 3)

REFUSALS = {
    "empty": lambda: EinsteinOperator(np.ones((3, 0))),
    "unknown mode name 'z'": lambda: EinsteinOperator(CUBE, cols="z"),
    "no names": lambda: EinsteinOperator(CUBE.values, cols="t"),
    "repeated": lambda: EinsteinOperator(CUBE, cols=["t", "t"]),
    "once": lambda: EinsteinOperator(CUBE, rows="x", cols="t"),
    "needs a split": lambda: svd(CUBE, 1),
    "counts modes": lambda: svd(CUBE, 1, rows=0),
    "pick one": lambda: svd(CUBE.to_dataset(name="a"), 1),
    "masked": lambda: svd(np.ma.masked_less(MATRIX, 0), 1),
    "dtype": lambda: svd(np.array([["a", "b"]]), 1),
    "k must be at least 1": lambda: svd(MATRIX, 0),
    "k=41 is too large": lambda: svd(MATRIX, 41),
    "k must be an integer": lambda: svd(MATRIX, 2.5),
    "give k": lambda: svd(MATRIX),
    "one of error and threshold": lambda: svd(MATRIX, threshold=2, error=0.1),
    "which must be": lambda: svd(MATRIX, 2, which="LM"),
    "method must be": lambda: svd(MATRIX, 2, method="arpack"),
    "tol is relative": lambda: svd(MATRIX, 2, tol=-1),
    "basis_size": lambda: svd(MATRIX, 5, basis_size=5),
    "start has shape": lambda: svd(MATRIX, 2, start=np.ones(7)),
    "start is zero": lambda: svd(MATRIX, 2, start=np.zeros(40)),
    "row_shape and col_shape": lambda: EinsteinOperator(np.negative),
    "returned shape": lambda: EinsteinOperator(np.negative, **SHAPES),
    "no adjoint: give": lambda: svd(EinsteinOperator(MATRIX.dot, **SHAPES), 1),
    "rmatvec": lambda: svd(LinearOperator((60, 40), MATRIX.dot), 1),
    "dense tensor is too large": ENORMOUS.to_dense,
    '"exact" is too large': lambda: svd(ENORMOUS, 1, method="exact"),
    "square": lambda: EinsteinOperator(MATRIX) ** 2,
    "do not match": lambda: EinsteinOperator(MATRIX) @ EinsteinOperator(MATRIX),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_the_error_names_the_cause(cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        REFUSALS[cause]()


WRAPS = [np.asarray, hidden, scipy.sparse.csr_array, lambda matrix: Stream(matrix).operator()]


@pytest.mark.parametrize("options", [{"k": 2}, {"k": 2, "which": "smallest"}, {"error": 0.5}])
@pytest.mark.parametrize("shape", [(20, 10), (400, 300)])
@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_entries_that_are_not_finite(entry, wrap, shape, options):
    matrix = gaussian(shape)
    matrix[7, 3] = entry
    with pytest.raises(ValueError, match="NaN or infinite"):
        svd(wrap(matrix), **options)


def test_nan_comes_through_the_compiled_kernels(compiled):
    matrix = gaussian((400, 300))
    matrix[7, 3] = np.nan
    for source in (matrix, scipy.sparse.csr_array(matrix)):
        with pytest.raises(ValueError, match="NaN"):
            svd(source, 2)


@pytest.fixture(params=["two-sided", "squared"])
def either_iteration(request):
    if request.param == "two-sided":
        request.getfixturevalue("two_sided")


def test_nan_from_a_callable_in_mid_run(either_iteration):
    calls = itertools.count()
    A = EinsteinOperator(
        lambda x: MATRIX @ x * (np.nan if next(calls) > 9 else 1), adjoint=MATRIX.T.dot, **SHAPES
    )
    with pytest.raises(ValueError, match="NaN"):
        svd(A, 3)


COMPLEX = gaussian((60, 40), np.complex128)
WRONG_ADJOINTS = {
    "scaled": (MATRIX, 1.001 * MATRIX.T),
    "negated": (MATRIX, -MATRIX.T),
    "unrelated": (MATRIX, gaussian((40, 60))),
    "zero": (MATRIX, 0 * MATRIX.T),
    "one entry": (MATRIX, MATRIX.T + 0.01 * np.eye(40, 60, 59)),
    "not conjugated": (COMPLEX, COMPLEX.T),
}


@pytest.mark.parametrize("fault", WRONG_ADJOINTS)
def test_a_wrong_adjoint_is_detected(fault, either_iteration):
    matrix, adjoint = WRONG_ADJOINTS[fault]
    A = EinsteinOperator(matrix.dot, adjoint=adjoint.dot, **SHAPES)
    attempts = [
        lambda: einop.check_adjoint(A),
        lambda: svd(A, 2),
        lambda: svd(A, 2, block_size=1),
        lambda: svd(A, 2, method="exact"),
        lambda: svd(A, 2, which="smallest"),
        lambda: svd(einop.kron(A, np.eye(2)), 2),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match="adjoint"):
            attempt()
