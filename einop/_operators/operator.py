"""`EinsteinOperator`: modes on two sides, and one backend between them."""

import cmath
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from einop._backends.base import Backend
from einop._backends.composite import Product, ScaledPermuted, Sum, reordered
from einop._intake import callables, sparse, tensors
from einop._intake.parts import Parts
from einop._krylov.protocol import wrong_adjoint
from einop._labels.modes import Modes, Names
from einop._support import memory
from einop._support.arrays import (
    Array,
    Tensor,
    epsilon,
    floating,
    is_dataarray,
    random_block,
    row_norms,
    unit_rows,
    whole_number,
)
from einop._support.public import public


@public
class EinsteinOperator(LinearOperator):
    """A tensor or a callable, acting by the Einstein product.

    It is a SciPy `LinearOperator` whose 2-D `shape` is the row modes by the column modes, each
    flattened in C order. ``A.H``, ``A.T``, ``A @ B``, ``A + B``, ``A - B``, ``-A``, ``c * A``,
    ``A / c`` and ``A ** n`` are lazy and keep the modes. Named modes match by name, and equal
    labels in another order are aligned.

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
        The conjugate transpose of a callable source. `svd` needs it.
    dtype : dtype, optional
        The dtype of a callable; without it, one trial product with float64 finds it. For other
        sources, a wider dtype to compute in.
    batched : bool, default False
        Whether a callable takes ``(*col_shape, b)`` rather than one tensor of `col_shape`, and
        whether a LinearOperator is called through ``matmat`` rather than ``matvec``.

    Examples
    --------
    >>> A = einop.EinsteinOperator(np.ones((4, 5, 6)), cols="t", dims=("y", "x", "t"))
    >>> A
    <EinsteinOperator (y: 4, x: 5) by (t: 6), 20x6 float64, dense>
    >>> A.apply(np.ones(6)).shape
    (4, 5)
    """

    _parts: Parts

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
    ) -> None:
        is_operator = callables.is_linear_operator(source)
        is_split = any(argument is not None for argument in (rows, cols, dims))
        if is_split and (is_operator or callable(source)):
            raise TypeError(
                "rows, cols and dims split a tensor; an operator or a callable is split already, "
                "and takes row_shape and col_shape"
            )
        if adjoint is not None and (is_operator or not callable(source)):
            raise TypeError("adjoint= is for callables; this source brings its own")

        if isinstance(source, Parts | EinsteinOperator):
            parts = source if isinstance(source, Parts) else source._parts
        elif is_operator:
            parts = callables.from_linear_operator(source, dtype, batched)
        elif callable(source):
            parts = callables.from_callable(source, adjoint, row_shape, col_shape, dtype, batched)
        else:
            parts = tensors.from_tensor(source, rows, cols, dims)
        self._parts = parts.reshaped(row_shape, col_shape).promoted(dtype)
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
        return EinsteinOperator, (self._parts,)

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

    # SciPy's hooks. From 1.18 on they may get batch axes: (..., N) and (..., N, K).

    def _matvec(self, x: Any) -> Array:
        return _on_vectors(self._parts.backend.forward, x, self.shape[1])

    def _rmatvec(self, x: Any) -> Array:
        return _on_vectors(self._parts.backend.adjoint, x, self.shape[0])

    def _matmat(self, X: Any) -> Array:
        return _on_columns(self._parts.backend.forward, X, self.shape[0])

    def _rmatmat(self, X: Any) -> Array:
        return _on_columns(self._parts.backend.adjoint, X, self.shape[1])

    def _transpose(self) -> "EinsteinOperator":
        backend, rows, cols = self._parts
        return assemble(backend.T, cols, rows)

    def _adjoint(self) -> "EinsteinOperator":
        backend, rows, cols = self._parts
        is_complex = self.dtype.kind == "c"
        return assemble(
            ScaledPermuted(backend.T, conjugate=True) if is_complex else backend.T, cols, rows
        )

    # The lazy algebra. SciPy sends `*` and `@` through `dot`.

    def dot(self, x: Any) -> Any:
        """The product with a scalar, an operator, a DataArray, or as in SciPy with an array."""
        if _is_scalar(x):
            return self._scaled(x)
        if is_dataarray(x):
            return self.apply(x)
        if not _is_operand(x):
            is_tensor = len(self.col_shape) > 1 and np.shape(x) == self.col_shape
            if is_tensor and self.shape[1] not in self.col_shape:
                raise ValueError(
                    f"A @ array takes flat vectors; for shape {np.shape(x)}, use A.apply"
                )
            return super().dot(x)
        (first, rows, inner), (second, given, cols) = self._parts, EinsteinOperator(x)._parts
        factors = [first, reordered(second, rows=inner.order_in(given))]
        dtype = np.result_type(first.dtype, second.dtype)
        return assemble(Product(factors, (rows.size, cols.size), dtype), rows, cols)

    def __rmul__(self, x: Any) -> Any:
        return self._scaled(x) if _is_scalar(x) else super().__rmul__(x)

    def __truediv__(self, x: Any) -> "EinsteinOperator":
        if not _is_scalar(x):
            raise TypeError(f"an operator can be divided only by a scalar, not {type(x).__name__}")
        return self._scaled(1 / np.asarray(x).item())

    def __neg__(self) -> "EinsteinOperator":
        return self._scaled(-1)

    def _scaled(self, scalar: Any) -> "EinsteinOperator":
        scale = np.asarray(scalar).item()  # a Python number, which never widens the precision
        if not cmath.isfinite(scale):
            raise ValueError(f"an operator's scale must be finite, not {scale}")
        backend, rows, cols = self._parts
        return assemble(ScaledPermuted(backend, scale), rows, cols)

    def __add__(self, x: Any) -> "EinsteinOperator":
        if not _is_operand(x):
            return NotImplemented
        (first, rows, cols), other = self._parts, EinsteinOperator(x)._parts
        second = reordered(other.backend, rows.order_in(other.rows), cols.order_in(other.cols))
        rows, cols = rows.completed_by(other.rows), cols.completed_by(other.cols)
        return assemble(Sum(first, second), rows, cols)

    def __sub__(self, x: Any) -> "EinsteinOperator":
        return self + -EinsteinOperator(x) if _is_operand(x) else NotImplemented

    def __pow__(self, n: Any) -> "EinsteinOperator":
        count = whole_number(n, "the power", least=0)
        backend, rows, cols = self._parts
        if rows.size != cols.size:
            raise ValueError(f"only a square operator has powers, and this is {rows} by {cols}")
        order = cols.order_in(rows)
        # The product runs in the order of the columns, and ends in that of the rows.
        power = Product([reordered(backend, rows=order)] * count, self.shape, self.dtype)
        return assemble(reordered(power, rows=rows.order_in(cols)), rows, cols)


def assemble(backend: Backend, rows: Modes, cols: Modes) -> EinsteinOperator:
    return EinsteinOperator(Parts(backend, rows, cols))


def as_operator(source: Any, rows: Any = None, cols: Any = None) -> EinsteinOperator:
    """`source` if it is an operator already, or else wrapped with this split."""
    if isinstance(source, EinsteinOperator) and rows is None and cols is None:
        return source
    return EinsteinOperator(source, rows, cols)


def flatten(tensor: Tensor, modes: Modes, what: str = "the argument") -> tuple[Array, Modes]:
    """A tensor over `modes` and extra ones, as a block with a row for each extra index."""
    if is_dataarray(tensor) and modes.dims is not None:
        if missing := [name for name in modes.dims if name not in tensor.dims]:
            raise ValueError(f"{what} lacks the dims {missing}; it has {tensor.dims}")
        tensor = tensor.transpose(*modes.dims, ...)
    else:
        tensor = floating(tensor.todense() if sparse.holds(tensor) else tensor, what)
        if tensor.shape[: len(modes.shape)] != modes.shape:
            raise ValueError(f"{what} has shape {tensor.shape}, which must start with {modes}")
    count = len(modes.shape)
    order = modes.order_in(Modes.of(tensor, range(count)))
    block = floating(tensor, what).reshape(modes.size, -1).T
    extra = Modes.of(tensor, range(count, tensor.ndim))
    return block if order is None else block[:, order], extra


def label_matrix(matrix: Any, rows: Modes, cols: Modes) -> Tensor:
    """A matrix as the tensor over both sides' modes."""
    modes = Modes.joined([rows, cols.apart_from(rows)])
    return modes.label(matrix.reshape(modes.shape))


def _is_operand(value: Any) -> bool:
    return callables.is_linear_operator(value) or scipy.sparse.issparse(value)


def _is_scalar(value: Any) -> bool:
    is_zero_dimensional = isinstance(value, np.ndarray) or is_dataarray(value)
    return isinstance(value, numbers.Number | np.bool_) or (is_zero_dimensional and not value.ndim)


def _on_vectors(product: Callable[[Array], Array], x: Any, length: int) -> Array:
    vectors = floating(x, "the vector")
    batch = () if vectors.shape == (length, 1) and length > 1 else vectors.shape[:-1]
    return product(vectors.reshape(-1, length)).reshape(*batch, -1)


def _on_columns(product: Callable[[Array], Array], X: Any, height: int) -> Array:
    vectors = floating(X.toarray() if scipy.sparse.issparse(X) else X).swapaxes(-1, -2)
    block = vectors.reshape(-1, vectors.shape[-1])
    image = product(block) if len(block) else block
    return image.reshape(*vectors.shape[:-1], height).swapaxes(-1, -2)


def check_adjoint(A: Any) -> None:
    """The dot test: check that ``<A x, y>`` equals ``<x, Aᴴ y>`` for random x and y.

    Parameters
    ----------
    A : EinsteinOperator or LinearOperator
        The operator to test, with three products each way.

    Raises
    ------
    ValueError
        If the two differ by more than rounding error, or the adjoint is missing.
    """
    backend = as_operator(A)._parts.backend
    rng = np.random.default_rng(0)
    y, x = (unit_rows(random_block(rng, 3, length, backend.dtype)) for length in backend.shape)
    with np.errstate(all="ignore"):
        image, back = backend.forward(x), backend.adjoint(y)
    if not (np.isfinite(image).all() and np.isfinite(back).all()):
        raise ValueError("the operator or its adjoint gave NaN or infinity")
    mismatch = np.abs(y.conj() @ image.T - back.conj() @ x.T).max()
    # The size that such an inner product typically has, from either side.
    typical = max(row_norms(side).max() / math.sqrt(side.shape[1]) for side in (image, back))
    if mismatch > math.sqrt(epsilon(backend.dtype)) * typical:
        raise wrong_adjoint(mismatch / typical, backend.dtype)
