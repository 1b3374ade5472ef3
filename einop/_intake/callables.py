"""Functions and linear operators, which hide their entries."""

from collections.abc import Callable
from typing import Any

from numpy.typing import DTypeLike

from einop._backends.function import Function
from einop._intake.alignment import AlignedResults
from einop._intake.parts import Parts
from einop._labels.modes import Modes
from einop._support.arrays import Array


def is_linear_operator(source: Any) -> bool:
    """By its methods, since PyLops' operators are not SciPy's."""
    return isinstance(source, Parts) or (hasattr(source, "matvec") and hasattr(source, "shape"))


def from_callable(
    function: Callable[[Array], Any],
    adjoint: Callable[[Array], Any] | None,
    row_shape: Any,
    col_shape: Any,
    dtype: DTypeLike | None,
    batched: bool,
) -> Parts:
    if row_shape is None or col_shape is None:
        raise TypeError(
            "a callable needs row_shape and col_shape, the shapes of what it returns and takes: "
            "EinsteinOperator(f, adjoint=g, row_shape=..., col_shape=...)"
        )
    if adjoint is not None and not callable(adjoint):
        raise TypeError(f"adjoint must be a callable, not {type(adjoint).__name__}")
    rows, cols = Modes.parse(row_shape, "row_shape"), Modes.parse(col_shape, "col_shape")
    function = AlignedResults(function, rows)
    adjoint = None if adjoint is None else AlignedResults(adjoint, cols)
    return Parts(Function(function, adjoint, rows.shape, cols.shape, dtype, batched), rows, cols)


def from_linear_operator(source: Any, dtype: DTypeLike | None, batched: bool) -> Parts:
    if len(source.shape) != 2:
        raise ValueError(f"a batch of operators, shape {source.shape}, is not one; pick one")
    height, width = map(int, source.shape)
    rows = Modes.parse(getattr(source, "dimsd", height), "row_shape")  # PyLops knows its modes
    cols = Modes.parse(getattr(source, "dims", width), "col_shape")
    # SciPy's default matmat hands (N, 1) columns to matvec, which many mishandle silently.
    batched = batched or type(source).__name__ == "MatrixLinearOperator"
    forward = source.matmat if batched else source.matvec
    adjoint = getattr(source, "rmatmat" if batched else "rmatvec", None)
    dtype = getattr(source, "dtype", None) if dtype is None else dtype
    return Parts(Function(forward, adjoint, (height,), (width,), dtype, batched), rows, cols)
