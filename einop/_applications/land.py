"""Fields with land: rows and columns that are missing throughout, and are left out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from einop._applications import features
from einop._backends.base import Backend
from einop._backends.submatrix import submatrix
from einop._intake.parts import Parts
from einop._labels.modes import Modes
from einop._operators.operator import as_operator
from einop._solve.result import SVDResult, component_mode
from einop._solve.svd import svd
from einop._support.arrays import Array, Tensor, is_dataarray

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Sea:
    """The rows and the columns of a matrix that have values."""

    rows: Array
    cols: Array

    def of(self, backend: Backend) -> Parts:
        """The submatrix on them."""
        inside = submatrix(backend, self.rows, self.cols)
        return Parts(inside, Modes(inside.shape[:1]), Modes(inside.shape[1:]))

    def restored(self, result: SVDResult, rows: Modes, cols: Modes) -> SVDResult:
        """The triplets of the submatrix on all the modes, with NaN in the cells left out."""
        k = len(result.s)
        component = component_mode(k, rows, cols) if rows.dims or cols.dims else Modes((k,))

        def on(sides: list[Modes], values: Any, name: str) -> Tensor:
            modes = Modes.joined([*sides, component])
            tensor = modes.label(values.reshape(modes.shape))
            return tensor.rename(name) if is_dataarray(tensor) else tensor

        return replace(
            result,
            U=on([rows], spread(result.U, self.rows), "U"),
            s=on([], result.s, "s"),
            V=on([cols], spread(result.V, self.cols), "V"),
            residuals=on([], result.residuals, "residuals"),
        )


def spread(matrix: Any, kept: Array) -> Any:
    """The rows of `matrix` where `kept` is true, and NaN elsewhere. A Dask array stays lazy."""
    if kept.all():
        return matrix
    padded = np.concatenate([matrix, np.full((1, matrix.shape[1]), np.nan, matrix.dtype)])
    return padded[np.where(kept, np.cumsum(kept) - 1, len(matrix))]


def svd_with_land(
    source: Any, k: int | None = None, *, rows: Any = None, cols: Any = None, **svd_options: Any
) -> SVDResult:
    """`svd`, where rows and columns that are missing throughout come back as NaN in U and V."""
    parts = as_operator(source, rows, cols)._parts
    return _solved(parts, lambda inside: svd(inside, k, **svd_options))


def _solved(parts: Parts, solve: Callable[[Parts], SVDResult]) -> SVDResult:
    try:
        return solve(parts)
    except ValueError as error:
        if not re.search("NaN|masked", str(error)) or (sea := _find_sea(parts)) is None:
            raise
    return sea.restored(solve(sea.of(parts.backend)), parts.rows, parts.cols)


def _find_sea(parts: Parts) -> Sea | None:
    height, width = parts.backend.shape
    in_cols = features.moments(parts.backend).missing
    in_rows = features.moments(parts.backend.T).missing
    sea = Sea(in_rows < width, in_cols < height)
    if not in_cols.any() or (in_cols[sea.cols] > (~sea.rows).sum()).any():
        return None
    return sea
