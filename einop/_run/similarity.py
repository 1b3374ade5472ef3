"""Units for the unknowns of a square operator that bring its norm down towards its eigenvalues.

`D⁻¹ A D` has the eigenvalues of A, and its functions are those of A in the new units. D comes from
products alone (Chen and Demmel, 2000).
"""

import numpy as np

from einop._run.counting import CountingOperator, NotFinite
from einop._run.units import filled, line_norms, signature_spread, weighted
from einop._support.arrays import Array

_SAMPLES, _MOST_ROUNDS = 8, 12
_ALIKE = 3
_LEAST_GAIN, _WORTH_IT = 1.5, 10  # in the norm: of a round, and of them all


def balanced(operator: CountingOperator) -> tuple[CountingOperator, Array | None]:
    """`D⁻¹ A D` and the diagonal of D, whose largest entry is one; or A and None."""
    if signature_spread(operator) < _ALIKE:
        return operator, None
    current, scales = operator.precise, np.ones(operator.shape[0])
    first = rows = filled(line_norms(current, 0, _SAMPLES))
    for _ in range(_MOST_ROUNDS):
        cols = filled(line_norms(current, 1, _SAMPLES)) if operator.has_adjoint else None
        tried = scales * np.sqrt(rows if cols is None else np.sqrt(rows) / np.sqrt(cols))
        tried /= np.sqrt(tried.max()) * np.sqrt(tried.min())
        candidate = weighted(operator.precise, 1 / tried, tried)
        try:
            tried_rows = filled(line_norms(candidate, 0, _SAMPLES))
        except NotFinite:  # heavy entries on the diagonal, which no units make lighter
            break
        if not _LEAST_GAIN * tried_rows.max() < rows.max():
            break
        current, scales, rows = candidate, tried, tried_rows
    if first.max() < _WORTH_IT * rows.max():
        return operator, None
    return current, scales / scales.max()
