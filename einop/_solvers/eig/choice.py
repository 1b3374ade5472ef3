"""The way to eigenpairs without symmetry: by structure, ARPACK or LAPACK."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from einop._direct.assembly import has_entries
from einop._krylov.iteration import Outcome
from einop._run import costs
from einop._run.entries import visible
from einop._run.monitor import log
from einop._solvers.eig import dense
from einop._solvers.eig.arpack import Arpack
from einop._solvers.eig.pencil import Pencil, Transform
from einop._solvers.eig.request import Found, Request
from einop._solvers.eig.search import Search
from einop._support import memory
from einop._support.arrays import epsilon
from einop._support.declined import Declined
from einop._support.threads import with_all_of_blas

_SAFETY, _SAFETY_AT_AN_END = 0.5, 1e-3  # there the wanted values tend to be far below the norm
_HARMLESS_SPREAD = 1e3  # of the wanted values' distances from the shift
_MOST_MOVES = 3
_FADED, _MUCH = 100, 0.1  # tolerances, and a share of the entries
_FAR = 100  # typical values
_SURE = 1e-3  # of the error that is accepted: past that, a tighter run is worth its cost


class _Sensitive(Exception):
    """ARPACK's values are in doubt, and better units are at hand."""


def solve(pencil: Pencil, request: Request) -> Found:
    """The verified eigenpairs, as accurate as they could be made."""
    found = None
    with suppress(_Sensitive):
        found = _in_given_units(pencil, request)
        is_over = request.accepts(pencil, found) or found.outcome is Outcome.STOPPED
        if is_over or pencil.symmetrized is None:
            return found
    assert pencil.symmetrized
    log.debug("solving again, in units that make the matrix more nearly symmetric")
    (similar, logs), pencil.symmetrized = pencil.symmetrized, None
    other = _in_given_units(similar, replace(request, start=None))
    # Each vector is brought to size in its logarithms, since the units may overflow.
    peaks = (np.log(abs(other.vectors)) + logs).max(axis=1, keepdims=True)
    vectors = other.vectors * np.exp(np.minimum(logs - peaks, 700))
    other = request.verified(pencil, other._replace(vectors=vectors))
    if found is None and not request.accepts(pencil, other):
        found = _in_given_units(pencil, request)
    return found if found and request.accepts(pencil, found) else other


def _in_given_units(pencil: Pencil, request: Request) -> Found:
    if exact := dense.by_structure(pencil, request):
        return request.verified(pencil, exact)
    if request.near is None:
        return _by_transform(pencil, pencil.plain(), request)
    transform = pencil.shifted(request.near)
    for moves in range(_MOST_MOVES * (not pencil.inverse), -1, -1):
        found = _by_transform(pencil, transform, request)
        distances = abs(found.values - transform.shift)
        is_sure = request.accepts(pencil, found) and request.has_digits(pencil, found, _SURE**2)
        if is_sure or not (moves and _is_swamped(transform, found)):
            break
        log.debug("moving the shift, since the closest value swamps the others")
        reach = min(float(distances.max()), pencil.typical_value)
        transform = pencil.shifted(request.near + (2 + moves) * reach / _HARMLESS_SPREAD)
    is_infinite = (4 * found.errors > distances) & (distances > _FAR * pencil.typical_value)
    if pencil.mass and is_infinite.any() and found.outcome is Outcome.CONVERGED:
        raise ValueError(
            f"mass is singular, and only {(~is_infinite).sum()} of these eigenvalues are "
            "finite; lower k"
        )
    return found


def _is_swamped(transform: Transform, found: Found) -> bool:
    if transform.shift is None or found.outcome is Outcome.STOPPED:
        return False
    distances = abs(found.values - transform.shift)
    return bool(distances.max() > _HARMLESS_SPREAD * distances.min())


def _by_transform(pencil: Pencil, transform: Transform, request: Request) -> Found:
    operator, k = transform.operator, request.k
    is_small = costs.is_tiny(operator.shape) or 3 * k + 5 >= operator.shape[0]
    if not is_small:
        try:
            found = _by_arpack(pencil, transform, request)
        except Declined as reason:
            if not costs.is_last_resort(operator):
                raise ValueError(f"{reason}. Ask for fewer values, or give near=") from None
        else:
            is_final = found.outcome is Outcome.STOPPED or not costs.is_last_resort(operator)
            is_final |= _is_swamped(transform, found) or bool(pencil.inverse)
            if is_final or request.accepts(pencil, found):
                return found
    memory.require(
        2 * costs.dense_bytes(operator), f"a dense solve for {k:,} eigenpairs", "lower k"
    )
    return request.verified(pencil, with_all_of_blas(dense.by_matrix, transform))


def _by_arpack(pencil: Pencil, transform: Transform, request: Request) -> Found:
    """Values that may be sensitive are found again, until two runs from different starts agree."""
    arpack = Arpack(transform, request.sign, pencil.operator.monitor)
    search, is_default = Search(arpack, request, pencil.rng), request.tolerance.tol is None
    safety = _SAFETY_AT_AN_END if request.sign and is_default else _SAFETY
    tol = max(safety * request.tolerance.nominal, epsilon(float))
    found = request.verified(pencil, search.solve(tol, request.start))
    search.is_suspect |= arpack.scales is not None  # products alone may not find the right units
    may_be_sensitive = search.is_suspect or _has_faded(pencil, found, tol)
    if may_be_sensitive and found.outcome is not Outcome.STOPPED and pencil.symmetrized:
        raise _Sensitive
    has_digits = request.has_digits(pencil, found, _SURE if is_default else 1)
    is_sure = has_digits and request.has_small_residuals(pencil, found)
    if not search.is_suspect and (is_sure or tol < 10 * arpack.operator.rounding):
        return found
    for _ in range(2):
        if found.outcome is not Outcome.CONVERGED:
            break
        log.debug("solving again, to rounding error")
        before, found = found.values, request.verified(pencil, search.solve(epsilon(float)))
        if not search.is_suspect:
            break
        moves = abs(found.values[:, None] - np.r_[before, before.conj()]).min(axis=1)
        found = found._replace(errors=np.maximum(found.errors, moves))
        if request.has_digits(pencil, found):
            break
    return found


def _has_faded(pencil: Pencil, found: Found, tol: float) -> bool:
    """Whether a vector sinks to the tolerance over much of a matrix, as it does upstream of a flow.

    The residual says nothing of that stretch, on which the left vector may lie.
    """
    if not has_entries(visible(pencil.operator)):
        return False
    sizes = abs(found.vectors)
    is_faded = sizes < _FADED * tol * sizes.max(axis=1, keepdims=True)
    return bool(is_faded.mean(axis=1).max() > _MUCH)
