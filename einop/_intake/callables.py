"""Functions and linear operators, which hide their entries."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from einop._backends.function import Calling, Function, whole_result
from einop._intake import sparse
from einop._intake.alignment import AlignedResults
from einop._intake.parts import Parts
from einop._intake.tensors import as_record
from einop._labels.modes import Modes
from einop._support.arrays import Array, numpy_dtype


def is_linear_operator(source: Any) -> bool:
    """By its methods, since PyLops' operators are not SciPy's."""
    if isinstance(source, Parts) or (hasattr(source, "matvec") and hasattr(source, "shape")):
        return True
    if hasattr(source, "__getitem__") or hasattr(source, "__array__") or sparse.holds(source):
        return False  # its entries can be read
    return all(hasattr(source, name) for name in ("__matmul__", "shape", "T"))


class _ByMatmul:
    """The two products of an object that has only `@` and `.T`."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.transpose = matrix, matrix.T

    def matvec(self, vectors: Array) -> Any:
        return self.matrix @ vectors

    def rmatvec(self, vectors: Array) -> Array:
        return as_record(self.transpose @ vectors.conj()).loaded().conj()

    matmat, rmatmat = matvec, rmatvec


class _DoubtfullyReal:
    """A product whose real dtype may have been inferred from a buffer like its argument.

    Its first call shows an imaginary part that it would lose, for `Function` to refuse.
    """

    def __init__(self, product: Callable[[Array], Array]) -> None:
        self.product, self.is_real = product, False

    def __call__(self, x: Array) -> Array:
        if self.is_real or not x.any():
            return self.product(x)
        result = whole_result(self.product, x)[0]
        self.is_real = not np.iscomplexobj(result)
        return result


def from_callable(
    function: Callable[[Array], Any],
    adjoint: Callable[[Array], Any] | None,
    row_shape: Any,
    col_shape: Any,
    dtype: DTypeLike | None,
    calling: Calling,
) -> Parts:
    if row_shape is None or col_shape is None:
        raise TypeError(
            "a callable needs like=, an example of what it takes; or else row_shape and col_shape, "
            "the shapes of what it returns and takes"
        )
    rows, cols = Modes.parse(row_shape, "row_shape"), Modes.parse(col_shape, "col_shape")
    function = AlignedResults(function, rows)
    adjoint = None if adjoint is None else AlignedResults(adjoint, cols)
    return Parts(Function(function, adjoint, rows.shape, cols.shape, dtype, calling), rows, cols)


def from_linear_operator(source: Any, dtype: DTypeLike | None, calling: Calling) -> Parts:
    if len(source.shape) != 2:
        raise ValueError(
            f"a {type(source).__name__} of shape {source.shape} is not a single matrix; "
            "if it is a batch of operators, pick one"
        )
    height, width = map(int, source.shape)
    rows = Modes.parse(getattr(source, "dimsd", height), "row_shape")  # PyLops knows its modes
    cols = Modes.parse(getattr(source, "dims", width), "col_shape")
    # SciPy's default matmat hands (N, 1) columns to matvec, which many mishandle silently.
    is_matrix = type(source).__name__ == "MatrixLinearOperator"
    if is_matrix and not calling.batched:
        calling = replace(calling, batched=True, has_dear_calls=False)
    batched = calling.batched
    products = source if hasattr(source, "matvec") else _ByMatmul(source)
    product = products.matmat if batched else products.matvec
    forward: Callable[[Array], Array] = AlignedResults(product, Modes((height,)))
    adjoint = getattr(products, "rmatmat" if batched else "rmatvec", None)
    adjoint = adjoint and AlignedResults(adjoint, Modes((width,)))
    if dtype is None and getattr(source, "dtype", None) is not None:
        dtype = numpy_dtype(source.dtype)
        if dtype == np.int8 and not is_matrix:  # that of the argument from which SciPy infers it
            dtype = None
        elif dtype.kind != "c":
            forward = _DoubtfullyReal(forward)
    return Parts(Function(forward, adjoint, (height,), (width,), dtype, calling), rows, cols)
