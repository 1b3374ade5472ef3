"""`eigh` and `trace` of operators that are linear over the real numbers only."""

import numpy as np
import pytest
import scipy.linalg
from helpers import gaussian

import einop
from einop import EinsteinOperator

N = 24
WEIGHTS = np.linspace(1, 5, N)


def fourier(transform, **how):
    """The transform of a real signal, and the real matrix FᴴF."""
    matrix = transform(np.eye(N), axis=0)
    how = how or {"row_shape": len(matrix), "col_shape": N}
    F = EinsteinOperator(transform, adjoint=lambda y: (matrix.conj().T @ y).real, **how)
    return F, (matrix.conj().T @ matrix).real


@pytest.mark.parametrize("how", [{}, {"like": np.ones(N)}])
@pytest.mark.parametrize("transform", [np.fft.rfft, np.fft.fft])
def test_a_real_signal_passes_through_its_fft(transform, how):
    (F, gram), W = fourier(transform, **how), einop.diag(WEIGHTS)
    for A, matrix in (
        (F.H @ F, gram),
        (F.H @ F + W, gram + np.diag(WEIGHTS)),
        (W @ (2 * F.H @ F + W) @ W, WEIGHTS[:, None] * (2 * gram + np.diag(WEIGHTS)) * WEIGHTS),
    ):
        expected = np.linalg.eigvalsh(matrix)
        values, vectors = einop.eigh(A, 3, which="smallest")
        np.testing.assert_allclose(values, expected[:3])
        np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-6)
        np.testing.assert_allclose(einop.trace(A).value, expected.sum())
        np.testing.assert_allclose(einop.trace(A, np.log).value, np.log(expected).sum())
        np.testing.assert_allclose(einop.svd(A, 1).s, expected[-1])


def test_with_a_mass_a_start_or_an_inverse():
    (F, gram), W = fourier(np.fft.rfft, like=np.ones(N)), np.diag(WEIGHTS)
    A, matrix = F.H @ F + einop.diag(WEIGHTS), gram + W
    expected = np.linalg.eigvalsh(matrix)
    for found, wanted in (
        (einop.eigh(A, 2, mass=W), scipy.linalg.eigvalsh(matrix, W)[:-3:-1]),
        (einop.eigh(W, 2, mass=A), scipy.linalg.eigvalsh(W, matrix)[:-3:-1]),
        (einop.eigh(A, 2, mass=F.H @ F), scipy.linalg.eigvalsh(matrix, gram)[:-3:-1]),
        (einop.eigh(A, 2, start=A @ WEIGHTS), expected[:-3:-1]),
        (einop.eigh(A, 2, inverse=lambda x: np.linalg.solve(matrix, x)), expected[:2]),
    ):
        np.testing.assert_allclose(found.values, wanted)


def test_complex_tensors_count_as_their_real_and_imaginary_parts():
    """The values of x ↦ a x + b conj(x) are a ± |b|, entry by entry."""
    b = gaussian(N, "c16")
    A = EinsteinOperator(lambda x: 9 * WEIGHTS * x + b * x.conj(), hermitian=True, like=b)
    expected = np.r_[9 * WEIGHTS + abs(b), 9 * WEIGHTS - abs(b)]
    result = einop.eigh(A, N + 2)
    np.testing.assert_allclose(result.values, np.sort(expected)[::-1][: N + 2])
    np.testing.assert_allclose(A @ result.vectors, result.vectors * result.values, atol=1e-7)
    np.testing.assert_allclose(einop.trace(A, np.sqrt).value, np.sqrt(expected).sum())

    def solve(y):
        return (9 * WEIGHTS * y - b * y.conj()) / (81 * WEIGHTS**2 - abs(b) ** 2)

    for options, wanted in (
        ({"start": result}, expected.max()),
        ({"mass": np.diag(WEIGHTS)}, 9 + (abs(b) / WEIGHTS).max()),
        ({"inverse": solve}, expected.min()),
    ):
        np.testing.assert_allclose(einop.eigh(A, 1, **options).values, wanted)
