"""Telling a wrong adjoint from inexact products, for operators that users supply.

The dot test (Claerbout, 1992) compares `<A x, y>` with `<x, Aᴴ y>`. Inexact products fail it
too, but they also fail to be linear, and by about as much: `A (x + y) - A x - A y` measures their
noise. Only a mismatch far above that noise is the adjoint's fault.
"""

import math
from dataclasses import replace

import numpy as np

from einop._backends.linearity import NOT_LINEAR, scaling_error
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.options import Options
from einop._run.triplets import Noise, Triplets
from einop._support.arrays import (
    Array,
    double,
    epsilon,
    frobenius,
    random_block,
    row_norms,
    unit_rows,
)

_OVER_NOISE = 10
_LOOSEST_SYMMETRY = 1e-2
_SAMPLES = 3
_SCALES = 1 + 2.0**-50, 1.0003  # single precision loses the first change, and keeps the second


def _generator() -> np.random.Generator:
    """A generator for the tests alone, so that the solve's random numbers stay as they were."""
    return np.random.default_rng(2026)


def mismatch(x: Array, image: Array, y: Array, back: Array) -> float:
    """`<A x, y> - <x, Aᴴ y>` for rows x and y, over the size that such a product typically has."""
    sizes = [frobenius(block) for block in (x, image, y, back)]
    gain = max(sizes[1] / (sizes[0] or 1), sizes[3] / (sizes[2] or 1))
    if not gain:
        return 0.0
    x, image, y, back = (
        part.astype(double(part.dtype), copy=False) for part in (x, image, y, back)
    )
    if not 1e-100 < gain < 1e100:  # a copy that brings the sums into range
        return mismatch(x, image / gain, y, back / gain) if gain < math.inf else math.nan
    unit = gain * (sizes[0] or 1) * (sizes[2] or 1)
    forward, adjoint = np.vecdot(y[:, None], image) / unit, np.vecdot(back[:, None], x) / unit
    pairs = (sizes[1] / (sizes[0] or 1), image), (sizes[3] / (sizes[2] or 1), back)
    typical = max(size / gain / math.sqrt(side.shape[1]) for size, side in pairs)
    return frobenius(forward - adjoint) / max(typical, frobenius(forward), frobenius(adjoint))


def examine(operator: CountingOperator, tolerance: Tolerance) -> float:
    """Before a solve: raise if the adjoint is plainly wrong, and return any noise that matters.

    Products that pass the dot test to this tolerance get at most three trials.
    """
    passing = tolerance.nominal
    allowed = max(math.sqrt(epsilon(operator.dtype)), 10 * passing)
    if not operator.traits.hidden:  # entries leave only rounding error, in their own precision
        allowed = passing = max(passing, replace(tolerance, dtype=operator.backend.dtype).default)
    x, image = operator.trial
    if operator.traits.hermitian:
        y, back = x[1:], image[1:]
        # The one pair must not pass by luck, however loose the tolerance.
        passing, allowed = min(passing, _LOOSEST_SYMMETRY**2), min(allowed, 10 * _LOOSEST_SYMMETRY)
    else:
        y = random_block(_generator(), 1, operator.shape[0], operator.dtype)
        back = operator.adjoint(y)
    if mismatch(x, image, y, back) <= passing:
        return 0.0
    return dot_test(operator, allowed, True)[1]


def require_linear(operator: CountingOperator) -> None:
    """The test for a solve that has no adjoint to compare with."""
    x, image = operator.signature
    weights = np.array([[-0.6, 0.8j if operator.dtype.kind == "c" else 0.8]], operator.dtype)
    if _error_when_large(operator, weights @ x, weights @ image) > _not_linear(operator):
        over = " over the complex numbers" * (operator.dtype.kind == "c")
        raise ValueError(
            f"the operator is not linear{over}: A (a x + b y) is not a A x + b A y. Take out any "
            "constant term, clipping, conjugate or randomness"
        )


def additivity_error(operator: CountingOperator) -> float:
    """`A (x + y) - A x - A y` on unit vectors, relative to `A x`; zero if it is only rounding."""
    require_linear(operator)
    x, image = operator.signature
    misfit = operator.forward(-x.sum(axis=0)[None]) + image.sum(axis=0)
    error = frobenius(misfit) / (frobenius(image) or 1)
    return error if error > _OVER_NOISE**3 * epsilon(operator.dtype) else 0.0


def _error_when_large(operator: CountingOperator, x: Array, image: Array) -> float:
    """The entries of a long unit row are so small that any smooth function is linear on them."""
    return scaling_error(operator.forward, x, image, -math.sqrt(x.shape[1]))


def dot_test(operator: CountingOperator, tolerance: float, is_suspect: bool) -> tuple[float, float]:
    """The mismatch on random vectors and the noise, both relative. Raises for a wrong adjoint.

    Unless the operator is suspect, the noise is measured only for a mismatch above `tolerance`.
    """
    rng = _generator()
    y, x = (unit_rows(random_block(rng, _SAMPLES, size, operator.dtype)) for size in operator.shape)
    image, back = operator.forward(x), operator.adjoint(y)
    if (error := mismatch(x, image, y, back)) <= tolerance and not is_suspect:
        return error, 0.0
    # An inner solve errs alike on all random vectors, so mix in some of another kind.
    left, right = unit_rows(image), unit_rows(back)
    errors, norm = _nonlinearity(operator, x, image, y, back, left, right)
    noise = max(map(frobenius, errors)) / math.sqrt(_SAMPLES)
    if error > tolerance:
        _judge(operator, error, noise / max(row_norms(image).max(), row_norms(back).max()))
    if (curved := _error_when_large(operator, x[:1], image[:1])) > max(
        _not_linear(operator), tolerance
    ):
        _judge(operator, error, curved)
    return error, noise / (norm or 1)


def _rounds_to_single(
    operator: CountingOperator, left: Array, right: Array, noise: float, norm: float
) -> bool:
    """Whether rounding to single precision explains this relative noise, seen on these rows.

    Such errors stay as they are when an argument is scaled in its last digit, and change wholly
    when it is scaled by more. An inner solve errs alike at any scale, and randomness never does.
    """
    changes = np.zeros(len(_SCALES))
    for product, row in ((operator.forward, right), (operator.adjoint, left)):
        plain = product(row)
        scaled = [frobenius(product(scale * row) / scale - plain) / norm for scale in _SCALES]
        changes = np.maximum(changes, scaled)
    stays = changes[0] < min(changes[1] / _OVER_NOISE, 1e3 * epsilon(float))
    return bool(stays and noise < _OVER_NOISE**2 * changes[1])


def seems_hermitian(operator: CountingOperator) -> bool:
    """Whether a square function agrees with its adjoint, by one more product if it may."""
    if not operator.traits.hidden or operator.shape[0] != operator.shape[1]:
        return False
    x, image = operator.trial
    rounding = Tolerance(None, operator.dtype, operator.shape[0]).working_precision
    if mismatch(x, image, x[1:], image[1:]) > _OVER_NOISE * rounding:
        return False
    return frobenius(operator.adjoint(x[1:]) - image[1:]) <= rounding * frobenius(image[1:])


def is_symmetric_in_products(operator: CountingOperator) -> bool:
    """Whether a square function seems Hermitian by two forward products."""
    x, image = operator.trial
    allowed = max(math.sqrt(epsilon(operator.dtype)) / 10, _inner_error(operator))
    return mismatch(x[:1], image[:1], x[1:], image[1:]) <= allowed


def _inner_error(operator: CountingOperator) -> float:
    """The most that inner solves add to a `mismatch`: their residuals are no random vectors."""
    return _OVER_NOISE * operator.traits.inexact * math.sqrt(max(operator.shape))


def _not_linear(operator: CountingOperator) -> float:
    return max(NOT_LINEAR, _inner_error(operator))


def has_adjoint_residuals(operator: CountingOperator, found: Triplets, options: Options) -> bool:
    """Whether `‖Aᴴ u - s v‖` seems as small for the true adjoint, by forward products alone.

    For x of unit variance, `<A x, u> - s <x, v>` has that residual for its deviation.
    """
    x, image = operator.trial
    misfits = _dots(image, np.asarray(found.left)) - found.values * _dots(
        x, np.asarray(found.right)
    )
    bound = np.maximum(options.bounds(found), options.tolerance.attainable * found.norm)
    return bool((np.abs(misfits).max(axis=0) <= bound + 3 * found.residuals).all())


def noise_at(operator: CountingOperator, found: Triplets, options: Options) -> Noise:
    """The noise in the products; raise if the adjoint errs past the tolerance on these vectors."""
    rng, (rows, cols), unit = _generator(), operator.shape, found.norm or 1
    left, right = (unit_rows(np.asarray(side)) for side in (found.left, found.right))
    bound = max(np.max(options.bounds(found)), options.tolerance.attainable * found.norm)
    x = random_block(rng, _SAMPLES, cols, operator.dtype)
    y = unit_rows(random_block(rng, _SAMPLES, rows, operator.dtype))
    image, back = operator.forward(x), operator.adjoint(y)
    misfits = _dots(image, left) - _dots(x, operator.adjoint(left))
    error = float(row_norms(misfits.T).max()) / math.sqrt(_SAMPLES) / unit

    some = np.arange(_SAMPLES) * (len(left) - 1) // (_SAMPLES - 1)
    length = math.sqrt(cols)  # of a Gaussian vector
    (forward, adjoint), _ = _nonlinearity(
        operator, x, image, y, back, left[some], length * right[some]
    )
    noise = max(row_norms(forward).max() / length, row_norms(adjoint).max()) / unit
    along_left = float(np.abs(_dots(forward, left)).max()) / unit
    along_left -= 4 * epsilon(operator.dtype) * length  # what rounding a vector that long leaves
    if error > bound / unit:
        _judge(operator, error, max(noise, along_left))
    may_be_single = operator.dtype == double(operator.dtype) and noise < 100 * epsilon(np.float32)
    mixed = y[:1] + left[:1], x[:1] / length + right[:1]  # as in the measurement of the noise
    is_single = may_be_single and _rounds_to_single(operator, *mixed, noise, unit)
    return Noise(float(noise), is_single)


def _dots(block: Array, vectors: Array) -> Array:
    """`<vector, row>` for each row of `block` and each vector, summed in double precision."""
    wide = block.astype(np.result_type(block, float), copy=False)
    return np.stack([wide @ vector.conj() for vector in vectors], axis=1)


def _nonlinearity(
    operator: CountingOperator,
    x: Array,
    image: Array,
    y: Array,
    back: Array,
    left: Array,
    right: Array,
) -> tuple[tuple[Array, Array], float]:
    """`A (x + right) - A x - A right` and the same for Aᴴ; and the longest row of `A right`."""
    of_right = operator.forward(right)
    forward = operator.forward(x + right) - image - of_right
    adjoint = operator.adjoint(y + left) - back - operator.adjoint(left)
    return (forward, adjoint), float(row_norms(of_right).max())


def _judge(operator: CountingOperator, error: float, noise: float) -> None:
    if noise > _not_linear(operator):
        raise ValueError(
            f"the operator or its adjoint is not linear: A (x + y) and A x + A y differ by "
            f"{min(noise, 1):.0%} of their size. Take out any constant term, clipping or randomness"
        )
    if error <= max(_OVER_NOISE * noise, _inner_error(operator)):
        return
    if operator.dtype.kind == "c" and _phase_error(operator) > error / _OVER_NOISE**2 + 3 * noise:
        raise ValueError(
            "the operator is linear over the real numbers only: A (i x) is not i A x, so its "
            "adjoint does not match it as a complex one. Wrap it as a real map, with the real "
            "and imaginary parts along a mode of their own"
        )
    if operator.traits.hermitian:
        raise ValueError(
            f"the operator is not Hermitian: <A x, y> and <x, A y> differ by {min(error, 1):.1e} "
            "of their size. eig finds the eigenvalues of such an operator. expm, solve, inv, "
            "lstsq, svd and the norms take it too, with no hermitian=True. If it is meant to be "
            "Hermitian only nearly, give (A + A.H) / 2, or a tol well above that figure. If it is "
            "built from a function and its adjoint, as J.H @ J is, that adjoint does not match"
        )
    raise ValueError(
        f"the adjoint does not match the operator: <A x, y> and <x, Aᴴ y> differ by "
        f"{min(error, 1):.1e} of their size. Check that the adjoint is the conjugate transpose; "
        "if it is meant to be approximate, give a tol well above that figure"
    )


def _phase_error(operator: CountingOperator) -> float:
    errors, rng = [], _generator()
    for product, size in zip((operator.adjoint, operator.forward), operator.shape, strict=True):
        x = random_block(rng, 1, size, operator.dtype)
        plain, turned = product(np.concatenate([x, 1j * x]))[:, None]
        errors.append(frobenius(turned - 1j * plain) / (frobenius(plain) or 1))
    return max(errors)
