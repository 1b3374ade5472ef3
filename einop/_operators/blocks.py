"""A stream of slabs as an operator."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

from numpy.typing import DTypeLike

from einop._intake.streams import from_slabs
from einop._operators.operator import EinsteinOperator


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
        A function that starts a pass over the data: ``read()`` returns a fresh iterable of slabs,
        which may differ in thickness. A generator would run only once, so it is refused. `read`
        runs on a background thread, one slab ahead of the arithmetic. Sparse slabs stay sparse, and
        DataArrays are aligned by their labels. Every pass must give the same entries in the same
        order. If they change by more than its tolerance, a solver raises ValueError within a few
        passes.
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
    return EinsteinOperator(from_slabs(read, row_shape, col_shape, dtype, along))
