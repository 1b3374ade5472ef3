"""Dtypes, norms and checks on plain arrays, shared by every layer."""

import cmath
import functools
import math
import numbers
import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from einop._support import memory
from einop._support.wording import argument

Array: TypeAlias = NDArray[Any]
Tensor: TypeAlias = Any  # an ndarray, or a DataArray where the modes have names

_CACHED_BUT_DEAR_TO_COPY = range(500_000, 4_000_001)
_TILE, _MOST_TILED = 2048, 4  # columns, and vectors

SINGLE_PRECISION_TERMS = 1024
"""The longest sum taken in single precision. Equal terms lose digits in proportion to it."""


def numpy_dtype(dtype: Any) -> np.dtype:
    """A dtype of NumPy's or a framework's as NumPy's. Floats that it lacks become float32."""
    if is_instance(dtype, "torch", "dtype"):
        name = str(dtype).removeprefix("torch.")
        dtype = getattr(np, name, np.complex64 if dtype.is_complex else np.float32)
    given = np.dtype(getattr(dtype, "as_numpy_dtype", dtype))
    return np.dtype(np.float32) if given.type.__module__ == "ml_dtypes" else given


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """The BLAS dtype in which entries of `dtype` are multiplied."""
    given = np.dtype(dtype)
    if given.kind in "biu":
        return np.dtype(np.float64)
    if given.kind == "f" and given.itemsize <= 8:
        return np.dtype(np.float64 if given.itemsize == 8 else np.float32)
    if given.kind == "c" and given.itemsize <= 16:
        return given.newbyteorder("=")
    raise TypeError(
        f"cannot compute with entries of dtype {given}; "
        "convert them to float32, float64, complex64 or complex128"
    )


@functools.cache
def double(dtype: DTypeLike) -> np.dtype:
    """float64 for a real dtype and complex128 for a complex one."""
    return np.result_type(dtype, np.float64)


@functools.cache
def epsilon(dtype: DTypeLike) -> float:
    """The distance from 1 to the next number of a floating dtype."""
    return float(np.finfo(np.result_type(dtype)).eps)


def unmasked(values: Any, what: str = "the tensor") -> Array:
    """`values` as an ndarray, refusing masked entries, which `asarray` would expose."""
    if np.ma.is_masked(values):
        raise ValueError(
            f"{what} has masked entries, or some that its _FillValue marks as missing; fill them, "
            "as with `.filled(0)`, or drop them"
        )
    array = np.asarray(values)
    if array.dtype.hasobject and array.shape == () and hasattr(values, "matvec"):
        raise TypeError(f"{what} is an operator, and must be an array; form it with to_dense()")
    return array


def floating(values: Any, what: str = "the tensor") -> Array:
    """`values` as an ndarray of its working dtype, copied only if that differs."""
    array = unmasked(values, what)
    return array.astype(working_dtype(array.dtype), copy=False)


def row_norms(block: Array) -> Array:
    """The length of each row, as float64, even where the squares overflow or underflow."""
    if (
        len(block) == 1
        and block.dtype.char in "dD"
        and 1e-280 < (square := squared_norm(block)) < 1e280
    ):
        return np.array([math.sqrt(square)])
    limits = np.finfo(block.dtype)
    with np.errstate(all="ignore"):
        if has_long_single_sums(block):
            squares = _squares_in_pieces(block)
        elif block.flags.c_contiguous:
            squares = np.vecdot(block, block).real
        else:  # einsum follows the memory, whichever way the rows lie in it
            squares = np.einsum("ij,ij->i", block.conj(), block).real
        norms = np.sqrt(squares, dtype=np.float64)
        if (doubtful := (squares < limits.tiny / limits.eps) | ~np.isfinite(squares)).any():
            magnitudes = np.abs(block[doubtful]).astype(np.float64)
            largest = magnitudes.max(axis=1, initial=0.0)
            unit = np.where((largest > 0) & (largest < np.inf), largest, 1)
            norms[doubtful] = unit * np.linalg.norm(magnitudes / unit[:, None], axis=1)
    return norms


def has_long_single_sums(block: Array) -> bool:
    """Whether a sum along a row of `block` would be too long for its precision."""
    return block.shape[1] > SINGLE_PRECISION_TERMS and block.dtype.char in "fF"


def _squares_in_pieces(block: Array) -> Array:
    if block.strides[1] != block.itemsize:  # einsum widens as it goes, and follows the memory
        return np.einsum("ij,ij->i", block.conj(), block, dtype=double(block.dtype)).real
    whole = block.shape[1] - block.shape[1] % SINGLE_PRECISION_TERMS
    pieces = block[:, :whole].reshape(len(block), -1, SINGLE_PRECISION_TERMS)
    rest = block[:, whole:]
    return np.vecdot(pieces, pieces).real.sum(axis=1, dtype=float) + np.vecdot(rest, rest).real


def squared_norm(block: Array) -> float:
    """The sum of all the squares, which may overflow or underflow."""
    if block.dtype.char in "fF" and has_long_single_sums(block):
        return float(_squares_in_pieces(block).sum())
    return float(np.vdot(block, block).real)


def has_finite_norm(block: Array) -> bool:
    """The quickest test that every entry is finite, though one that huge entries fail too."""
    return cmath.isfinite(np.vdot(block, block))


def inner_products(block: Array) -> Array:
    """`block @ blockᴴ`, summed in double precision."""
    wide = double(block.dtype)
    if block.dtype == wide and len(block) <= 2:  # BLAS-3 is slow to start on so few
        return np.vecdot(block, block[:, None])
    if block.dtype == np.float64:
        return block @ block.T
    step = max(SINGLE_PRECISION_TERMS, 2**17 // len(block))
    total = np.zeros((len(block),) * 2, wide)
    for first in range(0, block.shape[1], step):  # in pieces, since widening and conjugating copy
        piece = block[:, first : first + step].astype(wide, copy=False)
        total += piece @ piece.conj().T
    return total


def are_safe_squares(squares: Array) -> bool:
    """Whether the largest entry is finite, and has all of its dtype's digits above and below it."""
    limits = np.finfo(squares.dtype)
    return bool(limits.tiny / limits.eps**2 < np.abs(squares).max() < limits.max * limits.eps)


def unit_rows(block: Array) -> Array:
    """Each row scaled to length one; a zero row stays zero."""
    lengths = np.maximum(row_norms(block), np.finfo(block.dtype).tiny)
    return (block / lengths[:, None]).astype(block.dtype, copy=False)


def frobenius(array: Array) -> float:
    """The norm of a floating array. A matrix goes by rows, to keep single precision's digits."""
    matrix = array if array.ndim == 2 else array.reshape(1, -1)
    norms = row_norms(matrix.T if matrix.flags.f_contiguous and len(matrix) != 1 else matrix)
    return float(norms[0] if len(norms) == 1 else row_norms(norms[None])[0])


def times(block: Array, matrix: Array) -> Array:
    """`block @ matrix`. BLAS copies a matrix before a product, except with a single vector."""
    if len(block) == 2 and matrix.size in _CACHED_BUT_DEAR_TO_COPY:
        return (block[:, None] @ matrix)[:, 0]
    if len(matrix) == 1:  # matmul loops slowly over one
        return block * matrix
    return block.dot(matrix) if matrix.flags.forc else block @ matrix  # dot would copy it


def overlaps(block: Array, rows: Array) -> Array:
    """`block @ rowsᴴ`. BLAS copies long rows before it multiplies a few, but not short tiles."""
    length = rows.shape[1]
    if not (1 < len(block) <= _MOST_TILED and length >= 4 * _TILE and len(rows)):
        return times(block.conj(), rows.T).conj()
    whole, block = length - length % _TILE, block.conj()
    left, right = (side[:, :whole].reshape(len(side), -1, _TILE) for side in (block, rows))
    total = (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).sum(axis=0)
    return (total + block[:, whole:] @ rows[:, whole:].T).conj()


def outer_rows(vectors: list[Array], choices: Array) -> Array:
    """For each row of `choices`, the Kronecker product of the vectors that it picks."""

    def prepend(tail: Array, head: Array) -> Array:
        size = head.shape[1] * tail.shape[1]
        return (head[:, :, None] * tail[:, None, :]).reshape(len(choices), size)

    picked = [rows[choice] for rows, choice in zip(vectors, choices.T, strict=True)]
    return functools.reduce(prepend, reversed(picked))


def small_svd(matrix: Array, full: bool = False) -> tuple[Array, Array, Array]:
    """LAPACK's SVD, by the slower driver where divide and conquer gives up."""
    try:
        return np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:
        import scipy.linalg

        return scipy.linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")


def random_block(rng: np.random.Generator, count: int, length: int, dtype: DTypeLike) -> Array:
    """`count` rows of independent Gaussian entries."""
    memory.require_vectors(count, length, np.dtype(dtype).itemsize)
    block: Array = rng.standard_normal((count, length))
    if np.dtype(dtype).kind == "c":
        block = block + 1j * rng.standard_normal((count, length))
    return block.astype(dtype, copy=False)


def shaken(array: Array, rounding: float) -> Array:
    """With each entry changed by up to two such roundings, to see how much an answer feels them."""
    return array * (1 + 2 * rounding * np.random.default_rng(0).uniform(-1, 1, array.shape))


def is_integer(value: object) -> bool:
    """Whether `value` is a Python or NumPy integer, and not a bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int of at least `least`, or an error that names the argument."""
    if not is_integer(value):
        raise TypeError(f"{argument(name)} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{argument(name)} must be at least {least}, not {value}")
    return int(value)


def is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` without the import: nothing is an instance of a class not yet loaded."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def is_dataarray(value: object) -> bool:
    """Whether `value` is an xarray DataArray."""
    return is_instance(value, "xarray", "DataArray")


def is_dataset(value: object) -> bool:
    """Whether `value` is an xarray Dataset."""
    return is_instance(value, "xarray", "Dataset")


def is_dask(value: object) -> bool:
    """Whether `value` is a Dask array."""
    return is_instance(value, "dask.array", "Array")


def is_memory_map(array: Any) -> bool:
    """Whether `array` is a view of a file."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename is not None:
            return True
        array = array.base
    return False
