"""From right singular vectors to components: their signs, their land, and their rotation."""

import warnings

import numpy as np

from einop._krylov.gram_schmidt import orthonormal
from einop._run.shortcomings import ConvergenceWarning
from einop._solvers.svd.result import SVDResult
from einop._support.arrays import Array, double, epsilon, random_block, row_norms, small_svd
from einop._support.signs import normalise_signs

_PLAIN_STEPS, _MOST_STEPS = 100, 10_000
_SETTLED = 1e-10
_ROUNDING_EPSILONS = 16


def components_of(
    result: SVDResult, kept: Array, rotation: str | None, weights: Array
) -> tuple[Array, Array, Array]:
    """With scikit-learn's signs, and NaN in the cells left out; and their singular values.

    The third array turns the left singular vectors into the scores.
    """
    vectors, values = result.Vh, result.s
    inside, turn = vectors[:, kept], np.eye(len(values), dtype=vectors.dtype)
    if np.abs(vectors[:, ~kept]).max(initial=0) > np.finfo(vectors.dtype).eps:
        inside = orthonormal(inside, np.random.default_rng(0))  # a zero value's vector strayed
        turn *= np.vecdot(inside, vectors[:, kept])
    # A component with no variance would make the rotated ones dependent.
    count = np.count_nonzero(values > _ROUNDING_EPSILONS * epsilon(values.dtype) * values[0])
    if rotation and count > 1:
        loadings = inside[:count].T * values[:count]
        found = varimax(loadings[_has_weight(row_norms(loadings), np.abs(weights[kept]))])
        found = found[:, np.argsort(-row_norms((loadings @ found).T), kind="stable")]
        rotated, values = (loadings @ found).T, values.copy()
        values[:count] = row_norms(rotated)
        inside[:count] = rotated / values[:count, None]
        turn[:, :count] = turn[:, :count] @ found.conj()
    phases = normalise_signs(inside)
    components = np.full(vectors.shape, np.nan, vectors.dtype)
    components[:, kept] = inside
    return components, values, turn * (phases.conj() * values)


def _has_weight(lengths: Array, weights: Array) -> Array:
    """Not so a pole, whose weight is the root of a cosine's rounding error, in either precision.

    A small weight that only offsets large units leaves the loadings as long as the others.
    """
    least = np.sqrt(_ROUNDING_EPSILONS * epsilon(np.float32))
    return np.asarray((weights > least * weights.max()) | (lengths > least * lengths.max()))


def varimax(loadings: Array) -> Array:
    """The unitary R under which the squares of `loadings @ R` vary most (Kaiser, 1958).

    Each feature, a row, counts alike whatever its length.
    """
    lengths = row_norms(loadings)
    # A feature whose loadings are only rounding error has no direction.
    varies = lengths > _ROUNDING_EPSILONS * epsilon(loadings.dtype) * lengths.max()
    directions = loadings[varies].astype(double(loadings.dtype)) / lengths[varies, None]
    # Just off the identity, since symmetric loadings start exactly on a minimum.
    k = loadings.shape[1]
    nudge = 1e-6 * random_block(np.random.default_rng(0), k, k, directions.dtype)
    rotation = np.eye(k) + nudge
    before, streak, caution = rotation, 0, 0.0
    for step in range(_MOST_STEPS):
        # Where many rotations are nearly as good, the plain steps crawl; momentum speeds them up.
        momentum = streak / (streak + 3)
        start = _nearest_unitary(rotation + momentum * (rotation - before))
        rotated = directions @ start
        squares = (rotated * rotated.conj()).real
        squares -= squares.mean(axis=0)
        gradient = directions.conj().T @ (rotated * squares)
        found = _nearest_unitary(gradient + caution * np.linalg.norm(gradient, 2) * start)
        if np.abs(found - start).max() <= _SETTLED or np.abs(squares).max() <= _SETTLED:
            return start
        turns_back = np.vdot(found - start, rotation - before).real < 0
        if turns_back and not momentum:  # it swings about the maximum, as shorter steps cannot
            caution = 1.0
        before, rotation = rotation, found
        streak = 0 if turns_back or step < _PLAIN_STEPS else streak + 1
    warnings.warn(
        ConvergenceWarning(
            f"the varimax rotation has not settled after {_MOST_STEPS:,} steps, since many "
            "rotations are nearly as good; rotate fewer components"
        ),
        stacklevel=5,
    )
    return rotation


def _nearest_unitary(matrix: Array) -> Array:
    left, _, right = small_svd(matrix)
    return left @ right
