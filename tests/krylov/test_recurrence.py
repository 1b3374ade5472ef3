"""The Lanczos recurrence with no stored basis, against LAPACK."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from helpers import gaussian

from einop._krylov.recurrence import lanczos_steps

SIZE = 300


def ritz_pairs(matrix, start, excluded, steps):
    """For each row of `start`, the eigenpairs of its tridiagonal matrix."""
    rng = np.random.default_rng(0)
    recurrence = lanczos_steps(lambda block: block @ matrix.T, start, excluded, rng)
    alphas, betas = np.transpose([s[:2] for s in itertools.islice(recurrence, steps)], (1, 2, 0))
    # Dense, because LAPACK's tridiagonal solver can fail on the repeated values of a long run.
    return [
        np.linalg.eigh(np.diag(alpha) + np.diag(beta[:-1], -1), UPLO="L")
        for alpha, beta in zip(alphas, betas, strict=True)
    ]


def indefinite(dtype):
    matrix = gaussian((SIZE, SIZE), dtype)
    matrix = matrix + matrix.conj().T
    return matrix / np.linalg.norm(matrix, 2)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("steps", [15, 2 * SIZE])
def test_it_gives_a_quadrature_rule_even_once_orthogonality_is_lost(dtype, steps):
    matrix, start = indefinite(dtype), gaussian((3, SIZE), dtype, seed=2)
    before = start.copy()
    rules = ritz_pairs(matrix, start, start[:0], steps)
    for z, (nodes, vectors) in zip(before, rules, strict=True):
        exact = np.vdot(z, scipy.linalg.expm(matrix) @ z).real / np.vdot(z, z).real
        assert vectors[0] ** 2 @ np.exp(nodes) == pytest.approx(exact, rel=1e-11)
    np.testing.assert_array_equal(start, before)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_excluded_eigenvectors_never_come_back(dtype):
    matrix = indefinite(dtype)
    values, vectors = np.linalg.eigh(matrix)
    start = gaussian((1, SIZE), dtype, seed=2)
    [(nodes, _)] = ritz_pairs(matrix, start, vectors.T[-20:].copy(), 2 * SIZE)
    np.testing.assert_allclose(nodes[[0, -1]], values[[0, -21]], rtol=1e-10)
