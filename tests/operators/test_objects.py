"""Operators as Python objects: subclasses, copies, and what a pool of processes hands over."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_triplets, gaussian, hidden

import einop
from einop import EinsteinOperator

M = gaussian((6, 4))
DUPLICATES = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


class Gain(EinsteinOperator):
    def __init__(self, gain):
        self.gain = gain
        super().__init__(self.times, hermitian=True, col_shape=4)

    def times(self, x):
        return self.gain * x


class Owner:
    def __init__(self):
        self.gain = 3
        self.operator = EinsteinOperator(self.times, hermitian=True, like=np.zeros(4))
        self.deep = self.operator
        for _ in range(60):
            self.deep = self.operator @ self.deep / 3 + 0 * self.operator

    def times(self, x):
        return self.gain * x


class OnVectors(EinsteinOperator):
    factor = 2

    def _matvec(self, x):
        return self.factor * super()._matvec(x)

    def _rmatvec(self, x):
        return self.factor * super()._rmatvec(x)


class OnMatrices(EinsteinOperator):
    factor = 2

    def _matmat(self, X):
        return self.factor * super()._matmat(X)

    def _rmatmat(self, X):
        return self.factor * super()._rmatmat(X)


class Both(OnVectors):
    def _matmat(self, X):
        return 3 * super()._matmat(X)

    def _rmatmat(self, X):
        return 3 * super()._rmatmat(X)


class ThroughItself(EinsteinOperator):
    factor = 2

    def _matvec(self, x):
        return self.factor * self.apply(x).ravel()

    def _rmatvec(self, x):
        return self.factor * self.rmatmat(x.reshape(-1, 1))[:, 0]


class WithAdjoint(EinsteinOperator):
    factor = 2

    def _matvec(self, x):
        return self.factor * super()._matvec(x)

    def _adjoint(self):
        return self.factor * super()._adjoint()


@pytest.mark.parametrize("duplicate", DUPLICATES)
def test_a_subclass_keeps_its_class_and_its_attributes(duplicate):
    twin = duplicate(Gain(2))
    assert (type(twin), twin.gain) == (Gain, 2)
    np.testing.assert_array_equal(twin.H @ np.ones(4), 2)


@pytest.mark.parametrize("duplicate", DUPLICATES[1:])
def test_a_copied_operator_calls_its_copied_owner(duplicate):
    twin = duplicate(Owner())
    np.testing.assert_allclose(duplicate(twin.deep) @ np.ones(4), 3)
    twin.gain = 5
    np.testing.assert_array_equal(twin.operator @ np.ones(4), 5)


@pytest.mark.parametrize(
    ("kind", "factor"),
    [(OnVectors, 2), (OnMatrices, 2), (Both, 6), (ThroughItself, 2), (WithAdjoint, 2)],
)
def test_overridden_products_hold_everywhere(kind, factor):
    A, expected = kind(M, row_shape={"y": 2, "x": 3}), factor * M
    assert_triplets(expected, einop.svd(A, 2))
    np.testing.assert_allclose(A @ np.ones(4), expected.sum(1))
    np.testing.assert_allclose(A.apply(np.eye(4)).reshape(6, 4), expected)
    for same in A, A.H.T, EinsteinOperator(A), A + 0 * A, einop.vstack([A]):
        np.testing.assert_allclose(same @ np.eye(4), expected)
        np.testing.assert_allclose(np.reshape(same.to_dense(), (6, 4)), expected)
    twin = copy.copy(A)
    twin.factor = 4
    assert_triplets(2 * expected, einop.svd(twin, 2))


def test_an_override_in_one_direction_fails_the_dot_test():
    class Half(EinsteinOperator):
        def _matvec(self, x):
            return 2 * super()._matvec(x)

    with pytest.raises(ValueError, match="adjoint"):
        einop.svd(Half(M), 1)


def test_a_subclass_with_no_products_of_its_own_keeps_its_entries():
    class Plain(EinsteinOperator):
        pass

    np.testing.assert_allclose(einop.inv(Plain(M[:4])) @ M[:4], np.eye(4), atol=1e-12)


def test_to_dense_of_a_function_needs_no_adjoint():
    A = EinsteinOperator(lambda x: M.T @ x, row_shape=4, col_shape=6)
    for operator, expected in (A, M.T), (A.T, M), (2 * A, 2 * M.T), (A + hidden(M.T), 2 * M.T):
        np.testing.assert_allclose(operator.to_dense(), expected)


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_a_tensor_with_no_modes_is_a_scalar(library):
    two = pytest.importorskip(library).asarray(2.0)
    A = EinsteinOperator(M.astype("f4"))
    for scaled in A * two, A / (1 / two):
        assert scaled.dtype == np.float32
        np.testing.assert_allclose(scaled.to_dense(), 2 * M, rtol=1e-6)


def test_read_only_memory_maps_are_factorised_as_arrays_are(tmp_path):
    def mapped(array):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, array)
        return np.load(path, mmap_mode="r")

    matrix = gaussian((300, 300)) * (gaussian((300, 300), seed=2) > 2) + 9 * np.eye(300)
    sparse = scipy.sparse.csr_array(matrix)
    sparse.data, sparse.indices, sparse.indptr = map(
        mapped, (sparse.data, sparse.indices, sparse.indptr)
    )
    for source in mapped(matrix), sparse, einop.block({0: {0: mapped(matrix)}}):
        for method in "auto", "inverse":
            result = einop.svd(source, 2, which="smallest", method=method)
            assert result.method == "inverse"
            np.testing.assert_allclose(result.s, np.linalg.svd(matrix).S[:-3:-1])
        np.testing.assert_allclose(einop.inv(source) @ matrix, np.eye(300), atol=1e-12)
