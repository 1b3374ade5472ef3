"""The tests for symmetry and linearity once more, such that no heavy line hides the others."""

import math

import numpy as np

from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator, HermitianOperator, in_user_precision
from einop._run.dot_test import mismatch
from einop._run.units import Units, filled, signature_spread
from einop._support.arrays import epsilon, frobenius, random_block, row_norms

_HARMLESS_SPREAD = 30
_OVER_NOISE = 30
_WIDE_GAP, _LEAST_EXPONENT = 10, 1100  # in bits
_NOT_LINEAR = 1e-2
_SHORT = 10  # entries: two vectors of so few may be nearly parallel


def require_linear_in_light_rows(operator: CountingOperator) -> None:
    """Scaling by -2 changes no rounding, so it tells a nonlinear term from mere noise."""
    rows = row_norms(operator.signature[1].T)
    exponents = np.frexp(rows[rows > np.finfo(operator.dtype).tiny])[1]
    taken = np.flatnonzero(np.bincount(exponents + _LEAST_EXPONENT)) - _LEAST_EXPONENT
    if (gaps := np.diff(taken)).max(initial=0) < _WIDE_GAP:
        return
    x = random_block(np.random.default_rng(2027), 1, operator.shape[1], operator.dtype)
    plain, scaled = operator.forward(np.concatenate([x, -2 * x]))[
        :, rows < 2.0 ** taken[np.argmax(gaps)]
    ]
    if frobenius(scaled + 2 * plain) > _NOT_LINEAR * frobenius(scaled):
        raise ValueError(
            "the operator is not linear: A (-2 x) is not -2 A x, in the rows that its largest ones "
            "dwarf. Take out any constant term, clipping or randomness"
        )


def _asymmetry_in_units(operator: CountingOperator, phase: complex = 1) -> tuple[float, float]:
    """That of `phase` times A, and the noise; zeros unless the rows are of very different sizes."""
    if signature_spread(operator) < _HARMLESS_SPREAD:
        return 0.0, 0.0
    least = float(np.finfo(operator.dtype).tiny) / epsilon(operator.dtype) ** 2  # or it underflows
    hermitian = HermitianOperator(operator.backend, operator.monitor).in_dtype(operator.dtype)
    roots = np.sqrt(np.maximum(filled(Units.of(hermitian).diagonal), least))
    weights = math.sqrt(roots.max() * roots.min()) / roots
    x = random_block(np.random.default_rng(2027), 3, len(weights), operator.dtype)
    x = np.concatenate([x, x.sum(axis=0)[None]])
    images = in_user_precision(operator.forward, operator.backend, x * weights) * (phase * weights)
    noise = frobenius(images[3] - images[:3].sum(axis=0)) / (frobenius(images[3]) or 1)
    return mismatch(x[:3], images[:3], x[:3], images[:3]), noise


def require_hermitian_in_units(operator: CountingOperator, tolerance: Tolerance) -> None:
    error, noise = _asymmetry_in_units(operator)
    allowed = max(math.sqrt(epsilon(operator.backend.dtype)), min(10 * tolerance.nominal, 1e-2))
    if error > max(allowed, _OVER_NOISE * noise):
        raise ValueError(
            f"the operator is not Hermitian: with its rows and columns in like units, <A x, y> and "
            f"<x, A y> differ by {min(error, 1):.1e} of their size. If it is meant to be Hermitian "
            "only nearly, give (A + A.H) / 2. Otherwise eig, expm and solve take such an operator"
        )


def is_hermitian_to_rounding(operator: CountingOperator, phase: complex = 1) -> bool:
    """Whether `phase` times A is, so nearly that any solver may take it to be."""
    if operator.traits.hermitian:
        return phase == 1
    x, images = operator.signature
    if len(x) < (count := 4 if x.shape[1] < _SHORT else 2):
        x = random_block(np.random.default_rng(2027), count, x.shape[1], operator.dtype)
        images = operator.forward(x)
    rounding = _OVER_NOISE * max(epsilon(operator.dtype), operator.traits.inexact)
    images = images if phase == 1 else phase * images
    # A large diagonal hides asymmetry in the whole projection, but not between two vectors.
    between = mismatch(x[:1], images[:1], x[1:], images[1:]) - epsilon(float) * math.sqrt(
        x.shape[1]
    )
    if max(mismatch(x, images, x, images), between) > rounding:
        return False
    error, noise = _asymmetry_in_units(operator, phase)
    return error <= _OVER_NOISE * max(rounding, noise)
