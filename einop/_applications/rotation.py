"""Varimax (Kaiser, 1958): the rotation under which the squared loadings vary most."""

import warnings

import numpy as np

from einop._run.solving import ConvergenceWarning
from einop._support.arrays import Array, double, epsilon, row_norms, small_svd

_MOST_STEPS = 10_000
_SETTLED = 1e-10


def varimax(loadings: Array) -> Array:
    """The unitary R for `loadings @ R`. Each feature, a row, counts alike whatever its length."""
    lengths = row_norms(loadings)
    varies = lengths > 16 * epsilon(loadings.dtype) * lengths.max()  # the others have no direction
    directions = loadings[varies].astype(double(loadings.dtype)) / lengths[varies, None]
    rotation = np.eye(loadings.shape[1], dtype=directions.dtype)
    criterion, caution = -np.inf, 0.0
    for _ in range(_MOST_STEPS):
        rotated = directions @ rotation
        squares = (rotated * rotated.conj()).real
        squares -= squares.mean(axis=0)
        gradient = directions.conj().T @ (rotated * squares)
        # The plain step can swing from side to side of the maximum, and a shorter one cannot.
        if (found := float(np.vdot(squares, squares))) <= criterion:
            caution = 1.0
        criterion = found
        left, _, right = small_svd(gradient + caution * np.linalg.norm(gradient, 2) * rotation)
        rotation, before = left @ right, rotation
        if np.abs(rotation - before).max() <= _SETTLED or found <= _SETTLED**2:
            return rotation
    warnings.warn(
        ConvergenceWarning(
            f"the varimax rotation has not settled after {_MOST_STEPS:,} steps, since many "
            "rotations are nearly as good; rotate fewer components"
        ),
        stacklevel=5,
    )
    return rotation
