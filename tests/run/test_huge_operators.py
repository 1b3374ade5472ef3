"""Operators of which not even one vector fits in memory."""

import numpy as np
import pytest
from helpers import gaussian

import einop
from einop import EinsteinOperator

FACTOR = np.diag(np.linspace(1, 2, 100))


def function(rows, cols):
    return EinsteinOperator(np.copy, adjoint=np.copy, row_shape=rows, col_shape=cols, dtype=float)


def kron_of(factor):
    return einop.kron(*[factor] * 8)


OPERATORS = {
    "kron": lambda: kron_of(FACTOR),
    "kronsum": lambda: einop.kronsum(*[FACTOR] * 8),
    "sum": lambda: kron_of(FACTOR) + kron_of(FACTOR[::-1]),
    "function": lambda: function(10**16, 10**16),
    "tall function": lambda: function(10**16, 50),
    "long within": lambda: function(50, 10**16) @ function(10**16, 50),
}
SOLVERS = {
    "svd": lambda A: einop.svd(A, 1),
    "eigh": lambda A: einop.eigh(A, 1),
    "norm": einop.norm,
    "frobenius": lambda A: einop.norm(A, "fro"),
    "cond": einop.cond,
    "null_space": einop.null_space,
    "trace": einop.trace,
    "logdet": lambda A: einop.trace(A, np.log),
    "check_adjoint": einop.check_adjoint,
    "bidiagonalize": lambda A: einop.bidiagonalize(A, 2),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", OPERATORS)
def test_it_is_answered_or_refused(kind, solver):
    try:
        SOLVERS[solver](OPERATORS[kind]())
    except ValueError as error:
        assert "is too large" in str(error) or "not square" in str(error)


def test_factors_give_the_trace_and_the_norms():
    matrix = gaussian((100, 100))
    for factor in matrix, EinsteinOperator(matrix.dot, adjoint=matrix.T.dot, like=matrix[0]):
        ratio = einop.norm(-3 * kron_of(factor)) / (3 * np.linalg.norm(matrix, 2) ** 8)
        assert 1 - 1e-12 <= ratio <= 1 + 1e-3
    np.testing.assert_allclose(einop.trace(kron_of(matrix)).value, matrix.trace() ** 8)
    np.testing.assert_allclose(einop.norm(kron_of(matrix), "fro"), np.linalg.norm(matrix) ** 8)
