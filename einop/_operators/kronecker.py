"""Kronecker products and sums."""

from collections.abc import Sequence
from typing import Any

from einop._backends.base import Backend
from einop._backends.composites.composite import reordered
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.dense import Dense
from einop._backends.sparse import Sparse
from einop._intake.parts import Parts
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator, as_operator, assemble

_DENSE_FACTOR_ENTRIES = 128 * 128
_MOST_MODES = 63


def kron(*factors: Any) -> EinsteinOperator:
    """The Kronecker product, which flattens to ``numpy.kron``.

    The row modes are those of each factor in turn, and so are the column modes. A side may have up
    to 63 modes. The solvers work on the factors, even if you add a multiple of the identity.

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

    A side may have up to 63 modes. The solvers work on the factors, even if you add a multiple of
    the identity.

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
        if rows.has_names_of(cols):
            parts[position] = Parts(reordered(backend, cols=rows.order_in(cols)), rows, rows)
    return _of_factors(KroneckerSum([part.backend for part in parts]), parts)


def _factor_parts(factors: Sequence[Any], function: str) -> list[Parts]:
    if not factors:
        raise TypeError(f"{function} needs at least one factor")
    parts = [as_operator(factor)._parts for factor in factors]
    for side in ([part.rows for part in parts], [part.cols for part in parts]):
        if (count := sum(len(modes.shape) for modes in side)) > _MOST_MODES:
            raise ValueError(
                f"{function} would have {count} modes on one side, past the limit of "
                f"{_MOST_MODES}, as NumPy has for an array; merge some with row_shape and col_shape"
            )
    for position, (backend, rows, cols) in enumerate(parts):
        # A factor meets very many vectors at once, where BLAS beats a small sparse matrix.
        if isinstance(backend, Sparse) and rows.size * cols.size <= _DENSE_FACTOR_ENTRIES:
            parts[position] = Parts(Dense(backend.to_matrix()), rows, cols)
    return parts


def _of_factors(backend: Backend, parts: Sequence[Parts]) -> EinsteinOperator:
    rows = Modes.joined([part.rows for part in parts])
    return assemble(backend, rows, Modes.joined([part.cols for part in parts]))
