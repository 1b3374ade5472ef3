import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from helpers import DTYPES, gaussian, hidden, second_difference
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import einop
from einop._run import costs, mass
from einop._run.systems import system

LINE = second_difference(14) + 0.3 * scipy.sparse.identity(14)
PLANE = scipy.sparse.kronsum(LINE, LINE).toarray()
FLOW = PLANE + 0.4 * np.eye(196, k=1) - 0.3 * np.eye(196, k=-14)


@pytest.fixture
def _never_formed(monkeypatch):
    monkeypatch.setattr(costs, "is_last_resort", lambda _: False)


pytestmark = pytest.mark.usefixtures("_never_formed")


def function(matrix):
    return einop.EinsteinOperator(matrix.dot, like=np.zeros(len(matrix), matrix.dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_inverse_of_a_function_and_its_views(dtype):
    matrix = (FLOW + (0.5j * np.eye(196, k=2) if np.dtype(dtype).kind == "c" else 0)).astype(dtype)
    inverse, true, b = einop.inv(hidden(matrix)), np.linalg.inv(matrix), gaussian((196, 2), dtype)
    for found, wanted in (inverse, true), (inverse.H, true.conj().T), (inverse.T, true.T):
        x = found @ b
        assert x.dtype == dtype
        assert_allclose(x, wanted @ b, atol=1e-10 if np.finfo(dtype).bits == 64 else 1e-4)
    assert_allclose(einop.inv(inverse) @ b, hidden(matrix) @ b, atol=0)


def test_the_adjoint_solves_with_the_adjoint_of_the_preconditioner():
    near, calls = np.linalg.inv(FLOW + 0.01 * np.eye(196)), []
    M = einop.EinsteinOperator(
        near.dot, adjoint=lambda r: calls.append(0) or near.T @ r, like=np.zeros(196)
    )
    b = gaussian(196)
    assert_allclose(einop.inv(hidden(FLOW), preconditioner=M).H @ b, np.linalg.solve(FLOW.T, b))
    assert 3 < len(calls) < 14
    with pytest.raises(ValueError, match="needs that of its preconditioner"):
        einop.inv(hidden(FLOW), preconditioner=near.dot).H @ b
    with pytest.raises(ValueError, match="needs that of the operator"):
        einop.inv(function(FLOW)).H @ b
    inverse = einop.inv(function(PLANE), preconditioner=lambda r: r / 4)
    assert_allclose(inverse.H @ b, np.linalg.solve(PLANE, b))


def test_a_wrong_adjoint_is_still_refused():
    A = einop.EinsteinOperator(FLOW.dot, adjoint=FLOW.dot, like=np.zeros(196))
    with pytest.raises(ValueError, match="adjoint does not match"):
        einop.svd(einop.inv(A, tol=1e-4), 2)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_outer_solvers_seek_what_the_inner_one_gives(tol):
    values, accuracy = scipy.linalg.svdvals(FLOW)[:-3:-1], 100 * (tol or 1e-12)
    assert_allclose(einop.svd(einop.inv(hidden(FLOW), tol=tol), 2).s, 1 / values, accuracy)
    inverse, values = einop.inv(function(PLANE), tol=tol), np.linalg.eigvalsh(PLANE)[:3]
    assert_allclose(einop.eigh(inverse, 3).values, 1 / values, accuracy)
    assert_allclose(einop.eigh(function(PLANE), 3, inverse=inverse).values, values, accuracy)
    x = einop.solve(inverse + einop.eye(196), np.ones(196)).x
    assert_allclose(x, np.linalg.solve(PLANE + np.eye(196), PLANE.sum(axis=1)), atol=accuracy * 10)


@pytest.mark.usefixtures("no_recovery")
def test_a_tighter_outer_tolerance_is_blamed_on_the_inner_solves():
    with pytest.warns(einop.ConvergenceWarning, match="only good to about"):
        einop.svd(einop.inv(function(PLANE), tol=1e-5), 1, tol=1e-11)


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_the_trace_of_a_product_with_an_inverse(tol):
    found = einop.trace(einop.inv(function(PLANE), tol=tol) @ hidden(FLOW), tol=0.02)
    assert abs(found.value - np.trace(np.linalg.solve(PLANE, FLOW))) < 4 * found.error + 0.2


def test_a_product_that_falls_short_raises():
    singular = PLANE - np.diag(PLANE.sum(axis=1))
    with pytest.raises(ValueError, match=r"did not converge.*singular.*lstsq"):
        einop.inv(function(singular)) @ np.arange(196.0)


def test_a_small_function_is_formed_once_solves_have_cost_as_much(monkeypatch):
    monkeypatch.undo()
    calls = []
    inverse = einop.inv(
        einop.EinsteinOperator(lambda x: calls.append(0) or PLANE @ x, like=PLANE[0])
    )
    for b in gaussian((40, 196)):
        assert_allclose(inverse @ b, np.linalg.solve(PLANE, b), atol=1e-10)
    assert len(calls) < 5 * 196


def test_labels_in_another_order_on_the_rows():
    like = xr.DataArray(np.zeros((14, 14)), dims=("y", "x"))
    A = einop.EinsteinOperator(
        lambda u: u.copy(data=(PLANE @ u.values.ravel()).reshape(14, 14)).T, like=like
    )
    b = like + gaussian((14, 14))
    true = np.linalg.solve(PLANE, b.values.ravel()).reshape(14, 14)
    inverse = einop.inv(A, preconditioner=lambda r: r / 4)
    for view in inverse, inverse.H:
        assert_allclose((view @ b).transpose("y", "x"), true, atol=1e-10)


def test_it_can_be_pickled_after_use():
    inverse, b = einop.inv(aslinearoperator(FLOW), preconditioner=np.eye(196)), gaussian(196)
    x = inverse @ b
    assert_allclose(pickle.loads(pickle.dumps(inverse)) @ b, x)


def test_a_solve_with_a_mass_that_falls_short_raises(monkeypatch):
    monkeypatch.setattr(mass, "_ALWAYS_FORMED_SIDE", 0)
    A = hidden(np.diag(np.arange(196.0) ** 2))
    true = scipy.linalg.eigvalsh(np.diag(np.arange(196.0) ** 2), PLANE)[:-3:-1]
    assert_allclose(einop.eigh(A, 2, mass=function(PLANE)).values, true, 1e-9)
    monkeypatch.setattr(system, "patience_in", lambda _: 2)
    with pytest.raises(ValueError, match="solve with mass did not converge"):
        einop.eigh(A, 2, mass=function(PLANE))


@pytest.mark.parametrize("kind", ["real", "inverse", "noisy"])
@pytest.mark.slow
def test_a_mass_that_is_only_a_function(kind, monkeypatch):
    monkeypatch.setattr(mass, "_ALWAYS_FORMED_SIDE", 0)
    matrix = np.diag(1.3 ** np.arange(40.0)) + 1j * (np.eye(40, k=1) - np.eye(40, k=-1))
    M, tol = PLANE[:40, :40], 1e-5 if kind == "noisy" else None
    given = {
        "real": lambda: function(M),
        "inverse": lambda: einop.inv(function(np.linalg.inv(M))),
        "noisy": lambda: einop.EinsteinOperator(lambda x: M @ x.astype("f4"), like=M[0]),
    }[kind]()
    values = einop.eigh(hidden(matrix), 2, mass=given, tol=tol).values
    assert_allclose(values, scipy.linalg.eigvalsh(matrix, M)[:-3:-1], tol or 1e-9)
