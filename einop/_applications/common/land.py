"""Fields with land: rows and columns that are missing throughout, and are left out."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from einop._applications.common import features
from einop._backends.base import Backend
from einop._backends.submatrix import submatrix
from einop._intake.callables import is_linear_operator
from einop._intake.parts import Parts
from einop._intake.tensors import about, as_record, split
from einop._labels import roles
from einop._labels.modes import Modes
from einop._operators.operator import as_operator
from einop._run.counting import NotFinite
from einop._solvers.svd.entry import svd
from einop._solvers.svd.result import SVDResult, described, on_modes
from einop._support.arrays import Array
from einop._support.wording import advice

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Sea:
    """The rows and the columns of a matrix that have values."""

    rows: Array
    cols: Array

    @property
    def has_land(self) -> bool:
        return not (self.rows.all() and self.cols.all())

    def of(self, backend: Backend) -> Parts:
        """The submatrix on them."""
        inside = submatrix(backend, self.rows, self.cols)
        return Parts(inside, Modes(inside.shape[:1]), Modes(inside.shape[1:]))

    def restored(self, result: SVDResult, rows: Modes, cols: Modes) -> SVDResult:
        """The triplets of the submatrix on all the modes, with NaN in the cells left out."""
        left, right = spread(result.U, self.rows), spread(result.V, self.cols)
        return replace(result, **on_modes(left, result.s, right, result.residuals, rows, cols))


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
    if is_linear_operator(source):
        parts = as_operator(source, rows, cols)._parts
    else:
        parts = split(as_record(source).with_nan(), rows, cols)
    result, sea = without_land(parts, lambda inside: svd(inside, k, **svd_options))
    result = result if sea is None else sea.restored(result, parts.rows, parts.cols)
    return described(result, about(source))


def without_land(parts: Parts, work: Callable[[Parts], Answer]) -> tuple[Answer, Sea | None]:
    """`work` on the matrix, or if it has land, on the rest.

    The solver's first read finds any NaN, so complete data costs no read for the search.
    """
    try:
        return work(parts), None
    except ValueError as error:
        if not is_about_gaps(error):
            raise
        if (sea := find_sea(parts)) is None:
            _refuse_infinity(parts, Sea(*(np.ones(size, bool) for size in parts.backend.shape)))
            raise
    try:
        return work(sea.of(parts.backend)), sea
    except NotFinite:
        _refuse_infinity(parts, sea)
        raise


def is_about_gaps(refusal: ValueError) -> bool:
    """Whether the data was refused for cells that may be missing."""
    return bool(re.search("NaN|masked", str(refusal)))


def _refuse_infinity(parts: Parts, sea: Sea) -> None:
    """Say where an infinite entry is. If there is none, a product has overflowed."""
    inside = sea.of(parts.backend).backend if sea.has_land else parts.backend
    try:
        is_suspect = ~np.isfinite(features.moments(inside).mean)
    except TypeError:  # it hides its entries
        return
    column = int(is_suspect.argmax())
    if is_suspect.any() and (is_bad := ~np.isfinite(_column(inside, column))).any():
        row, column = np.flatnonzero(sea.rows)[is_bad.argmax()], np.flatnonzero(sea.cols)[column]
        raise NotFinite(
            f"the data is not finite: it has an infinite entry at {parts.rows.position(row)} along "
            f"the rows and {parts.cols.position(column, 'column')} along the columns; "
            "replace such entries"
        ) from None


def find_sea(parts: Parts, can_split: bool = True) -> Sea | None:
    """None if no cell is known to be missing. Missing cells that are not land are refused."""
    backend, rows, cols = parts
    try:
        found = features.moments(backend)
    except TypeError:  # it hides its entries
        return None
    if not found.missing.any():
        return None
    sea = Sea(np.ones(rows.size, bool), found.missing < rows.size)
    sea.rows[found.empty_samples] = False
    if not sea.cols.any():
        raise ValueError("the data is NaN or masked everywhere") from None
    gaps = np.where(sea.cols, found.missing - len(found.empty_samples), 0)
    if gaps.any():
        column = int((gaps > 0).argmax())
        where = f"{cols.position(column, 'column')} along the columns"
        if (lacking := missing_in_column(backend, column)) is not None:
            where = (
                f"{rows.position(int((lacking & sea.rows).argmax()))} along the rows and {where}"
            )
        other = _other_split(rows, cols) if can_split else ":"
        raise ValueError(
            f"the data has scattered NaN or masked cells ({gaps.sum():,}), first at {where}. Only "
            f"whole rows and whole columns are left out{other} {fill_advice()}"
        ) from None
    return sea


def fill_advice() -> str:
    return advice(
        "fill the gaps (fillna, interpolate_na)",
        "fill the empty cells, or keep to a complete part with --sel",
    )


def _other_split(rows: Modes, cols: Modes) -> str:
    """The advice to split otherwise, where that could turn the gaps into land."""
    long_counts = [sum(size > 1 for size in side.shape) for side in (rows, cols)]
    has_time = [
        bool(roles.time_dims(side.label(np.broadcast_to(False, side.shape))))
        for side in (rows, cols)
    ]
    if sum(long_counts) <= 2 or (1, True) in zip(long_counts, has_time, strict=True):
        return ":"
    return ", as land is when time alone is on one side" * any(has_time) + ": change the split, or"


def missing_in_column(backend: Backend, column: int) -> Array | None:
    """Whether each row is NaN there; None if that would take another read of a file."""
    return None if backend.traits.streamed else np.isnan(_column(backend, column))


def _column(backend: Backend, column: int) -> Array:
    """Its entries, untouched by NaN or infinity in the other columns."""
    unit = np.eye(1, backend.shape[1], column, backend.dtype)
    with np.errstate(all="ignore"):
        alone = features.centred(backend, np.zeros(backend.shape[1]), unit[0].real)
        return np.asarray(alone.forward(unit)[0])
