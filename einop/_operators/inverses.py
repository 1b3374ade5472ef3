"""Inverses and Cholesky factors as operators."""

from typing import Any

from einop._backends.composites.composite import reordered
from einop._direct.cholesky import cholesky_factor
from einop._direct.inverse import inverse_of
from einop._direct.solver import refusing
from einop._intake.parts import Parts
from einop._operators.operator import EinsteinOperator, as_operator, assemble

_GUARD = refusing("this operator", "wrap an iterative solve of your own in EinsteinOperator")


def inv(A: Any) -> EinsteinOperator:
    """The inverse of a square operator, which is applied by solves and never formed.

    `inv` factorises A at once, in double precision, and uses those factors for the adjoint too. It
    takes LU for a matrix in memory, or Cholesky if the matrix is definite. It inverts a `kron` or a
    product factor by factor, and a `diag` or a Cholesky factor directly. It works on the small
    parts of a `kron` or a `kronsum` plus a multiple of the identity, and of a `diag` plus a product
    of thin matrices.

    The rows and columns may be in any units. If their scales mislead the pivoting, `inv` balances
    them and factorises again.

    Parameters
    ----------
    A : matrix or operator
        The operator to invert. Its column modes become the rows, and its row modes the columns.

    Returns
    -------
    EinsteinOperator

    Raises
    ------
    ValueError
        If `A` is not square, is singular to working precision, or has factors too large for memory;
        or if `A` is a callable, whose entries einop cannot see.

    Examples
    --------
    >>> einop.inv([[2, 1], [0, 4]]) @ np.array([4, 8])
    array([1., 2.])
    """
    backend, rows, cols = _square_parts(A, "inv")
    return assemble(inverse_of(backend, _GUARD), cols, rows)


def cholesky(W: Any) -> EinsteinOperator:
    """A factor F with ``W == F.H @ F``, whose `inv` needs no further factorisation.

    ``‖F x‖`` is the norm that `W` defines, so ``svd(F @ A @ inv(F))`` measures A in that norm. If
    `W` is dense, F is upper triangular. If `W` is sparse, F is sparse too, and is triangular in a
    fill-reducing order. The factor of a `diag` is a `diag`, and that of a `kron` is a `kron`.
    Where structure gives the spectrum, as for a shifted `kron`, F comes from that and is not
    triangular.

    Parameters
    ----------
    W : matrix or operator
        A Hermitian positive definite operator. F has its column modes on both sides.

    Returns
    -------
    EinsteinOperator

    Raises
    ------
    ValueError
        If `W` is not Hermitian positive definite to working precision, or has a factor too large
        for memory; or if `W` is a callable, whose entries einop cannot see.

    Examples
    --------
    >>> einop.cholesky([[4, 2], [2, 10]]).to_dense()
    array([[2., 1.],
           [0., 3.]])
    """
    backend, rows, cols = _square_parts(W, "cholesky")
    if rows.has_names_of(cols):
        backend = reordered(backend, rows=cols.order_in(rows))
    return assemble(cholesky_factor(backend, _GUARD), cols, cols)


def _square_parts(source: Any, function: str) -> Parts:
    parts = as_operator(source)._parts
    if parts.rows.size != parts.cols.size:
        raise ValueError(
            f"{function} needs a square operator, and this is {parts.rows} by {parts.cols}"
        )
    return parts
