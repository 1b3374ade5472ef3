"""The paper's two relations, before and after a restart."""

import numpy as np
import pytest
from helpers import DTYPES, gaussian

import einop
from einop._backends.dense import Dense
from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.restart import harmonic_restart, ritz_restart


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(5, 6, 4, 3), (4, 3, 5, 6)])
@pytest.mark.parametrize("steps", [1, 7, 12])
@pytest.mark.parametrize("fill", [gaussian, np.ones, np.zeros])
def test_algorithm_1(fill, steps, shape, dtype):
    A = einop.EinsteinOperator(fill(shape, dtype), cols=2)
    f = einop.bidiagonalize(A, steps)
    close = {"rtol": 0, "atol": 500 * np.finfo(dtype).eps}
    last = np.eye(steps)[-1]
    np.testing.assert_allclose(A.apply(f.P), f.Q @ f.B, **close)
    np.testing.assert_allclose(A.H.apply(f.Q), f.P @ f.B.T + f.R[..., None] * last, **close)
    np.testing.assert_array_equal(f.B, np.triu(np.tril(f.B, 1)))
    for basis in (f.P.reshape(-1, steps), f.Q.reshape(-1, steps)):
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(steps), **close)


def test_algorithm_1_begins_at_the_start():
    start = gaussian(8)
    f = einop.bidiagonalize(gaussian((10, 8)), 3, start=start)
    np.testing.assert_allclose(f.P[:, 0], start / np.linalg.norm(start))


def assert_relations(matrix, f):
    P, with_frontier, Q = f.right.vectors[: f.size].T, f.right.vectors.T, f.left.vectors.T
    extended = f.projected[: f.size, : f.size + f.width]
    np.testing.assert_allclose(matrix @ P, Q @ extended[:, : f.size], atol=1e-12)
    np.testing.assert_allclose(matrix.conj().T @ Q, with_frontier @ extended.conj().T, atol=1e-12)
    for basis in (with_frontier, Q):
        np.testing.assert_allclose(basis.conj().T @ basis, np.eye(basis.shape[1]), atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize(
    ("restart", "which"),
    [(ritz_restart, "largest"), (ritz_restart, "smallest"), (harmonic_restart, "smallest")],
)
def test_the_relations_survive_restarts(restart, which, block, dtype):
    matrix = gaussian((60, 45), dtype)
    f = GolubKahan(Dense(matrix), np.random.default_rng(0))
    f.reserve(18, block)
    f.seed(f.random_block(block))
    for _ in range(3):
        while f.size < 18:
            f.expand()
        assert_relations(matrix, f)
        restart(f, f.ritz(which), 6)
        assert f.size == 6
        assert_relations(matrix, f)
