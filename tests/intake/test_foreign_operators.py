"""Operators of other libraries: their tensors, their dtypes, and those with only `@` and `.T`."""

import pytest
from helpers import DTYPES, assert_triplets, gaussian

import einop

MATRIX = gaussian((60, 40))


class OnlyMatmul:
    def __init__(self, matrix):
        self._matrix, self.shape = matrix, matrix.shape

    def __matmul__(self, x):
        return self._matrix @ x

    @property
    def T(self):
        return OnlyMatmul(self._matrix.T)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("batched", [False, True])
def test_an_object_with_only_matmul_and_a_transpose(batched, dtype):
    matrix = gaussian((60, 40), dtype)
    source = OnlyMatmul(matrix)
    source.dtype = matrix.dtype
    assert_triplets(matrix, einop.svd(einop.EinsteinOperator(source, batched=batched), 2))
    assert_triplets(MATRIX, einop.svd(OnlyMatmul(MATRIX), 2, which="smallest"), "smallest")


@pytest.mark.parametrize(
    "members", [{}, {"__matmul__": MATRIX.dot}, {"T": None}, {"__getitem__": lambda *_: 1 / 0}]
)
def test_an_object_that_cannot_be_used_is_refused_by_name(members):
    source = type("Opaque", (), {"shape": MATRIX.shape, "dtype": MATRIX.dtype, **members})()
    with pytest.raises((TypeError, ValueError), match="Opaque"):
        einop.svd(source, 2)


@pytest.mark.parametrize("name", ["float32", "float64", "complex64"])
def test_products_that_require_grad_and_dtypes_of_pytorch(name):
    torch = pytest.importorskip("torch")
    matrix = gaussian((60, 40), name)
    weights = torch.nn.Parameter(torch.tensor(matrix))

    class Layer:
        shape, dtype = weights.shape, weights.dtype

        def matvec(self, x):
            return weights @ torch.tensor(x)

        def rmatvec(self, y):
            return weights.H @ torch.tensor(y)

    given = {"row_shape": 60, "col_shape": 40, "dtype": weights.dtype}
    function = einop.EinsteinOperator(Layer().matvec, adjoint=Layer().rmatvec, **given)
    for source in (Layer(), function, einop.from_blocks(lambda: weights.split(25), **given)):
        assert_triplets(matrix, einop.svd(source, 2))


def test_the_dtypes_of_jax():
    jnp = pytest.importorskip("jax.numpy")
    for dtype in (jnp.float32, jnp.bfloat16):
        assert einop.EinsteinOperator(abs, row_shape=3, col_shape=3, dtype=dtype).dtype == "f4"
