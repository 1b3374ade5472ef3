"""Cholesky factors as operators."""

from typing import Any

from einop._backends.composites.composite import reordered
from einop._direct.cholesky import cholesky_factor
from einop._direct.solver import refusing
from einop._operators.operator import EinsteinOperator, as_operator, assemble

_GUARD = refusing("this operator", "work with the operator itself, as solve does")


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
    backend, rows, cols = as_operator(W)._parts
    if rows.size != cols.size:
        raise ValueError(f"cholesky needs a square operator, and this is {rows} by {cols}")
    if rows.has_names_of(cols):
        backend = reordered(backend, rows=cols.order_in(rows))
    return assemble(cholesky_factor(backend, _GUARD), cols, cols)
