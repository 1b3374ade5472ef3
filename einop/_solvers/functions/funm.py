"""`funm`: a function of a Hermitian operator, as an operator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import reordered, widened
from einop._backends.diagonal import Diagonal
from einop._direct.spectra import exact_spectrum
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import EinsteinOperator, as_operator, assemble
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.monitor import Monitor
from einop._run.options import checked_fraction
from einop._run.solving import solving
from einop._run.square import linear_square
from einop._run.units import signature_spread
from einop._solvers.functions.function import SpectralFunction
from einop._solvers.functions.hermitian import HermitianFunction, diagonalized
from einop._solvers.functions.penalties import pinned
from einop._support.arrays import Array

_PENALTY = 1e4  # the spread of the rows from which it pays to look for one


def funm(
    A: Any,
    f: Callable[[Array], Any],
    *,
    rows: Any = None,
    cols: Any = None,
    tol: float | None = None,
) -> EinsteinOperator:
    """A function of a Hermitian operator, which is applied by Lanczos runs and never formed.

    It is exact where structure gives the spectrum, as for a `kron` or a `kronsum` with a shift.
    Once the runs have cost as much as a dense decomposition of A would, that takes over.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        A Hermitian operator, whose row modes match its column modes. A callable needs no adjoint.
    f : callable
        A function of each entry of an array of eigenvalues, which may be complex. It gets exactly
        zero for an eigenvalue that is zero to rounding, so ``np.sqrt`` suits a singular covariance.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    tol : float, optional
        A product errs by at most about ``tol * ‖f(A) b‖``, or by what rounding in A does to it.
        The default is 5e-12, or 5e-7 in single precision.

    Returns
    -------
    EinsteinOperator
        On the modes of A. A product with it raises ValueError if it cannot meet `tol`.

    Raises
    ------
    ValueError
        If `A` is not Hermitian; or, here or in a product, if `f` is not finite on its spectrum.

    Notes
    -----
    The result keeps what it learns of A, which must not change afterwards.

    `f` is also called outside the spectrum, where it may give NaN. A peak or a window that is
    narrower than 1/40,000 of the spectrum's width, and than 1/300 of its distance from zero, may be
    missed.

    Examples
    --------
    >>> einop.funm(np.array([[5.0, 4.0], [4.0, 5.0]]), np.sqrt) @ np.array([1.0, 1.0])
    array([3., 3.])
    """
    function, monitor = SpectralFunction.given(f), Monitor()
    backend, modes = linear_square(as_operator(A, rows, cols)._parts, "funm", monitor)
    tol = None if tol is None else checked_fraction(tol, "tol")
    operator = HermitianOperator(backend, monitor)
    with solving(operator, Tolerance(None, operator.dtype, modes.size)), np.errstate(all="ignore"):
        operator.require_no_constant()
        return assemble(function_of(operator, function, tol), modes, modes)


def function_of(
    operator: HermitianOperator, function: SpectralFunction, tol: float | None
) -> Backend:
    backend = operator.backend
    probes, images = operator.signature
    function = function.typed_at(np.vecdot(probes, images).real.astype(float))
    dtype = np.result_type(operator.dtype, np.complex64 if function.is_complex else np.float32)
    if spectrum := exact_spectrum(backend, is_needed=True, is_normal=True):
        return diagonalized(spectrum, function, operator.dtype, dtype)
    lazy = HermitianFunction(backend, function, tol, dtype, operator)
    if costs.is_tiny(operator.shape) or signature_spread(operator) < _PENALTY:
        return lazy
    # Unknowns that a penalty pins are eigenvectors, to within their couplings over the penalty.
    parts = pinned(operator, np.random.default_rng(0))
    bearable = max(lazy.accuracy, operator.rounding**0.5)
    if not parts or (parts.errors > bearable * abs(parts.values)).any():
        return lazy
    heavy = Diagonal(function.of_kind(function.checked(parts.values), dtype).astype(dtype))
    blocks = {(0, 0): function_of(parts.rest, function, tol), (1, 1): heavy}
    sizes = parts.rest.shape[0], len(parts.values)
    order = np.argsort(np.argsort(parts.is_pinned, kind="stable"))
    return widened(reordered(BlockMatrix(blocks, sizes, sizes), order, order), dtype)
