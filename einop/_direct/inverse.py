"""The inverse of any backend that has one.

Inverses pass through products, Kronecker products, scalings and transposes. What is left has
an exact spectrum, or is factorised. It is refused if it is singular to working precision however
its rows and columns are scaled: if `κ(R A C) ≥ 1 / (4 ε)` for each R and C that `balancing` tries.
"""

from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted, widened
from einop._backends.composites.ranks import rank_bound
from einop._backends.diagonal import Diagonal
from einop._direct.assembly import assembled, has_entries
from einop._direct.balancing import least_condition, rebalanced, refinement_stalls
from einop._direct.factorized import by_schur_forms, by_spectrum, matrix_inversions
from einop._direct.invertible import Invertible, Solves, inverse_rule
from einop._direct.solver import HARMLESS_CONDITION, Guard, Inversion, Singular, norm_estimate
from einop._support.arrays import Array, double, epsilon

_COPIES_TO_BALANCE = 4


class NoInverse(ValueError):
    """The operator is singular to working precision."""


def inverse_of(backend: Backend, guard: Guard) -> Backend:
    """The inverse of a square backend, in the same dtype."""
    require_full_rank(backend)
    return _inverse(backend, backend.dtype, guard)


def require_full_rank(backend: Backend) -> None:
    if (rank := rank_bound(backend)) < backend.shape[0]:
        raise _singular(
            f"the way it is built gives it a rank of at most {rank:,} of {backend.shape[0]:,}"
        )


def _inverse(backend: Backend, whole: np.dtype, guard: Guard) -> Backend:
    """That of one part, as precise as the dtype of the `whole`."""
    dtype = np.result_type(backend.dtype, np.finfo(whole).dtype)
    if isinstance(backend, Invertible):
        if backend.solves.traits.inexact:
            return backend.given
        return Invertible(backend.given, backend.solves, not backend.is_inverse)
    if isinstance(backend, Diagonal):
        return Diagonal(_reciprocal(backend.weights.astype(dtype)))
    if (rule := inverse_rule(backend)) is None:
        return Invertible(backend, _factorized(backend, dtype, guard), is_inverse=True)
    scale = _reciprocal(np.array(rule.scale, double(np.result_type(rule.scale)))).item()
    # A factor that appears again, as in a power, is factorised once.
    found = {part: _inverse(part, dtype, guard) for part in dict.fromkeys(rule.parts)}
    joined = rule.join([found[part] for part in rule.parts])
    return joined if scale == 1 else ScaledPermuted(joined, scale)


def _reciprocal(values: Array) -> Array:
    with np.errstate(all="ignore"):
        reciprocal = 1 / values
    if not np.isfinite(reciprocal).all():
        raise _singular(f"a weight or a scale is zero, or too small to invert in {values.dtype}")
    return reciprocal


def _singular(cause: str) -> NoInverse:
    return NoInverse(
        f"the operator is singular, so it has no inverse: {cause}. Add a multiple of the "
        'identity, or find its null space with svd(which="smallest")'
    )


def _factorized(backend: Backend, dtype: np.dtype, guard: Guard) -> Backend:
    def factorize(matrix: Any) -> Inversion | None:
        return next(matrix_inversions(matrix, guard, regularize=False), None)

    try:
        if inversion := by_spectrum(backend, False) or by_schur_forms(backend, guard, False):
            return Solves(inversion, dtype)
    except Singular:
        raise _singular(f"it has a value that is zero to the rounding of {dtype}") from None
    matrix = assembled(backend, guard)
    inversion = factorize(matrix)
    is_definite = inversion is not None and inversion.is_definite  # so that it needed no pivots
    condition, harmless = np.inf, 1e-4 / epsilon(dtype) if is_definite else HARMLESS_CONDITION
    if inversion:
        # A matrix that had to be formed is not read again: its largest entry stands for its norm.
        is_at_hand = has_entries(backend) and not backend.traits.streamed
        size = norm_estimate(widened(backend, double(backend.dtype))) if is_at_hand else 0.0
        size = max(1, size / abs(inversion.scale))
        condition = size * norm_estimate(inversion.solver, harmless / size)
    is_suspect = condition > harmless
    if is_suspect and not is_definite:
        guard(_COPIES_TO_BALANCE * matrix.size * double(matrix.dtype).itemsize, 0)
        inversion = rebalanced(matrix, inversion, factorize)
    if inversion is None:
        raise _singular("its factorisation has a zero pivot")
    if is_lost(condition, dtype):
        condition = least_condition(matrix, inversion)
    if is_lost(condition, dtype):
        raise _singular(f"its condition number of {condition:.0e} is too large for {dtype}")
    if is_suspect and refinement_stalls(matrix, inversion):
        raise _singular("some right-hand sides have no solution")
    return Solves(inversion, dtype)


def is_lost(condition: float, dtype: np.dtype) -> bool:
    """Whether rounding the entries could make a matrix of this condition number singular."""
    return not 4 * condition * epsilon(dtype) < 1
