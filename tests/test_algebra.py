import numpy as np
import pytest
from helpers import gaussian

from einop import EinsteinOperator, algebra

SQUARE = gaussian((2, 3, 2, 3), np.complex128)


def test_einstein_product():
    a, b = gaussian((2, 3, 4)), gaussian((3, 4, 5))
    np.testing.assert_allclose(algebra.einstein_product(a, b, 2), np.einsum("ijk,jkl->il", a, b))
    full = np.full(300, 255, np.uint8)
    assert algebra.einstein_product(full, full, 1) == 300 * 255**2
    with pytest.raises(ValueError, match="must equal"):
        algebra.einstein_product(a, b, 1)


def test_unfolding_runs_the_first_index_fastest():
    tensor = np.arange(1, 25).reshape(3, 4, 2, order="F")
    np.testing.assert_array_equal(algebra.unfold(tensor, 1)[0], [1, 2, 3, 13, 14, 15])


@pytest.mark.parametrize("mode", [0, 1, -1])
def test_a_mode_product_multiplies_the_unfolding(mode):
    tensor = gaussian((3, 4, 2))
    matrix = gaussian((5, tensor.shape[mode]))
    product = algebra.mode_product(tensor, matrix, mode)
    expected = algebra.fold(matrix @ algebra.unfold(tensor, mode), mode, product.shape)
    np.testing.assert_allclose(product, expected)


def test_inverse_and_identity():
    product = algebra.einstein_product(algebra.inverse(SQUARE), SQUARE, 2)
    np.testing.assert_allclose(product, algebra.identity((2, 3)), atol=1e-13)
    with pytest.raises(np.linalg.LinAlgError):
        algebra.inverse(np.arange(36.0).reshape(2, 3, 2, 3) / 7)


def test_trace_inner_and_norm_agree():
    gram = algebra.einstein_product(algebra.transpose(SQUARE).conj(), SQUARE, 2)
    expected = (np.abs(SQUARE) ** 2).sum()
    assert algebra.trace(gram) == pytest.approx(expected)
    assert algebra.inner(SQUARE, SQUARE) == pytest.approx(expected)
    assert algebra.norm(1e200 * SQUARE) == pytest.approx(1e200 * np.sqrt(expected))


def test_full_svd_has_more_values_than_a_diagonal_core_has_slots():
    tensor = gaussian((2, 3, 3, 2), np.complex128)
    U, S, V = algebra.full_svd(tensor)
    US = algebra.einstein_product(U, S, 2)
    np.testing.assert_allclose(algebra.einstein_product(US, algebra.transpose(V).conj(), 2), tensor)
    assert np.count_nonzero(S) == 6


@pytest.mark.parametrize("function", [algebra.diagonal, algebra.transpose, algebra.norm])
def test_an_operator_is_no_array(function):
    with pytest.raises(TypeError, match="to_dense"):
        function(EinsteinOperator(np.eye(2)))
