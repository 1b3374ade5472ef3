"""Operators with known spectra, and the checks that every result must pass."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import einop

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason=f"no reference data in {SHARED}")


def gaussian(shape, dtype=np.float64, seed=1):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def planted(shape, values, dtype=np.float64, seed=1):
    """A matrix with these singular values, and zeros after them."""
    wide = np.result_type(dtype, np.float64)
    left = np.linalg.qr(gaussian((shape[0], len(values)), wide, seed)).Q
    right = np.linalg.qr(gaussian((shape[1], len(values)), wide, seed + 1000)).Q
    return ((left * values) @ right.conj().T).astype(dtype)


def hidden(matrix, **options):
    """`matrix` behind two callables."""
    adjoint = matrix.conj().T
    shapes = {"row_shape": matrix.shape[:1], "col_shape": matrix.shape[1:]}
    return einop.EinsteinOperator(
        lambda x: matrix @ x, adjoint=lambda y: adjoint @ y, dtype=matrix.dtype, **shapes, **options
    )


class Stream:
    """A matrix as slabs of uneven size, which counts its reads."""

    def __init__(self, matrix, along="rows", pieces=5):
        self.matrix, self.along, self.pieces, self.reads = matrix, along, pieces, 0

    def __call__(self):
        self.reads += 1
        axis = int(self.along == "cols")
        cuts = (np.linspace(0, 1, self.pieces + 1)[1:-1] ** 2 * self.matrix.shape[axis]).astype(int)
        yield from np.split(self.matrix, cuts, axis)

    def operator(self):
        rows, cols = self.matrix.shape
        return einop.from_blocks(
            self, row_shape=(rows,), col_shape=(cols,), dtype=self.matrix.dtype, along=self.along
        )


def second_difference(n):
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")


def laplacian(n):
    """The Dirichlet Laplacian on an n x n x n grid, and its values in ascending order."""
    line = second_difference(n)
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, format="csr")
    own = 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    return matrix, np.sort(np.add.outer(np.add.outer(own, own), own).ravel())


def assert_triplets(matrix, result, which="largest", spectrum=None, tol=None):
    """The values are LAPACK's, both residuals are small, and U and V are orthonormal."""
    is_single = np.finfo(result.s.dtype).bits == 32
    tol = tol or (1e-5 if is_single else 1e-10)
    wide = matrix.astype(np.result_type(matrix.dtype, np.float64))
    scale = abs(wide).max() or 1
    wide = wide / scale
    if spectrum is None:
        spectrum = np.linalg.svd(wide, compute_uv=False) * scale
    spectrum = np.sort(spectrum)[:: -1 if which == "largest" else 1] / scale
    bound = tol * spectrum.max()

    s = np.asarray(result.s, float) / scale
    U, V = (np.asarray(side).reshape(-1, len(s)) for side in (result.U, result.V))
    assert result.converged
    np.testing.assert_allclose(s, spectrum[: len(s)], rtol=0, atol=bound)
    residuals = np.maximum(
        np.linalg.norm(wide @ V - U * s, axis=0), np.linalg.norm(wide.conj().T @ U - V * s, axis=0)
    )
    assert residuals.max() <= bound
    rounding = (2e-6 if is_single else 1e-14) * spectrum.max()
    reported = np.asarray(result.residuals) / scale
    np.testing.assert_allclose(reported, residuals, rtol=0.01, atol=rounding)
    for side in (U, V):
        overlap = side.conj().T @ side
        np.testing.assert_allclose(overlap, np.eye(len(s)), atol=2e-5 if is_single else 1e-11)
