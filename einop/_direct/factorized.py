"""Which factorisation inverts a backend: by its structure where it has one, else by its entries."""

import functools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import Product, ScaledPermuted, widened
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import matrix_of
from einop._backends.diagonal import Diagonal
from einop._direct.assembly import assembled, has_entries
from einop._direct.balancing import in_units
from einop._direct.dense_solvers import dense_inversion, perturbed_inversion
from einop._direct.diagonals import split_off_diagonal
from einop._direct.invertible import inverse_rule
from einop._direct.low_rank import as_low_rank
from einop._direct.solver import (
    SHIFT,
    Guard,
    Inversion,
    Singular,
    binary_scale,
    diagonal_sign,
    norm_estimate,
)
from einop._direct.sparse_solvers import sparse_inversions
from einop._direct.spectra import Diagonalized, has_spectrum, spectrum_in_units
from einop._direct.sylvester import schur_inversion
from einop._support.arrays import Array, double, epsilon
from einop._support.declined import Declined

_SCHUR_ARRAYS = 8
_QUICK_LU_SIDE = 2048  # up to it the entries serve, which may be in any units on either side


def inversions(backend: Backend, guard: Guard, regularize: bool) -> Iterator[Inversion]:
    """Factorisations of a square or tall backend, the cheapest first, each made when asked for.

    With `regularize` a singular matrix is moved by a rounding error, as a factorisation would
    move it anyway, so that its null vectors lead the inverse. Without it, a zero pivot gives none.
    """
    with suppress(Singular):
        if structured := _by_structure(backend, guard, regularize):
            yield structured
        del structured
        factorize = functools.partial(matrix_inversions, guard=guard, regularize=regularize)
        yield from in_units(assembled(backend, guard), factorize)


def matrix_inversions(
    matrix: Any, guard: Guard, regularize: bool, allowed: float = SHIFT
) -> Iterator[Inversion]:
    """The same for an ndarray or a sparse matrix, whose solves may have this backward error."""
    with suppress(Singular):
        if scipy.sparse.issparse(matrix):
            yield from sparse_inversions(matrix, regularize, guard, allowed)
        else:
            rows, cols = matrix.shape
            guard(rows * cols * double(matrix.dtype).itemsize, rows * cols**2 / 3)
            yield dense_inversion(matrix, regularize)
            if regularize:
                yield perturbed_inversion(matrix)


def is_factorizable(backend: Backend) -> bool:
    """Whether `inversions` has all that it needs in memory, as entries, inverses or a spectrum."""
    if has_entries(backend) or backend.traits.inverted or isinstance(backend, Diagonalized):
        return True
    rule = inverse_rule(backend)
    return rule is not None and all(map(is_factorizable, set(rule.parts)))


def has_structure(backend: Backend) -> bool:
    """Whether there is a better way to its inverse than to factorise all of its entries."""
    if backend.shape[0] != backend.shape[1]:
        return False
    if rule := inverse_rule(backend):
        parts = {part for part in rule.parts if not isinstance(part, Diagonal)}
        return isinstance(backend, Kronecker) or any(map(has_structure, parts))
    is_updated = as_low_rank(backend) is not None
    return backend.traits.inverted or is_updated or has_spectrum(backend, is_needed=True)


def by_spectrum(backend: Backend, regularize: bool) -> Inversion | None:
    """From an exact spectrum, if structure gives one in some units."""
    try:
        rows, spectrum, cols = spectrum_in_units(backend)
    except Declined:
        return None
    values, is_zero = spectrum.values, spectrum.is_zero
    if is_zero.any() and not regularize:
        raise Singular
    size, phases = binary_scale(values), rows / cols
    sign = diagonal_sign(np.where(is_zero, 0, values)) * (not np.imag(values).any())
    # A zero is moved by a rounding error, and stays below every other value.
    least = min(SHIFT * size, abs(values[~is_zero]).min(initial=np.inf) / 2)
    values = np.where(is_zero, np.maximum(abs(values), least) * (sign or 1), values)
    turn = diagonal_sign(phases) * (not np.imag(phases).any())
    solver = spectrum.operator(size * (sign or 1) / values, is_inverse=True)
    unit = float(cols.min())
    if (cols != 1).any() or (rows != 1).any():
        sides = Diagonal(unit / cols), solver, Diagonal((turn or 1) * unit / rows)
        solver = Product(sides, backend.shape, np.result_type(solver.dtype, rows))
    scale = size * (sign or 1) * (turn or 1) * unit**2
    is_definite = bool(sign and turn and spectrum.is_normal)
    return Inversion(solver, scale, is_definite, spread=float(cols.max() / unit) ** 2)


class KroneckerForm(NamedTuple):
    """A Kronecker sum or product of matrices that need not be Hermitian, plus a shift."""

    factors: list[Backend]
    is_sum: bool
    shift: complex

    @property
    def matrices(self) -> list[Array]:
        return [matrix_of(factor, double(factor.dtype)) for factor in self.factors]


def kronecker_form(backend: Backend) -> KroneckerForm | None:
    """None unless it has one, whose factors are cheap to decompose."""
    shift, others = split_off_diagonal(backend) if has_spectrum(backend) else (np.zeros(1), [])
    if shift.ndim or len(others) != 1:
        return None
    view = others[0] if isinstance(others[0], ScaledPermuted) else ScaledPermuted(others[0], 1)
    if view.is_reordered or not isinstance(view.inner, Kronecker | KroneckerSum):
        return None
    is_sum = isinstance(view.inner, KroneckerSum)
    factors: list[Backend] = [
        replace(view, inner=factor, scale=view.scale if is_sum or not mode else 1)
        for mode, factor in enumerate(view.inner.factors)
    ]
    return KroneckerForm(factors, is_sum, shift.item())


def by_schur_forms(backend: Backend, guard: Guard, regularize: bool) -> Inversion | None:
    """For a backend with a `kronecker_form`."""
    form = kronecker_form(backend)
    if form is None or not (form.is_sum or backend.shape[0] > _QUICK_LU_SIDE):
        return None
    squares = sum(factor.shape[0] ** 2 for factor in form.factors)
    guard(16 * (_SCHUR_ARRAYS * squares + 4 * backend.shape[0]), 0)
    rounding = 0 if regularize else 4 * epsilon(backend.dtype)
    return schur_inversion(form.matrices, form.shift, form.is_sum, rounding)


def _by_structure(backend: Backend, guard: Guard, regularize: bool) -> Inversion | None:
    if backend.traits.inverted:
        dtype = double(backend.dtype)
        scale = norm_estimate(widened(backend, dtype))
        return Inversion(ScaledPermuted(widened(backend.inverted(), dtype), scale), scale)
    if not has_structure(backend):
        return None
    if (rule := inverse_rule(backend)) is None:
        return by_spectrum(backend, regularize) or by_schur_forms(backend, guard, regularize)
    found = {}
    for part in dict.fromkeys(rule.parts):  # one that appears again is factorised once
        if (inversion := next(inversions(part, guard, regularize), None)) is None or not rule.scale:
            raise Singular
        if inversion.augmented:  # its damping would hide the null vectors of the whole
            return None
        found[part] = inversion
    parts = [found[part] for part in rule.parts]
    scales = [part.scale for part in parts]
    if isinstance(backend, ScaledPermuted) and backend.conjugate:
        scales = [scale.conjugate() for scale in scales]
    return Inversion(
        rule.join([part.solver for part in parts]),
        math.prod(scales, start=rule.scale),
        rule.keeps_definite and all(part.is_definite for part in parts),
        spread=math.prod(part.spread for part in parts),
    )
