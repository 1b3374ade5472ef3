"""`EinsteinOperator`: modes on two sides, and one backend between them."""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from einop._backends.base import Backend
from einop._backends.composites.composite import conjugated
from einop._backends.composites.nesting import (
    Composite,
    depth,
    innermost_first,
    refuse_past_limits,
    uses,
)
from einop._backends.function import Calling
from einop._intake import callables, tensors
from einop._intake.alignment import flatten
from einop._intake.parts import Parts
from einop._labels.modes import Modes, Names
from einop._operators import arithmetic
from einop._operators.arguments import flat_vectors, label_matrix, on_columns, on_vectors
from einop._support import memory
from einop._support.arrays import (
    Array,
    Tensor,
    is_dataarray,
    numpy_dtype,
)
from einop._support.public import public
from einop._support.workers import Workers


@public
class EinsteinOperator(LinearOperator):
    """A tensor or a callable, acting by the Einstein product.

    It is a SciPy `LinearOperator` whose 2-D `shape` is the row modes by the column modes, each
    flattened in C order. ``A.H``, ``A.T``, ``A @ B``, ``A + B``, ``A - B``, ``-A``, ``c * A``,
    ``A / c``, ``A ** n`` and ``sum([A, B])`` are lazy and keep the modes. Named modes match by
    name, and equal labels in another order are aligned.

    Parameters
    ----------
    source : tensor, sparse matrix, LinearOperator or callable
        A tensor is an ndarray, a memmap, a DataArray, or a Dask, Zarr, h5py or pydata
        ``sparse`` array. It is never modified, and should not be while the operator is in use.
    rows, cols : name, sequence of names or axis numbers, or int, optional
        The split of a tensor. A bare int counts leading (`rows`) or trailing (`cols`) modes.
        Give one and the other is the rest. A matrix needs neither.
    dims : sequence of names, optional
        Names for the axes of a plain array.
    row_shape, col_shape : sequence of int, or mapping, optional
        The modes of a matrix, LinearOperator or callable: sizes, or a mapping from name to size
        or to coordinate values. A name may stand on both sides.
    adjoint : callable, optional
        The conjugate transpose of a callable source. `svd` needs it, or `hermitian`.
    dtype : dtype, optional
        The dtype of a callable; without it, one trial product with float64 finds it. For other
        sources, a wider dtype to compute in.
    batched : bool, default False
        Whether a callable takes ``(*col_shape, b)`` rather than one tensor of `col_shape`, and
        whether a LinearOperator is called through ``matmat`` rather than ``matvec``. It tells
        `svd` that a stack costs little more than one tensor.
    hermitian : bool, default False
        In place of `adjoint`: the callable or LinearOperator is its own adjoint, which `svd` tests.
        One of `row_shape` and `col_shape` is then enough.
    workers : int, or (Executor, int), optional
        So many threads may call the callable, or a LinearOperator's ``matvec``, at once; or so many
        calls at a time go to a ``concurrent.futures.Executor``. By default only the calling thread
        ever calls it.

    Examples
    --------
    >>> A = einop.EinsteinOperator(np.ones((4, 5, 6)), cols="t", dims=("y", "x", "t"))
    >>> A
    <EinsteinOperator (y: 4, x: 5) by (t: 6), 20x6 float64, dense>
    >>> A.apply(np.ones(6)).shape
    (4, 5)
    """

    _parts: Parts
    _about: Mapping[str, str]
    """The `units` and the `source` of the entries, which arithmetic does not pass on."""

    def __init__(
        self,
        source: Any,
        rows: Any = None,
        cols: Any = None,
        *,
        dims: Any = None,
        row_shape: Any = None,
        col_shape: Any = None,
        adjoint: Callable[[Array], Any] | None = None,
        dtype: DTypeLike | None = None,
        batched: bool = False,
        hermitian: bool = False,
        workers: int | tuple[Executor, int] | None = None,
    ) -> None:
        dtype = None if dtype is None else numpy_dtype(dtype)
        is_operator = callables.is_linear_operator(source)
        is_split = any(argument is not None for argument in (rows, cols, dims))
        if is_split and (is_operator or callable(source)):
            raise TypeError(
                "rows, cols and dims split a tensor; an operator or a callable is split already, "
                "and takes row_shape and col_shape"
            )
        if adjoint is not None and (is_operator or not callable(source)):
            raise TypeError("adjoint= is for callables; this source brings its own")
        if hermitian and adjoint is not None:
            raise TypeError("hermitian=True stands in place of adjoint=; give one of them")
        is_declared = hermitian or workers is not None
        if is_declared and not (is_operator or callable(source)):
            raise TypeError(
                "hermitian= and workers= describe a callable or a LinearOperator; "
                "leave them out for a tensor, whose entries einop reads itself"
            )
        if hermitian:  # one side says what the other is
            row_shape = col_shape if row_shape is None else row_shape
            col_shape = row_shape if col_shape is None else col_shape

        calling = Calling(bool(batched), bool(hermitian), Workers.parse(workers))
        if isinstance(source, EinsteinOperator) and is_declared:
            if source._parts.backend.traits.hermitian:
                calling = replace(calling, hermitian=True)
            backend = callables.from_linear_operator(source, None, calling).backend
            parts = source._parts._replace(backend=backend)
        elif isinstance(source, Parts | EinsteinOperator):
            parts = source if isinstance(source, Parts) else source._parts
        elif is_operator:
            parts = callables.from_linear_operator(source, dtype, calling)
        elif callable(source):
            parts = callables.from_callable(source, adjoint, row_shape, col_shape, dtype, calling)
        else:
            parts = tensors.from_tensor(source, rows, cols, dims)
        self._about = (
            source._about if isinstance(source, EinsteinOperator) else tensors.about(source)
        )
        self._parts = parts.reshaped(row_shape, col_shape).promoted(dtype)
        refuse_past_limits(depth(self._parts.backend), uses(self._parts.backend))
        super().__init__(self._parts.backend.dtype, self._parts.backend.shape)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The sizes of the row modes."""
        return self._parts.rows.shape

    @property
    def col_shape(self) -> tuple[int, ...]:
        """The sizes of the column modes."""
        return self._parts.cols.shape

    @property
    def row_dims(self) -> Names | None:
        """The names of the row modes, or None."""
        return self._parts.rows.dims

    @property
    def col_dims(self) -> Names | None:
        """The names of the column modes, or None."""
        return self._parts.cols.dims

    @property
    def row_coords(self) -> Mapping[Hashable, Tensor]:
        """The coordinates on the row modes, by name."""
        return self._parts.rows.coords.copy()

    @property
    def col_coords(self) -> Mapping[Hashable, Tensor]:
        """The coordinates on the column modes, by name."""
        return self._parts.cols.coords.copy()

    def __repr__(self) -> str:
        backend, rows, cols = self._parts
        size = "x".join(map(str, self.shape))
        return f"<EinsteinOperator {rows} by {cols}, {size} {self.dtype}, {backend.kind}>"

    def __reduce__(self) -> tuple[Any, ...]:
        backend = self._parts.backend
        if isinstance(backend, Composite) and not backend.is_shallow:
            return _restored, (innermost_first(backend), self._parts, self._about)
        return _described, (self._parts, self._about)

    def apply(self, X: Tensor) -> Tensor:
        """The Einstein product with a tensor.

        Parameters
        ----------
        X : array_like or DataArray
            Of shape ``(*col_shape, *extra)``, or a DataArray with its dims in any order.

        Returns
        -------
        ndarray or DataArray
            Of shape ``(*row_shape, *extra)``; a DataArray if `X` is one and the modes have names.
        """
        backend, rows, cols = self._parts
        block, extra = flatten(X, cols)
        image = backend.forward(block).T.reshape(rows.shape + extra.shape)
        if extra.dims is None or rows.dims is None:
            return image
        if clashes := set(rows.dims) & set(extra.dims):
            raise ValueError(f"the result would have the dims {clashes} twice; rename them in X")
        return Modes.joined([rows, extra]).label(image)

    def to_dense(self) -> Tensor:
        """Form the tensor, refusing at once if it would fill over half of the memory.

        Returns
        -------
        ndarray or DataArray
            Of shape ``(*row_shape, *col_shape)``; a DataArray if the modes have names. A name
            that stands on both sides gets the suffix ``_col`` on the column side.
        """
        backend, rows, cols = self._parts
        nbytes = math.prod(self.shape) * self.dtype.itemsize
        memory.require(nbytes, "the dense tensor", "work with the operator itself")
        return label_matrix(backend.to_matrix(), rows, cols)

    def split(self, rows: Any = None, cols: Any = None) -> "EinsteinOperator":
        """The same tensor under another split of its modes, without forming it.

        Parameters
        ----------
        rows, cols : name, sequence of names or axis numbers, or int, optional
            As for a tensor of shape ``(*row_shape, *col_shape)``. A name that stands on both
            sides has the suffix ``_col`` on the column side, as in `to_dense`.

        Returns
        -------
        EinsteinOperator

        Raises
        ------
        ValueError
            If a mode must change sides in an operator that gives only products, as a callable.

        Examples
        --------
        >>> A = einop.EinsteinOperator(np.ones((4, 5, 6)), cols="t", dims=("y", "x", "t"))
        >>> A.split(rows="x")
        <EinsteinOperator (x: 5) by (y: 4, t: 6), 5x24 float64, dense>
        """
        from einop._operators.splitting import split_parts  # which loads every kind of backend

        return _described(split_parts(self._parts, rows, cols), self._about)

    # SciPy's hooks. From 1.18 on they may get batch axes: (..., N) and (..., N, K).

    def _matvec(self, x: Any) -> Array:
        return on_vectors(self._parts.backend.forward, x, self.shape[1])

    def _rmatvec(self, x: Any) -> Array:
        return on_vectors(self._parts.backend.adjoint, x, self.shape[0])

    def _matmat(self, X: Any) -> Array:
        return on_columns(self._parts.backend.forward, X, self.shape[0])

    def _rmatmat(self, X: Any) -> Array:
        return on_columns(self._parts.backend.adjoint, X, self.shape[1])

    def _transpose(self) -> "EinsteinOperator":
        backend, rows, cols = self._parts
        return _described(Parts(backend.T, cols, rows), self._about)

    def _adjoint(self) -> "EinsteinOperator":
        backend, rows, cols = self._parts
        return _described(Parts(conjugated(backend.T), cols, rows), self._about)

    # The lazy algebra. SciPy sends `*` and `@` through `dot`.

    def dot(self, x: Any) -> Any:
        """The product with a scalar, an operator, a DataArray, or as in SciPy with an array."""
        if _is_scalar(x):
            return self._scaled(x)
        if _is_operand(x):
            return EinsteinOperator(arithmetic.multiplied(self._parts, as_operator(x)._parts))
        if type(x) not in (np.ndarray, np.matrix):
            record = tensors.as_record(x)
            if record.dims is not None:
                return self.apply(record)
            x = flat_vectors(record, self._parts.cols)
        is_tensor = len(self.col_shape) > 1 and x.shape == self.col_shape
        if is_tensor and self.shape[1] not in self.col_shape:
            raise ValueError(f"A @ array takes flat vectors; for shape {x.shape}, use A.apply")
        return super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        if scipy.sparse.issparse(x) and x.ndim == 2:
            advice = "wrap the sparse matrix in EinsteinOperator for a lazy product"
            nbytes = x.shape[0] * sum(self.shape) * self.dtype.itemsize
            memory.require(nbytes, "the dense result of sparse @ operator", advice)
        return self._scaled(x) if _is_scalar(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> "EinsteinOperator":
        if not _is_scalar(x):
            raise TypeError(f"an operator can be divided only by a scalar, not {type(x).__name__}")
        return self._scaled(1 / np.asarray(x).item())

    def __neg__(self) -> "EinsteinOperator":
        return self._scaled(-1)

    def _scaled(self, scalar: Any) -> "EinsteinOperator":
        return EinsteinOperator(arithmetic.scaled(self._parts, scalar))

    def __add__(self, x: Any) -> "EinsteinOperator":
        if _is_zero(x):  # where `sum` starts
            return self
        if not _is_term(x):
            return NotImplemented
        return EinsteinOperator(arithmetic.added(self._parts, as_operator(x)._parts))

    __radd__ = __add__

    def __sub__(self, x: Any) -> "EinsteinOperator":
        return self + -as_operator(x) if _is_term(x) else self.__add__(x)

    def __rsub__(self, x: Any) -> "EinsteinOperator":
        return (-self).__add__(x)

    def __pow__(self, n: Any) -> "EinsteinOperator":
        return EinsteinOperator(arithmetic.raised(self._parts, n))


def _restored(
    composites: list[Composite], parts: Parts, about: Mapping[str, str]
) -> EinsteinOperator:
    """`composites` come first in a pickle, innermost first, so that writing it never recurses."""
    return _described(parts, about)


def _described(parts: Parts, about: Mapping[str, str]) -> EinsteinOperator:
    operator = EinsteinOperator(parts)
    operator._about = about
    return operator


def assemble(backend: Backend, rows: Modes, cols: Modes) -> EinsteinOperator:
    return EinsteinOperator(Parts(backend, rows, cols))


def as_operator(source: Any, rows: Any = None, cols: Any = None) -> EinsteinOperator:
    """`source` if it is an operator already, or else wrapped with this split."""
    if isinstance(source, EinsteinOperator) and rows is None and cols is None:
        return source
    return EinsteinOperator(source, rows, cols)


def _is_operand(value: Any) -> bool:
    return callables.is_linear_operator(value) or scipy.sparse.issparse(value)


def _is_term(value: Any) -> bool:
    return _is_operand(value) or getattr(value, "ndim", 0) >= 2


def _is_zero(value: Any) -> bool:
    return isinstance(value, numbers.Number) and value == 0


def _is_scalar(value: Any) -> bool:
    is_zero_dimensional = isinstance(value, np.ndarray) or is_dataarray(value)
    return isinstance(value, numbers.Number | np.bool_) or (is_zero_dimensional and not value.ndim)
