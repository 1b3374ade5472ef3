"""`EinsteinOperator`: modes on two sides, and one backend between them."""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from einop._backends.base import Backend
from einop._backends.composites.composite import conjugated
from einop._backends.composites.nesting import depth, refuse_past_limits, uses
from einop._backends.function import Calling
from einop._direct.assembly import sparse_matrix
from einop._intake import callables, tensors
from einop._intake.alignment import flatten
from einop._intake.parts import Parts
from einop._labels import fields
from einop._labels.modes import Modes, Names
from einop._operators import arithmetic, expansion, sources, subclasses
from einop._operators.arguments import flat_vectors, on_columns, on_vectors
from einop._support import memory
from einop._support.arrays import (
    Array,
    Tensor,
    numpy_dtype,
)
from einop._support.public import public
from einop._support.workers import Workers


@public
class EinsteinOperator(LinearOperator):
    """A linear map between tensors, made from a tensor or from a function.

    The operator is a SciPy `LinearOperator`. Its 2-D `shape` is the row modes by the column modes,
    each flattened in C order. Arithmetic such as ``A.H``, ``A @ B``, ``A + B``, ``c * A`` and
    ``A ** n`` gives a new operator with the same modes, and forms nothing.

    Parameters
    ----------
    source : tensor, sparse matrix, LinearOperator or callable
        A tensor may be an ndarray, a memmap, a DataArray, a table, or a Dask, Zarr, h5py or pydata
        ``sparse`` array. einop never writes to it, and you should not while the operator is in use.
        einop uses an array in place if the split is a matrix view of it. Otherwise it makes one
        copy if that fits the memory budget, or else reads slabs. The variables of a Dataset become
        the fields of one side. A callable must be linear. Any other object with a ``shape``, ``@``
        and ``.T`` is called through those.
    rows, cols : name, sequence of names or axis numbers, or int, optional
        The modes of a tensor that make the rows or the columns. Give one side, and the remaining
        modes make the other. A bare int counts leading (`rows`) or trailing (`cols`) modes. A
        matrix needs neither. For a Dataset, give only the side whose dims its variables share.
    dims : sequence of names, optional
        Names for the axes of a plain array.
    row_shape, col_shape : sequence of int, or mapping, optional
        The modes of a matrix, LinearOperator or callable: sizes, or a mapping from name to size
        or to coordinate values. A name may stand on both sides.
    adjoint : callable, optional
        The conjugate transpose of a callable source. `svd` and `lstsq` need this or `hermitian`.
    dtype : dtype, optional
        For a callable, the dtype of its results, as NumPy's or a framework's. Without it, einop
        tries one product with float64, so give it to get single precision. For other sources, a
        wider dtype to compute in. By default float32, float64, complex64 and complex128 keep their
        precision. float16 computes in float32, and integers and booleans in float64.
    batched : bool, default False
        If True, a callable always gets a stack of shape ``(*col_shape, b)``, and a LinearOperator
        is called through ``matmat``. A stack of DataArrays lies along ``batch``. `svd` then assumes
        that a stack costs little more than one tensor, and sends stacks of 8, or as few as 2 if the
        tensors are large. If you give `svd` a `basis_size` or `max_restarts`, it sends one tensor
        at a time.
    hermitian : bool, default False
        True declares that the callable or LinearOperator is its own adjoint. The solvers test that,
        and raise ValueError if it is false. One of `row_shape` and `col_shape` is then enough. Sums
        and real multiples of Hermitian operators stay Hermitian.
    workers : int, or (Executor, int), optional
        The number of threads that may call the callable, or a LinearOperator's ``matvec``, at once.
        A solver then multiplies that many tensors a step, up to 32. ``(executor, n)`` sends n calls
        at a time to a ``concurrent.futures.Executor``, such as a process pool or Dask's
        ``client.get_executor()``. For those two, the callable must pickle. By default, einop calls
        the function only from the calling thread.
    like : tensor, Dataset or dict of tensors, optional
        An example of what the callable takes, in place of the two shapes. Its entries are not read.
        The callable gets arguments of that kind, and `adjoint` gets them of the kind that the
        callable returns. One trial call with random entries finds the row modes and the dtype. If
        the example is real, the callable gets only real arguments, so a complex vector takes two
        calls. On PyTorch or JAX tensors, automatic differentiation supplies a missing adjoint.
        Results are NumPy arrays or DataArrays, whatever the example is.

    Notes
    -----
    - A matrix may stand on either side of a sum, and ``A ** 0`` is the identity. ``A @ sparse`` is
      an operator, but ``sparse @ A`` is an ndarray, as in SciPy.
    - If ``B @ A`` acts on only some of the row modes of A, the row modes of B take the place of the
      first of those. It is an error if a name would then occur twice.
    - A sum may have any number of terms, and a product any number of factors. Sums, products and
      stacks may nest within each other 300 levels deep. One product with the whole operator may
      take at most 1,000,000 products with its parts. Past either limit, einop raises ValueError.
    - You can copy an operator, and pickle it for the same version of einop, if its source and any
      executor allow that.
    - A subclass may override SciPy's ``_matvec`` or ``_matmat``, and their adjoints. einop then
      treats it as a function, whose entries it cannot see.

    Examples
    --------
    >>> A = einop.EinsteinOperator(np.ones((4, 5, 6)), cols="t", dims=("y", "x", "t"))
    >>> A
    <EinsteinOperator (y: 4, x: 5) by (t: 6), 20x6 float64, dense>
    >>> A.apply(np.ones(6)).shape
    (4, 5)
    """

    _given_parts: Parts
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
        adjoint: Callable[[Any], Any] | None = None,
        dtype: DTypeLike | None = None,
        batched: bool = False,
        hermitian: bool = False,
        workers: int | tuple[Executor, int] | None = None,
        like: Any = None,
    ) -> None:
        dtype = None if dtype is None else numpy_dtype(dtype)
        calling = Calling(bool(batched), bool(hermitian), Workers.parse(workers))
        if hermitian:  # one side says what the other is
            row_shape = col_shape if row_shape is None else row_shape
            col_shape = row_shape if col_shape is None else col_shape
        is_declared = hermitian or workers is not None
        options = sources.SourceOptions(
            rows, cols, dims, row_shape, col_shape, adjoint, dtype, like
        )
        options.require_suited(source, calling, is_declared)
        if not isinstance(source, EinsteinOperator):
            parts, self._about = sources.parts_of(source, options, calling), tensors.about(source)
        else:
            parts, self._about = source._parts, source._about
            parts = sources.redeclared(source, parts, calling) if is_declared else parts
        self._given_parts = parts.reshaped(row_shape, col_shape).promoted(dtype)
        backend = self._given_parts.backend
        refuse_past_limits(depth(backend), uses(backend))
        super().__init__(backend.dtype, backend.shape)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        subclasses.complete_products(cls, EinsteinOperator)

    @property
    def _parts(self) -> Parts:
        """What every solver works with. It goes through any products that a subclass overrides."""
        if type(self) is EinsteinOperator:
            return self._given_parts
        return subclasses.through_overrides(self, self._given_parts, EinsteinOperator)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The sizes of the row modes. Fields count as one flat mode."""
        return self._parts.rows.shape

    @property
    def col_shape(self) -> tuple[int, ...]:
        """The sizes of the column modes. Fields count as one flat mode."""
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

    def apply(self, X: Tensor) -> Tensor:
        """The Einstein product with a tensor.

        Parameters
        ----------
        X : array_like, DataArray, Dataset or dict
            Of shape ``(*col_shape, *extra)``, or a DataArray with its dims in any order. For a side
            of fields, a dict or a Dataset of such tensors, which all have the same extra modes.

        Returns
        -------
        ndarray, DataArray, Dataset or dict
            Of shape ``(*row_shape, *extra)``; a DataArray if `X` is one and the modes have names.
            For a side of fields, one for each field.
        """
        backend, rows, cols = self._parts
        block, extra = flatten(X, cols)
        image = backend.forward(block).T
        if extra.dims is None and not (rows.fields or cols.fields):
            return image.reshape(rows.shape + extra.shape)
        row_dims = {dim for _, modes, _ in fields.leaves(rows) for dim in modes.dims or ()}
        if clashes := row_dims & set(extra.dims or ()):
            raise ValueError(f"the result would have the dims {clashes} twice; rename them in X")
        return fields.unflattened(image, rows, extra)

    def to_dense(self) -> Tensor:
        """Form the tensor, refusing at once if it would fill over half of the memory.

        Returns
        -------
        ndarray, DataArray, Dataset or dict
            Of shape ``(*row_shape, *col_shape)``; a DataArray if the modes have names. A name
            that stands on both sides gets the suffix ``_col`` on the column side. A side of fields
            gives one such tensor for each. Fields on both sides give ``{row: {col: tensor}}``,
            which NumPy's functions take as the flat matrix.
        """
        backend, rows, cols = self._parts
        nbytes = math.prod(self.shape) * self.dtype.itemsize
        memory.require(nbytes, "the dense tensor", "work with the operator itself")
        return fields.labelled_matrix(backend.to_matrix(), rows, cols)

    def to_sparse(self) -> scipy.sparse.csr_array:
        """The flat matrix, as a SciPy sparse array.

        The entries of a function are recovered from a few products for each entry of the fullest
        row. That needs no pattern and no adjoint. The result is tested on random products, row by
        row, and is as accurate as they are.

        Raises
        ------
        ValueError
            If a function is not linear or not sparse: if its columns are over a quarter full, or a
            row has over 2,000 entries. With an adjoint, a few rows may have any number.

        Examples
        --------
        >>> step = einop.EinsteinOperator(np.diff, col_shape=100_000, row_shape=99_999)
        >>> step.to_sparse()[:2, :3].toarray()
        array([[-1.,  1.,  0.],
               [ 0., -1.,  1.]])
        """
        return sparse_matrix(self._parts.backend)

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
            If a mode would have to change sides in an operator whose entries einop cannot see, such
            as a callable, a `jacobian` or a product with stored data. For those, you can only
            reorder the modes within a side, or swap the two sides.

        Notes
        -----
        Data and `diag` act as if they had been made with the new split. A stream still takes one
        read for each product, and holds one slice along the mode that it is cut in. In a `kron`, a
        `kronsum`, a sum or a stack, each part is split. A product of arrays in memory becomes a
        tensor network. Any other operator in memory, such as an `inv`, is formed if it fits the
        memory budget.

        Examples
        --------
        >>> A = einop.EinsteinOperator(np.ones((4, 5, 6)), cols="t", dims=("y", "x", "t"))
        >>> A.split(rows="x")
        <EinsteinOperator (x: 5) by (y: 4, t: 6), 5x24 float64, dense>
        """
        from einop._operators.splitting import split_parts  # which loads every kind of backend

        return _described(split_parts(self._parts, rows, cols), self._about)

    def expand_dims(self, modes: Mapping[Hashable, Any]) -> "EinsteinOperator":
        """Extend the operator to more modes, on which it acts as the identity.

        ``A @ B`` does this by itself. A sum never does, so that a misspelt name stays an error.

        Parameters
        ----------
        modes : mapping
            From each name to a size or to coordinate values, as for `row_shape`.

        Returns
        -------
        EinsteinOperator
            Each side has these modes in this order, and then the operator's others.

        Examples
        --------
        >>> along_x = einop.EinsteinOperator(np.eye(5), row_shape={"x": 5}, col_shape={"x": 5})
        >>> along_x.expand_dims({"y": 4, "x": 5}).row_dims
        ('y', 'x')
        """
        if not isinstance(modes, Mapping):
            raise TypeError(
                f"modes must map each name to a size or to coordinate values, not {modes!r}"
            )
        return EinsteinOperator(expansion.expanded_to(self._parts, Modes.parse(modes, "modes")))

    # SciPy's hooks. From 1.18 on they may get batch axes: (..., N) and (..., N, K).

    def _matvec(self, x: Any) -> Array:
        return on_vectors(self._given_parts.backend.forward, x, self.shape[1])

    def _rmatvec(self, x: Any) -> Array:
        return on_vectors(self._given_parts.backend.adjoint, x, self.shape[0])

    def _matmat(self, X: Any) -> Array:
        return on_columns(self._given_parts.backend.forward, X, self.shape[0])

    def _rmatmat(self, X: Any) -> Array:
        return on_columns(self._given_parts.backend.adjoint, X, self.shape[1])

    def _transpose(self) -> "EinsteinOperator":
        return _described(self._parts.T, self._about)

    def _adjoint(self) -> "EinsteinOperator":
        backend, rows, cols = self._parts
        return _described(Parts(conjugated(backend.T), cols, rows), self._about)

    # The lazy algebra. SciPy sends `*` and `@` through `dot`.

    def dot(self, x: Any) -> Any:
        """Multiply by a scalar, an operator, labelled tensors, or flat vectors as in SciPy."""
        if _is_scalar(x):
            return self._scaled(x)
        if _is_operand(x):
            return EinsteinOperator(arithmetic.multiplied(self._parts, as_operator(x)._parts))
        if isinstance(x, Mapping):
            return self.apply(x)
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
        return self._scaled(1 / _number(x))

    def __neg__(self) -> "EinsteinOperator":
        return self._scaled(-1)

    def _scaled(self, scalar: Any) -> "EinsteinOperator":
        return EinsteinOperator(arithmetic.scaled(self._parts, _number(scalar)))

    def __add__(self, x: Any) -> "EinsteinOperator":
        if _is_zero(x):  # where `sum` starts
            return self
        if _is_scalar(x):
            raise TypeError(
                "a number cannot be added to an operator; to shift its diagonal, write "
                "A + c * einop.eye(A)"
            )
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
    """A number, or any library's tensor that has no modes."""
    return isinstance(value, numbers.Number | np.bool_) or getattr(value, "shape", None) == ()


def _number(scalar: Any) -> complex:
    """As a Python number, which never widens the precision."""
    has_item = hasattr(scalar, "item")
    number: complex = (scalar if has_item else np.asarray(scalar)).item() * 1.0
    return number
