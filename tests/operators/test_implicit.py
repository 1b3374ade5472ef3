"""Kronecker shortcuts, and the paper's largest size, which would take 80 GB if formed."""

import functools

import numpy as np
import pytest
from helpers import assert_triplets, gaussian, hidden, peak_bytes, planted

import einop

SIZES = 100, 50, 20


def orthonormal(size, rank, seed):
    return np.linalg.qr(gaussian((size, rank), seed=seed)).Q


def cp_tensor():
    weights = 0.8 ** np.arange(20)
    factors = [orthonormal(size, 20, seed) for seed, size in enumerate(SIZES * 2)]
    return einop.from_einsum("r,ir,jr,kr,lr,mr,nr->ijklmn", weights, *factors, cols=3), weights


def symmetric_factors():
    values = [np.linspace(1, 0, size) ** 6 for size in SIZES]
    bases = [orthonormal(size, size, size) for size in SIZES]
    factors = [(basis * own) @ basis.T for basis, own in zip(bases, values, strict=True)]
    return factors, functools.reduce(np.add.outer, values).ravel()


def kronecker_sum():
    factors, spectrum = symmetric_factors()
    return einop.kronsum(*factors), spectrum


def tensor_train():
    """A Kronecker sum is a tensor train of rank two."""
    (a, b, c), spectrum = symmetric_factors()
    first, last = np.array([a, np.eye(100)]), np.array([np.eye(20), c])
    middle = np.array([[np.eye(50), 0 * b], [b, np.eye(50)]])
    return einop.from_einsum("ail,abjm,bkn->ijklmn", first, middle, last, cols=3), spectrum


@pytest.mark.parametrize("build", [cp_tensor, kronecker_sum, tensor_train])
def test_the_papers_largest_size(build):
    A, spectrum = build()
    results = []
    assert peak_bytes(lambda: results.append(einop.svd(A, 4))) < 300e6
    assert results[0].U.shape == (*SIZES, 4)
    np.testing.assert_allclose(results[0].s, np.sort(spectrum)[:-5:-1], rtol=1e-10)


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("k", [1, 5, 30])
@pytest.mark.parametrize(
    "shapes", [[(6, 6), (5, 5)], [(7, 3), (4, 9)], [(3, 8), (6, 2), (2, 3)], [(9, 6), (7, 5)]]
)
def test_kron_builds_on_its_factors(shapes, k, which):
    factors = [gaussian(shape, np.complex128, seed) for seed, shape in enumerate(shapes)]
    matrix = functools.reduce(np.kron, factors)
    result = einop.svd(einop.kron(*factors), min(k, *matrix.shape), which=which)
    assert result.method == "kronecker"
    assert_triplets(matrix, result, which)


def test_kron_of_hidden_and_singular_factors():
    a, b = planted((30, 20), [3, 3, 1]), gaussian((8, 8))
    A = -2 * einop.kron(hidden(a), b).H
    for which in ("largest", "smallest"):
        result = einop.svd(A, 26, which=which)
        assert result.method == "kronecker"
        assert_triplets(-2 * np.kron(a, b).T, result, which)
