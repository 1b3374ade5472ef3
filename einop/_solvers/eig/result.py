"""The labelled result of `eig`."""

from dataclasses import dataclass

from einop._solvers.eigh.result import Eigenresult
from einop._support.public import public


@public
@dataclass(frozen=True, eq=False, repr=False)
class EigResult(Eigenresult):
    """Eigenpairs from `eig`. It unpacks as ``values, vectors``, and is labelled as `EighResult` is.

    Attributes
    ----------
    values : ndarray or DataArray
        The eigenvalues, which are complex.
    vectors : ndarray, DataArray, Dataset or dict
        The eigentensors, of shape ``(*col_shape, k)``. Each has length one, and its largest entry
        is real and positive. They need not be orthogonal.
    residuals : ndarray or DataArray
        ``‖A v - λ mass v‖`` for each eigenpair, from real products.
    converged : bool
        Whether the search finished, with every residual within the tolerance, and with no value
        seen to be so sensitive that it lacks four digits.
    products, passes, history, counts
        As in `EighResult`.
    method : str
        The route that ran: ``"exact"``, ``"kronecker"``, ``"arnoldi"`` or ``"inverse"``; or for a
        Hermitian operator, one of `eigh`'s.
    """
