"""Operators for tensors that are never formed."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from einop._alignment import AlignedSlabs
from einop._arrays import floating, is_dataarray
from einop._backends.base import Backend
from einop._backends.composite import reordered
from einop._backends.dense import Dense
from einop._backends.kronecker import Kronecker, KroneckerSum
from einop._backends.network import Network
from einop._backends.sparse import Sparse
from einop._backends.streamed import Blocks
from einop._modes import Modes, label_positions, split_axes
from einop._operator import EinsteinOperator, as_operator, assemble
from einop._sources import Parts

_DENSE_FACTOR_ENTRIES = 128 * 128


def from_einsum(
    subscripts: str, *operands: Any, rows: Any = None, cols: Any = None, dims: Any = None
) -> EinsteinOperator:
    """The tensor that ``numpy.einsum`` would return, as an operator that never forms it.

    Each product is one contraction of the operands together with the argument, planned once.

    Parameters
    ----------
    subscripts : str
        As for ``numpy.einsum``: a CP or Tucker tensor, a tensor train, or any other network.
    *operands : array_like or DataArray
        The factors. DataArrays lend their names and coordinates to the modes.
    rows, cols : optional
        The split of the output's modes, as in `EinsteinOperator`.
    dims : sequence of names, optional
        Names for the output's modes.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> a, b, c, d = np.ones((4, 300, 5))
    >>> einop.from_einsum("ir,jr,kr,lr->ijkl", a, b, c, d, cols=2).shape
    (90000, 90000)
    """
    from opt_einsum.parser import parse_einsum_input

    if not isinstance(subscripts, str) or not operands:
        raise TypeError('from_einsum takes subscripts, as "ir,jr->ij", and then the operands')
    arrays = [floating(operand, "an operand") for operand in operands]
    inputs, output, _ = parse_einsum_input((subscripts, *arrays))
    terms = inputs.split(",")
    sizes = _index_sizes(terms, arrays, output)
    labelled = _align_operands(terms, operands, arrays)

    modes = [labelled.get(index, Modes((sizes[index],))) for index in output]
    if dims is not None:
        if isinstance(dims, str) or len(dims) != len(output):
            raise ValueError(f"dims needs one name for each of the {len(output)} modes: {dims!r}")
        modes = [
            mode if mode.dims == (name,) else Modes(mode.shape, (name,))
            for mode, name in zip(modes, dims, strict=True)
        ]
    names = tuple(name for mode in modes for name in mode.dims or ())
    sides = split_axes(len(output), names if len(names) == len(output) else None, rows, cols)
    row_indices, col_indices = ("".join(output[axis] for axis in side) for side in sides)
    row_modes, col_modes = (Modes.joined([modes[axis] for axis in side]) for side in sides)
    return assemble(Network(terms, arrays, row_indices, col_indices, sizes), row_modes, col_modes)


def _index_sizes(terms: list[str], arrays: list[Any], output: str) -> dict[str, int]:
    """The size of each index. Operands that einsum would broadcast are broadcast in place."""
    sizes: dict[str, int] = {}
    for term, array in zip(terms, arrays, strict=True):
        if len(term) != array.ndim or not array.size:
            raise ValueError(f"the subscripts {term!r} do not fit an operand of {array.shape}")
        for index, size in zip(term, array.shape, strict=True):
            known = sizes.get(index, 1)
            if 1 not in (known, size) and known != size:
                raise ValueError(f"index {index!r} has size {known} and also size {size}")
            sizes[index] = max(known, size)
    if len(set(output)) < len(output):
        raise ValueError(f"the output {output!r} has a repeated index")
    for position, term in enumerate(terms):
        arrays[position] = np.broadcast_to(arrays[position], [sizes[index] for index in term])
    return sizes


def _align_operands(
    terms: list[str], operands: Sequence[Any], arrays: list[Any]
) -> dict[str, Modes]:
    """The mode of each index that a DataArray names. `arrays` are reordered to match them."""
    modes: dict[str, Modes] = {}
    for position, (term, operand) in enumerate(zip(terms, operands, strict=True)):
        for axis, index in enumerate(term if is_dataarray(operand) else ""):
            if operand.shape[axis] != arrays[position].shape[axis]:
                continue
            mode, name = Modes.of(operand, [axis]), operand.dims[axis]
            if index not in modes or not modes[index].coords:
                modes[index] = mode
            first = modes[index]
            where = label_positions(name, first.index((first.dims or ())[0]), mode.index(name))
            if where is not None:
                arrays[position] = arrays[position].take(where, axis)
    return modes


def kron(*factors: Any) -> EinsteinOperator:
    """The Kronecker product, which flattens to ``numpy.kron``.

    The rows are the factors' rows in turn, and so are the columns. `svd` builds the triplets
    from the factors' own.

    Parameters
    ----------
    *factors : matrix or operator
        The modes keep their names if every factor has names.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> einop.kron(np.ones((2, 3)), np.ones((4, 5))).row_shape
    (2, 4)
    """
    parts = _factor_parts(factors, "kron")
    return _of_factors(Kronecker([part.backend for part in parts]), parts)


def kronsum(*factors: Any) -> EinsteinOperator:
    """The Kronecker sum: factor i acts on mode i, and the results are added.

    Parameters
    ----------
    *factors : square matrix or operator
        The modes keep their names if every factor has names.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> second_difference = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    >>> einop.kronsum(*[second_difference] * 3).shape
    (27000, 27000)
    """
    parts = _factor_parts(factors, "kronsum")
    for position, (backend, rows, cols) in enumerate(parts):
        if rows.size != cols.size:
            raise ValueError(f"kronsum needs square factors; factor {position} is {rows} by {cols}")
        # The other factors act as the identity here, so both sides must be in one order.
        if rows.dims and cols.dims and set(rows.dims) == set(cols.dims):
            parts[position] = Parts(reordered(backend, cols=rows.order_in(cols)), rows, rows)
    return _of_factors(KroneckerSum([part.backend for part in parts]), parts)


def _factor_parts(factors: Sequence[Any], function: str) -> list[Parts]:
    if not factors:
        raise TypeError(f"{function} needs at least one factor")
    parts = [as_operator(factor)._parts for factor in factors]
    for position, (backend, rows, cols) in enumerate(parts):
        # A factor meets very many vectors at once, where BLAS beats a small sparse matrix.
        if isinstance(backend, Sparse) and rows.size * cols.size <= _DENSE_FACTOR_ENTRIES:
            parts[position] = Parts(Dense(backend.to_matrix()), rows, cols)
    return parts


def _of_factors(backend: Backend, parts: Sequence[Parts]) -> EinsteinOperator:
    rows = Modes.joined([part.rows for part in parts])
    return assemble(backend, rows, Modes.joined([part.cols for part in parts]))


def from_blocks(
    read: Callable[[], Iterable[Any]],
    *,
    row_shape: Any,
    col_shape: Any,
    dtype: DTypeLike,
    along: Literal["rows", "cols"] = "rows",
) -> EinsteinOperator:
    """A tensor that arrives in slabs, and is read again for each pass.

    Parameters
    ----------
    read : callable
        ``read()`` returns a fresh iterable of slabs, which may differ in thickness. It runs on
        a background thread, one slab ahead of the arithmetic.
    row_shape, col_shape : sequence of int, or mapping
        The modes of the whole tensor, as in `EinsteinOperator`.
    dtype : dtype
        The dtype of the slabs. Integers are converted a slab at a time.
    along : {"rows", "cols"}, default "rows"
        Whether the slabs are cut along the first row mode or along the last column mode.
        Either way a slab has all of the modes, rows first.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> def read():
    ...     for day in range(10):
    ...         yield np.full((24, 8, 8), day)
    >>> einop.from_blocks(read, row_shape=(240,), col_shape=(8, 8), dtype=int).shape
    (240, 64)
    """
    if not callable(read):
        raise TypeError(
            f"read must be a function that returns a fresh iterable of slabs, not a "
            f"{type(read).__name__}: the data is read several times, and a generator runs once"
        )
    if along not in ("rows", "cols"):
        raise ValueError(f'along must be "rows" or "cols", not {along!r}')
    rows, cols = Modes.parse(row_shape, "row_shape"), Modes.parse(col_shape, "col_shape")
    cut, whole = (rows, cols) if along == "rows" else (cols, rows)
    if not cut.shape:
        raise ValueError(f"there is no mode along the {along} to cut into slabs")
    modes = Modes.joined([rows, cols.apart_from(rows)])
    slabs = AlignedSlabs(read, modes, 0 if along == "rows" else -1)
    backend = Blocks(slabs, cut.shape, whole.shape, np.dtype(dtype), cut_last=along == "cols")
    return assemble(backend if along == "rows" else backend.T, rows, cols)
