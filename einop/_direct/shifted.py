"""Factorisations of `A - shift M`, for Hermitian matrices whose entries are at hand."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._direct import fill
from einop._direct.assembly import assembled
from einop._direct.balancing import in_units
from einop._direct.banded import banded_inversion
from einop._direct.factorized import matrix_inversions
from einop._direct.solver import SHIFT, Guard, Inversion
from einop._support.arrays import double


def hermitian_entries(backend: Backend, guard: Guard) -> Any:
    """An ndarray or a CSC matrix in double precision, rid of the asymmetry that rounding left."""
    matrix = assembled(backend, guard)
    if not scipy.sparse.issparse(matrix):
        guard(3 * matrix.size * double(backend.dtype).itemsize, 0)
    half = matrix.astype(double(backend.dtype), copy=False) / 2
    whole = half + half.conj().T
    return scipy.sparse.csc_matrix(whole) if scipy.sparse.issparse(whole) else whole


def shifted_inversion(
    matrix: Any, mass: Any, shift: float, guard: Guard, allowed: float = SHIFT
) -> Inversion | None:
    """That of `matrix - shift * mass`, moved by a rounding error if it is singular.

    A `mass` of None is the identity. The solves may have the `allowed` backward error.
    """
    sizes = matrix
    if shift:
        mass = scipy.sparse.identity(matrix.shape[0], format="csc") if mass is None else mass
        matrix, sizes = matrix - shift * mass, abs(matrix) + abs(shift) * abs(mass)
    if not scipy.sparse.issparse(matrix):
        matrix, sizes = np.asarray(matrix), np.asarray(sizes)

    def factorize(scaled: Any) -> Iterator[Inversion]:
        if scipy.sparse.issparse(scaled) and (banded := banded_inversion(scaled.tocsc())):
            yield banded
        yield from matrix_inversions(scaled, guard, regularize=True, allowed=allowed)

    inversion = next(in_units(matrix, factorize, sizes), None)
    return None if inversion is None or inversion.augmented else inversion


def factor_size(matrix: Any) -> tuple[float, float]:
    """Quick bounds on the entries of a triangular factor, and on the multiply-adds to find it."""
    if not scipy.sparse.issparse(matrix):
        return matrix.size / 2, len(matrix) ** 3 / 6
    reach = fill.envelope(matrix)
    return float(reach.sum()), float(np.square(reach).sum()) / 2
