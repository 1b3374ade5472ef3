"""A stand-in for `scipy.sparse.linalg.svds`."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence

from einop._intake.alignment import flatten
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import EinsteinOperator, as_operator
from einop._run.monitor import Monitor
from einop._run.options import checked_count, generator
from einop._run.shortcomings import ConvergenceWarning
from einop._solvers.svd.entry import solved, start_of
from einop._solvers.svd.request import Request
from einop._solvers.svd.result import SVDResult
from einop._support.arrays import Array
from einop._support.public import public

_SOLVERS = "arpack", "propack", "lobpcg"


@public
class NoConvergence(ArpackNoConvergence):
    """`svds` ran out of iterations.

    Attributes
    ----------
    result : SVDResult
        The k triplets that the solver had when it stopped, with their residuals.
    eigenvalues, eigenvectors : ndarray
        As in SciPy: the squares of the values that did converge, and their vectors on the
        shorter side.
    """

    def __init__(
        self, message: str, eigenvalues: Array, eigenvectors: Array, result: SVDResult
    ) -> None:
        super().__init__(message, eigenvalues, eigenvectors)
        self.args = (message,)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self.args, self.eigenvalues, self.eigenvectors, self.result)


def svds(
    A: Any,
    k: int = 6,
    ncv: int | None = None,
    tol: float = 0,
    which: str = "LM",
    v0: Any = None,
    maxiter: int | None = None,
    return_singular_vectors: bool | str = True,
    solver: str = "arpack",
    rng: Any = None,
    options: dict[str, Any] | None = None,
    *,
    random_state: Any = None,
) -> Any:
    """The signature and the returns of SciPy's ``svds``, computed by `svd`.

    Parameters
    ----------
    A : ndarray, sparse matrix or LinearOperator
        The matrix.
    k : int, default 6
        The number of triplets, up to and including ``min(A.shape)``.
    ncv : int, optional
        The basis size, which must exceed `k`.
    tol : float, default 0
        The tolerance for the values; as in SciPy, its square bounds the relative residual.
        Zero is working precision.
    which : {"LM", "SM"}, default "LM"
        The largest or the smallest values.
    v0 : ndarray, or a dict for fields, optional
        A start on the shorter side, or on the left side with ``solver="propack"``.
    maxiter : int, optional
        The most times that the basis is filled.
    return_singular_vectors : {True, False, "u", "vh"}, default True
        False returns `s` alone; ``"u"`` and ``"vh"`` return None for the other side.
    solver : {"arpack", "propack", "lobpcg"}, default "arpack"
        All three run einop's own solver.
    rng, random_state : int, Generator or RandomState, optional
        The seed, under either name. Without one, the answer is the same on every call.
    options : dict, optional
        Must be empty, as in SciPy.

    Returns
    -------
    u : ndarray of shape (M, k)
    s : ndarray of shape (k,)
        In ascending order.
    vh : ndarray of shape (k, N)

    Raises
    ------
    NoConvergence
        An ``ArpackNoConvergence`` that carries the partial result.

    Examples
    --------
    >>> einop.svds(np.diag([3.0, 1.0, 2.0]), k=2, return_singular_vectors=False)
    array([2., 3.])
    """
    if which not in ("LM", "SM"):
        raise ValueError(f"`which` must be 'LM' or 'SM', not {which!r}")
    if str(solver).lower() not in _SOLVERS:
        raise ValueError(f"`solver` must be one of {_SOLVERS}, not {solver!r}")
    if return_singular_vectors not in (True, False, "u", "vh"):
        raise ValueError("`return_singular_vectors` must be True, False, 'u' or 'vh'")
    if options:
        raise ValueError(f"`options` takes no entries, but has {list(options)}")
    if rng is not None and random_state is not None:
        raise TypeError("give `rng` or `random_state`, not both")
    if not 0 <= float(tol) < np.inf:
        raise ValueError(f"`tol` must be a non-negative number, not {tol!r}")

    given = as_operator(A)
    matrix = EinsteinOperator(given, row_shape=given.shape[0], col_shape=given.shape[1])
    k = checked_count(_count(k, "k"), matrix.shape)
    if not return_singular_vectors and v0 is None:
        matrix = _without_empty_lines(matrix, k)
    if ncv is not None and _count(ncv, "ncv") <= k < min(matrix.shape):
        raise ValueError(f"`ncv` must be greater than k={k}, not {ncv}")
    floor = Tolerance(0, matrix.dtype, max(matrix.shape)).working_precision
    relative = max(min(float(tol), 0.1) ** 2, floor)
    seed = random_state if rng is None else rng
    start = None if v0 is None else _right_start(given, v0, str(solver).lower())
    request = Request(
        k,
        "largest" if which == "LM" else "smallest",
        Tolerance(relative if relative > floor else 0.0, matrix.dtype, max(matrix.shape)),
        generator(0 if seed is None else seed),
        basis_size=None if ncv is None else int(ncv),
        max_restarts=None if maxiter is None else _count(maxiter, "maxiter") - 1,
        start=start_of(start, matrix),
    )
    result, warning = solved(matrix, request, Monitor(None, False), k)
    if isinstance(warning, ConvergenceWarning):
        raise _no_convergence(result, relative, warning)
    if warning:
        warnings.warn(warning, stacklevel=2)

    ascending = slice(None, None, -1 if which == "LM" else 1)
    u, s, vh = (
        result.U[:, ascending].copy(),
        result.s[ascending].copy(),
        result.Vh[ascending].copy(),
    )
    if not return_singular_vectors:
        return s
    wanted = return_singular_vectors
    return None if wanted == "vh" else u, s, None if wanted == "u" else vh


def _without_empty_lines(matrix: EinsteinOperator, k: int) -> EinsteinOperator:
    """A matrix with the same k values at both ends, whose vectors need no room for empty lines."""
    backend = matrix._parts.backend
    if not backend.traits.without_empty_lines:
        return matrix
    inner, _, _ = backend.without_empty_lines()
    # Keep k of the zeros that the empty lines bring, or all there are.
    side = min(min(inner.shape) + k, *backend.shape)
    entries = inner.entries().tocoo()
    entries.resize([max(length, side) for length in entries.shape])
    return EinsteinOperator(entries)


def _count(value: Any, name: str) -> int:
    """SciPy takes any whole number here, 6.0 too, and raises ValueError for the rest."""
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < 1:
        raise ValueError(f"`{name}` must be a positive integer, not {value!r}")
    return int(float(value))


def _right_start(matrix: EinsteinOperator, v0: Any, solver: str) -> Array | None:
    rows, cols = matrix.shape
    is_left = solver == "propack" or rows < cols
    start = np.asarray(v0)
    if isinstance(v0, Mapping):
        start = flatten(v0, matrix._parts.rows if is_left else matrix._parts.cols, "`v0`")[
            0
        ].ravel()
    length = rows if is_left else cols
    if start.shape != (length,):
        raise ValueError(f"`v0` must have shape ({length},), not {start.shape}")
    right = matrix.rmatvec(start) if is_left else start
    return right if right.any() or not start.any() else None


def _no_convergence(result: SVDResult, tol: float, cause: ConvergenceWarning) -> NoConvergence:
    done = result.residuals <= tol * result.s.max()
    shorter = result.U if len(result.U) < len(result.V) else result.V
    advice = "raise `maxiter`, `ncv` or `tol`"
    if cause._is_too_slow:
        advice = (
            "the iteration was so slow that it could not finish; "
            f"{advice}, or give einop.svd a solve as inverse="
        )
    if (digits := cause._digits) is not None:
        enough = 10 ** (-max(digits - 1, 2) / 2)  # since `tol` gets squared
        advice = (
            f"the operator's products are only good to about {digits} digits, "
            f"so pass tol={enough:.0e} or more"
        )
    message = f"svds did not converge ({done.sum()} of {len(done)} triplets did); {advice}"
    return NoConvergence(message, result.s[done] ** 2, shorter[:, done], result)
