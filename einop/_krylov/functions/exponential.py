"""The exponential of a dense matrix, by Taylor's series and squaring (Moler and Van Loan, 2003).

SciPy's rounds the slow rates of a stiff matrix away, and errs on a triangular one whose diagonal
entries are nearly equal. Here an entry near one is carried as its distance from one.
"""

import math

import numpy as np

from einop._support.arrays import Array

_DEGREE, _NORM = 6, 2.0**-7  # which leave only rounding error


def exponential(matrix: Array) -> Array:
    norm, identity = abs(matrix).sum(axis=0).max(), np.eye(len(matrix))
    squarings = max(math.frexp(norm / _NORM)[1], 0)
    small = matrix * 2.0**-squarings
    rest = small / _DEGREE
    for degree in range(_DEGREE - 1, 0, -1):
        rest = small @ (identity + rest) / degree
    change = rest.diagonal().copy()
    diagonal = 1 + change
    for _ in range(squarings):
        np.fill_diagonal(rest, 0)
        rest = rest @ rest + (diagonal[:, None] + diagonal) * rest
        change, diagonal = change * (1 + diagonal) + rest.diagonal(), diagonal**2 + rest.diagonal()
        is_near = abs(change) < 1 / 2
        change = np.where(is_near, change, diagonal - 1)
        diagonal = np.where(is_near, 1 + change, diagonal)
    np.fill_diagonal(rest, diagonal)
    return rest
