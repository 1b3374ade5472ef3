"""`lstsq` with a kept basis, a preconditioner or a start."""

import numpy as np
import pytest
from helpers import DTYPES, gaussian, hidden, planted
from scipy.sparse.linalg import aslinearoperator, lsmr

import einop
from einop._solvers.systems.lstsq import choice


@pytest.fixture(autouse=True)
def _only_products(monkeypatch):
    monkeypatch.setattr(choice, "DIRECT", [])


def error(x, true):
    return np.linalg.norm(x - true) / np.linalg.norm(true)


def stacked_solution(A, b, L):
    return np.linalg.lstsq(np.vstack([A, L]).astype(complex), np.pad(b, (0, len(L))))[0]


@pytest.mark.parametrize("shape", [(500, 250), (250, 500)])
def test_a_kept_basis_saves_most_products_on_a_falling_spectrum(shape):
    A, b = planted(shape, np.arange(1, 251) ** -2.0), gaussian(shape[0])
    result = einop.lstsq(hidden(A), b, damp=1e-4)
    steps = lsmr(aslinearoperator(A), b, 1e-4, 1e-10, 1e-10, 0, 10**5)[2]
    assert error(result.x, stacked_solution(A, b, 1e-4 * np.eye(shape[1]))) < 1e-6
    assert 4 * result.products < 2 * steps


@pytest.mark.parametrize("seed", range(4))
def test_a_kept_basis_stays_orthogonal_on_a_graded_spectrum(seed):
    A = planted((300, 120), np.logspace(0, -9, 120), seed=seed)
    b = A @ gaussian(120) + 1e-3 * gaussian(300, seed=seed)
    assert error(einop.lstsq(hidden(A), b).x, np.linalg.lstsq(A, b)[0]) < 1e-4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rule", ["plain", "damp", "penalty"])
def test_a_preconditioner_does_not_change_the_damping(rule, dtype):
    is_single = np.finfo(dtype).bits == 32
    A, b = planted((300, 150), np.logspace(0, -2, 150), dtype), gaussian(300, dtype)
    L = np.diff(np.eye(150), axis=0) if rule == "penalty" else np.eye(150)
    damp = 0.02 * (rule != "plain")
    options = {"damp": damp, "penalty": L.astype(b.real.dtype) if rule == "penalty" else None}
    M = np.linalg.inv(A.conj().T @ A + 1.5 * damp**2 * L.T @ L + 1e-5 * np.eye(150)).astype(dtype)
    result = einop.lstsq(hidden(A), b, preconditioner=M.dot, **options)
    assert error(result.x, stacked_solution(A, b, damp * L)) < (1e-3 if is_single else 1e-8)
    assert result.products < 100 and result.counts["preconditioner"]


def test_a_preconditioner_does_not_change_the_least_norm():
    A, b, M = planted((80, 40), np.linspace(1, 2, 30)), gaussian(80), np.diag(np.arange(1.0, 41))
    true = np.linalg.lstsq(A, b, 1e-10)[0]
    assert error(einop.lstsq(hidden(A), b, preconditioner=M).x, true) < 1e-8
    with pytest.raises(ValueError, match="least norm"):
        einop.lstsq(hidden(A.T), b[:40], preconditioner=np.eye(80))


def test_a_preconditioner_for_columns_in_any_units():
    units, A, b = np.logspace(-8, 8, 60), gaussian((200, 60)), gaussian(200, seed=2)
    result = einop.lstsq(hidden(A * units), b, preconditioner=lambda g: g / units**2)
    assert error(result.x * units, np.linalg.lstsq(A, b)[0]) < 1e-8 and result.products < 200


def test_a_preconditioner_must_be_definite_and_fit():
    A, b = hidden(gaussian((50, 20))), gaussian(50)
    with pytest.raises(ValueError, match="not positive definite"):
        einop.lstsq(A, b, damp=1, preconditioner=-np.eye(20))
    with pytest.raises(ValueError, match="preconditioner does not fit"):
        einop.lstsq(A, b, damp=1, preconditioner=np.eye(50))


@pytest.mark.parametrize("part", ["penalty", "operator"])
def test_a_start_is_used_where_structure_leaves_no_null_space(part):
    A, b, weights = gaussian((40, 90)), gaussian(40), np.linspace(1, 2, 90)
    true = stacked_solution(A, b, np.diag(weights)).real
    if part == "penalty":
        result = einop.lstsq(hidden(A), b, damp=1, penalty=einop.diag(weights), start=true)
    else:
        stack = einop.vstack([hidden(A), einop.diag(weights)])
        result = einop.lstsq(stack, np.pad(b, (0, 90)), start=true)
    assert error(result.x, true) < 1e-10 and result.products < 45


def test_a_callback_changes_neither_the_steps_nor_the_handing_over(monkeypatch):
    monkeypatch.undo()
    A, b = hidden(planted((300, 200), np.logspace(0, -6, 200))), gaussian(300)
    plain, watched = einop.lstsq(A, b), einop.lstsq(A, b, callback=lambda step: None)
    assert plain.products == watched.products and (plain.x == watched.x).all()
