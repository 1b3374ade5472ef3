"""Being Hermitian follows the algebra, and is never claimed of what is not."""

import numpy as np
import pytest
import scipy.sparse
from helpers import gaussian, hidden, planted
from hypothesis import given, settings
from hypothesis import strategies as st

import einop
from einop._direct.symmetry import is_hermitian

Op = einop.EinsteinOperator
SQUARE, NAMES = gaussian((6, 6), complex), {"row_shape": {"x": 6}, "col_shape": {"x": 6}}
PLAIN = {"row_shape": 6, "col_shape": 6}
H, NAMED = (
    Op(lambda x: (SQUARE + SQUARE.conj().T) @ x, hermitian=True, dtype=complex, **shapes)
    for shapes in (PLAIN, NAMES)
)
J, M, S = hidden(SQUARE), Op(gaussian((6, 6), complex, 2)), Op(scipy.sparse.csr_array(SQUARE.real))
W, D = einop.diag(np.arange(1.0, 7.0)), einop.diag(SQUARE[0])
TURNED = Op(SQUARE, row_shape=(2, 3), col_shape=(2, 3)).split(rows=(1, 0))

HERMITIAN = {
    "normal": J.H @ J,
    "weighted normal": 2 * J.H @ W @ J,
    "of matrices": M @ M.H + S.H @ S,
    "shifted": H + W - 3 * einop.eye(H),
    "congruent": D @ H @ D.H,
    "symmetrised": J + J.H,
    "power": H @ H @ H,
    "transposed": H.T,
    "kron": einop.kron(H, J @ J.H),
    "kronsum": einop.kronsum(H, W),
    "block": einop.block({"u": {"u": H, "p": J.H}, "p": {"u": J}}),
    "expanded": NAMED.expand_dims({"y": 2, "x": 6, "z": 3}),
    "stacked": einop.vstack([J, S]).H @ einop.vstack([J, S]),
    "reordered": TURNED.H @ TURNED,
    "inverse": einop.inv(M @ M.H + W),
}


@pytest.mark.parametrize("case", HERMITIAN)
def test_it_follows_the_algebra(case):
    assert is_hermitian(HERMITIAN[case]._parts.backend)


LEAVES = st.sampled_from([H, J, M, S, W, D, einop.eye(6)])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda parts: st.one_of(
        st.builds(lambda a, b: a + b, parts, parts),
        st.builds(lambda a, b: a @ b, parts, parts),
        st.builds(lambda a, b: a @ b @ a.H, parts, parts),
        st.builds(lambda a, b: a @ b @ a.T, parts, parts),
        st.builds(lambda a, c: c * a, parts, st.sampled_from([2, -1, 1j])),
        parts.map(lambda a: a.H),
        parts.map(lambda a: a.T),
    ),
    max_leaves=5,
)


@settings(max_examples=200)
@given(EXPRESSIONS, EXPRESSIONS)
def test_it_is_never_claimed_falsely(A, B):
    for whole in A, einop.block({"u": {"u": W, "p": A}, "p": {"u": B}}), einop.kron(A, B):
        if is_hermitian(whole._parts.backend):
            matrix = whole @ np.eye(whole.shape[0])
            np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-12 * abs(matrix).max())


def test_a_gauss_newton_matrix_takes_one_product_a_step():
    values = np.linspace(1, 0.1, 400)
    matrix = planted((500, 400), values)
    A, shuffled = hidden(matrix).H @ hidden(matrix), hidden((matrix.T @ matrix)[::-1])
    result = einop.svd(A, 4)
    np.testing.assert_allclose(result.s, values[:4] ** 2, rtol=1e-10)
    assert result.products < 0.8 * einop.svd(shuffled, 4).products


@pytest.mark.parametrize("size", [1e-13, 1e-11, 1e-9, 1e-6])
def test_a_function_that_is_only_nearly_hermitian_gets_true_residuals(size):
    matrix = np.diag(np.linspace(1, 0.1, 300) ** 4)
    matrix[0, 1] = size
    result = einop.svd(hidden(matrix), 3, tol=1e-12)
    assert np.linalg.norm(matrix.T @ result.U - result.V * result.s, axis=0).max() < 5e-12


def test_a_wrong_adjoint_within_a_normal_product_is_named():
    matrix = gaussian((30, 30))
    wrong = Op(matrix.dot, adjoint=matrix.dot, like=matrix[0])
    with pytest.raises(ValueError, match="adjoint does not match"):
        einop.svd(wrong.H @ wrong, 2)


@pytest.mark.parametrize("solve", [lambda A: einop.eigh(A, 1), einop.norm, einop.cond])
def test_an_adjoint_that_is_off_by_a_factor_is_found_in_a_normal_matrix(solve):
    F = Op(np.fft.fft, adjoint=np.fft.ifft, like=np.zeros(300, complex))
    with pytest.raises(ValueError, match="adjoint does not match"):
        solve(F.H @ F + einop.eye(F))
