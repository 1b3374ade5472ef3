import numpy as np
import pytest
import scipy.sparse
from helpers import assert_triplets, gaussian, peak_bytes
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop import EinsteinOperator


@given(st.data())
def test_any_split_of_any_layout(data):
    shape = data.draw(st.lists(st.integers(1, 4), min_size=2, max_size=5))
    layout, order = (data.draw(st.permutations(range(len(shape)))) for _ in range(2))
    count = data.draw(st.integers(1, len(shape) - 1))
    tensor = gaussian(shape).transpose(layout)
    A = EinsteinOperator(tensor, rows=order[:count], cols=order[count:])
    expected = tensor.transpose(order)
    x = gaussian(A.col_shape)
    np.testing.assert_array_equal(A.to_dense(), expected)
    np.testing.assert_allclose(A.apply(x), np.tensordot(expected, x, x.ndim), atol=1e-12)


@pytest.mark.parametrize("rows", [[0, 1], [2, 3], [1, 0], [0, 2], [3, 1]])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.uint8])
def test_no_product_copies_the_tensor(rows, dtype):
    tensor = np.ones((50, 50, 50, 50), dtype)
    A = EinsteinOperator(tensor, rows=rows)
    x = np.ones(2500)
    assert peak_bytes(lambda: A.H @ (A @ x)) < 8 * tensor.size / 2.5


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rows", [[0], [0, 1], [1, 2], [2]])
def test_a_matrix_view_is_never_copied(rows, order):
    tensor = np.ones((100, 100, 100), order=order)
    assert peak_bytes(lambda: EinsteinOperator(tensor, rows=rows)) < tensor.nbytes / 10


def test_a_split_past_the_budget_is_read_in_slabs(budget):
    budget(0.01)
    tensor = gaussian((12, 9, 11, 7))
    result = einop.svd(tensor, 3, rows=[0, 2])
    assert_triplets(tensor.transpose(0, 2, 1, 3).reshape(132, 63), result)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_array])
@pytest.mark.parametrize(("dtype", "entry"), [(np.uint8, 255), (np.int8, -128), (bool, 1)])
def test_integers_never_wrap(dtype, entry, wrap):
    A = EinsteinOperator(wrap(np.full((600, 400), entry, dtype)))
    assert A.dtype == np.float64
    assert set(A @ np.full(400, entry, dtype)) == {400.0 * entry**2}
    assert einop.svd(A, 1).s[0] == pytest.approx(abs(entry) * np.sqrt(240_000))


def test_a_trial_product_finds_the_dtype():
    A = EinsteinOperator(np.fft.fft2, row_shape=(3, 4), col_shape=(3, 4))
    assert A.dtype == np.complex128


def test_a_scalar_keeps_single_precision():
    A = EinsteinOperator(np.eye(3, dtype=np.float32))
    assert (np.float64(2) * A).dtype == (A / 2).dtype == np.float32
    assert (1j * A).dtype == np.complex64
    np.testing.assert_array_equal((1j * A).H.to_dense(), -1j * np.eye(3))


def test_a_callable_may_write_into_its_argument_and_return_it():
    weights = np.linspace(1, 2, 120)

    def in_place(x):
        x *= weights
        return x

    A = EinsteinOperator(in_place, adjoint=in_place, row_shape=120, col_shape=120)
    x = np.ones(120)
    np.testing.assert_array_equal(A @ x, weights)
    assert set(x) == {1}
    assert_triplets(np.diag(weights), einop.svd(A, 3))


def test_a_callable_may_reuse_its_output():
    matrix, out = gaussian((90, 90)), np.empty(90)
    A = EinsteinOperator(
        lambda x: np.dot(matrix, x, out=out),
        adjoint=lambda y: np.dot(y, matrix, out=out),
        row_shape=90,
        col_shape=90,
    )
    assert_triplets(matrix, einop.svd(A, 3))


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_inputs_are_not_modified(which):
    matrix, start = gaussian((300, 200)), gaussian(200)
    matrix.flags.writeable = start.flags.writeable = False
    assert_triplets(matrix, einop.svd(matrix, 2, which=which), which)
    assert_triplets(matrix, einop.svd(matrix, 2, which=which, start=start), which)

    indices, values = np.tile([1, 0, 1], 150) + np.arange(150).repeat(3), gaussian(450)
    unsorted = scipy.sparse.csr_array((values.copy(), indices.copy(), np.arange(0, 451, 3)))
    assert_triplets(unsorted.toarray(), einop.svd(unsorted, 2, which=which), which)
    np.testing.assert_array_equal(unsorted.indices, indices)
    np.testing.assert_array_equal(unsorted.data, values)


def test_repr_shows_the_modes():
    A = EinsteinOperator(np.ones((2, 3, 4), np.float32), "y", dims=("x", "y", "t"))
    assert repr(A) == "<EinsteinOperator (y: 3) by (x: 2, t: 4), 3x8 float32, dense>"
