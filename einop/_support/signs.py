"""The sign, or the phase, of a singular vector, which the equations leave free."""

import numpy as np

from einop._support.arrays import Array, epsilon

# Entries this close to the largest tie with it. The figures are fixed, since one that followed a
# run's own accuracy would move with its seed: about the default tolerance over a small gap.
_TIE_IN_DOUBLE, _TIE_IN_SINGLE = 1e-6, 1e-3
_TIE_OVER_TOL, _WIDEST_TIE = 1e4, 0.02  # for a looser tolerance than that


def normalise_signs(vectors: Array, tol: float | None = None) -> Array:
    """Make the first of the largest entries in each row real and positive; return the factors.

    The rows are changed in place.
    """
    tie = _TIE_IN_DOUBLE if epsilon(vectors.dtype) < 1e-10 else _TIE_IN_SINGLE
    tie = max(tie, min(_TIE_OVER_TOL * (tol or 0), _WIDEST_TIE))
    factors = np.empty(len(vectors), vectors.dtype)
    for index, vector in enumerate(vectors):
        sizes = np.abs(vector)
        first = (sizes >= (1 - tie) * sizes.max()).argmax()
        lead = vector[first]  # if it is real, its sign is exact where a quotient may not be
        factors[index] = lead.conjugate() / sizes[first] if lead.imag else np.sign(lead.real) or 1
        vector *= factors[index]
        vector[first] = sizes[first]
    return factors
