"""The Einstein algebra of dense tensors.

Arguments are read as plain arrays, by position. Where a function takes `rows`, that is the
number of leading modes that index rows; left out, it is half of the modes. Integers and
booleans compute in float64.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike, DTypeLike

from einop._support import memory
from einop._support.arrays import (
    Array,
    epsilon,
    floating,
    frobenius,
    small_svd,
    unmasked,
    whole_number,
)

__all__ = [
    "diagonal",
    "einstein_product",
    "fold",
    "full_svd",
    "identity",
    "inner",
    "inverse",
    "mode_product",
    "norm",
    "trace",
    "transpose",
    "unfold",
]


def einstein_product(A: ArrayLike, B: ArrayLike, n: int) -> Array:
    """Contract the last `n` modes of `A` with the first `n` of `B`.

    Parameters
    ----------
    A, B : array_like
        Tensors of shapes ``(*I, *K)`` and ``(*K, *J)``.
    n : int
        The number of modes in ``K``.

    Returns
    -------
    ndarray
        The product, of shape ``(*I, *J)``.

    Examples
    --------
    >>> einstein_product(np.ones((2, 3, 4)), np.ones((3, 4, 5)), 2).shape
    (2, 5)
    """
    left, right = floating(A), floating(B)
    n = whole_number(n, "n", least=0)
    if n > min(left.ndim, right.ndim) or left.shape[left.ndim - n :] != right.shape[:n]:
        raise ValueError(
            f"the last {n} modes of shape {left.shape} must equal "
            f"the first {n} of shape {right.shape}"
        )
    return np.tensordot(left, right, n)


def mode_product(A: ArrayLike, matrix: ArrayLike, mode: int) -> Array:
    """Multiply every fibre of `A` along one mode by a matrix.

    Parameters
    ----------
    A : array_like
        The tensor.
    matrix : array_like
        Of shape ``(J, A.shape[mode])``. A vector contracts the mode away.
    mode : int
        The axis, counted from 0.

    Returns
    -------
    ndarray
        `A` with that mode of size ``J``.
    """
    tensor, factor = floating(A), floating(matrix)
    mode = normalize_axis_index(mode, tensor.ndim)
    if factor.ndim not in (1, 2) or factor.shape[-1] != tensor.shape[mode]:
        raise ValueError(
            f"mode {mode} has size {tensor.shape[mode]}, so the matrix needs that many "
            f"columns, but its shape is {factor.shape}"
        )
    product = np.tensordot(tensor, factor, (mode, -1))
    return product if factor.ndim == 1 else np.moveaxis(product, -1, mode)


def unfold(A: ArrayLike, mode: int) -> Array:
    """The matrix whose columns are the fibres along `mode`.

    The columns are in Kolda and Bader's order: the first remaining index runs fastest.

    Parameters
    ----------
    A : array_like
        The tensor.
    mode : int
        The axis, counted from 0.

    Returns
    -------
    ndarray
        A matrix with ``A.shape[mode]`` rows.
    """
    tensor = np.moveaxis(unmasked(A), mode, 0)
    return tensor.reshape(len(tensor), -1, order="F")


def fold(matrix: ArrayLike, mode: int, shape: Sequence[int]) -> Array:
    """Undo `unfold`.

    Parameters
    ----------
    matrix : array_like
        The unfolding along `mode`.
    mode : int
        The axis, counted from 0.
    shape : sequence of int
        The shape of the tensor.

    Returns
    -------
    ndarray
        The tensor.
    """
    unfolded, others = unmasked(matrix), list(shape)
    size = others.pop(normalize_axis_index(mode, len(others)))
    if unfolded.shape != (size, math.prod(others)):
        raise ValueError(
            f"shape {tuple(shape)} unfolds along mode {mode} to {(size, math.prod(others))}, "
            f"not to {unfolded.shape}"
        )
    return np.moveaxis(unfolded.reshape(size, *others, order="F"), 0, mode)


def transpose(A: ArrayLike, rows: int | None = None) -> Array:
    """Swap the row modes with the column modes, without conjugating.

    Parameters
    ----------
    A : array_like
        A tensor of shape ``(*I, *J)``.
    rows : int, optional
        The number of modes in ``I``.

    Returns
    -------
    ndarray
        A view of shape ``(*J, *I)``.
    """
    tensor = unmasked(A)
    count = len(_sides(tensor, rows)[0])
    return tensor.transpose(*range(count, tensor.ndim), *range(count))


def identity(shape: int | Sequence[int], dtype: DTypeLike = np.float64) -> Array:
    """The tensor that leaves every tensor of `shape` unchanged.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of each side.
    dtype : dtype, optional
        The type of the entries.

    Returns
    -------
    ndarray
        Of shape ``(*shape, *shape)``.
    """
    return diagonal(np.broadcast_to(np.ones((), dtype), shape))


def diagonal(values: ArrayLike) -> Array:
    """The tensor that multiplies entry by entry with `values`.

    Parameters
    ----------
    values : array_like
        The diagonal, of shape ``I``.

    Returns
    -------
    ndarray
        Of shape ``(*I, *I)``, and zero wherever the row and column indices differ.
    """
    entries = unmasked(values)
    memory.require(entries.size * entries.nbytes, "this diagonal tensor", "use an operator")
    return np.diag(entries.ravel()).reshape(entries.shape * 2)


def inverse(A: ArrayLike, rows: int | None = None) -> Array:
    """The inverse under the Einstein product.

    Parameters
    ----------
    A : array_like
        A tensor of shape ``(*I, *J)``, with as many rows as columns.
    rows : int, optional
        The number of modes in ``I``.

    Returns
    -------
    ndarray
        Of shape ``(*J, *I)``.

    Raises
    ------
    numpy.linalg.LinAlgError
        If `A` is singular to working precision.
    """
    matrix, row_shape, col_shape = _finite_matrix(A, rows)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"only a square tensor has an inverse, not {row_shape} by {col_shape}")
    inverted = np.linalg.inv(matrix)
    condition = float(np.linalg.norm(matrix, 1)) * float(np.linalg.norm(inverted, 1))
    if not condition * epsilon(matrix.dtype) < 1:
        raise np.linalg.LinAlgError("the tensor is singular to working precision")
    return inverted.reshape(col_shape + row_shape)


def trace(A: ArrayLike) -> Any:
    """The sum of the entries whose row and column indices are equal.

    Parameters
    ----------
    A : array_like
        A tensor of shape ``(*I, *I)``.

    Returns
    -------
    scalar
        The trace.
    """
    tensor = floating(A)
    side = tensor.shape[: tensor.ndim // 2]
    if tensor.shape != side * 2:
        raise ValueError(f"a trace needs equal row and column modes, not shape {tensor.shape}")
    return np.einsum(tensor, list(range(len(side))) * 2, [])


def inner(A: ArrayLike, B: ArrayLike) -> Any:
    """The Frobenius inner product, conjugating `A`.

    Parameters
    ----------
    A, B : array_like
        Tensors of one shape.

    Returns
    -------
    scalar
        The sum of ``conj(A) * B``.
    """
    left, right = floating(A), floating(B)
    if left.shape != right.shape:
        raise ValueError(f"the shapes {left.shape} and {right.shape} must be equal")
    return np.vdot(left, right)


def norm(A: ArrayLike) -> float:
    """The Frobenius norm, also where the squares of the entries would overflow.

    Parameters
    ----------
    A : array_like
        The tensor.

    Returns
    -------
    float
        The square root of ``inner(A, A)``.
    """
    tensor = np.atleast_2d(floating(A))
    return frobenius(tensor.reshape(math.prod(tensor.shape[:-1]), tensor.shape[-1]))


def full_svd(A: ArrayLike, rows: int | None = None) -> tuple[Array, Array, Array]:
    """The complete singular value decomposition ``A = U * S * Vᴴ``.

    Parameters
    ----------
    A : array_like
        A tensor of shape ``(*I, *J)``.
    rows : int, optional
        The number of modes in ``I``.

    Returns
    -------
    U : ndarray
        Unitary, of shape ``(*I, *I)``.
    S : ndarray
        Of the shape of `A`. Flattened to a matrix, it has the ``min(prod(I), prod(J))``
        singular values on its diagonal, largest first.
    V : ndarray
        Unitary, of shape ``(*J, *J)``.
    """
    row_shape, col_shape = _sides(unmasked(A), rows)
    entries = (math.prod(row_shape) + math.prod(col_shape)) ** 2
    memory.require(24 * entries, "the full SVD", "ask einop.svd for a few triplets")
    matrix = _finite_matrix(A, rows)[0]
    left, values, right = small_svd(matrix, full=True)
    core = np.zeros(matrix.shape, values.dtype)
    np.fill_diagonal(core, values)
    return (
        left.reshape(row_shape * 2),
        core.reshape(row_shape + col_shape),
        right.conj().T.reshape(col_shape * 2),
    )


def _sides(tensor: Array, rows: int | None) -> tuple[tuple[int, ...], tuple[int, ...]]:
    if rows is None and tensor.ndim % 2:
        raise ValueError(f"{tensor.ndim} modes do not split in half; give rows=")
    count = tensor.ndim // 2 if rows is None else whole_number(rows, "rows", least=0)
    if count > tensor.ndim:
        raise ValueError(f"rows={rows}, but the tensor has only {tensor.ndim} modes")
    return tensor.shape[:count], tensor.shape[count:]


def _finite_matrix(
    A: ArrayLike, rows: int | None
) -> tuple[Array, tuple[int, ...], tuple[int, ...]]:
    tensor = floating(A)
    if not np.isfinite(tensor).all():
        raise ValueError("the tensor has NaN or infinite entries; fill or drop them")
    row_shape, col_shape = _sides(tensor, rows)
    return tensor.reshape(math.prod(row_shape), math.prod(col_shape)), row_shape, col_shape
