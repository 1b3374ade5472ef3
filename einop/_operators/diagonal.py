"""Entrywise weights as an operator."""

from typing import Any

import numpy as np

from einop._backends.diagonal import Diagonal
from einop._intake.callables import is_linear_operator
from einop._intake.tensors import as_record
from einop._operators.operator import EinsteinOperator, assemble
from einop._support.arrays import floating


def diag(weights: Any) -> EinsteinOperator:
    """Entrywise multiplication by a tensor, whose modes stand on both sides.

    Parameters
    ----------
    weights : tensor
        Finite numbers, with one mode or more. A DataArray lends its names and coordinates.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> einop.diag([[1, 2], [3, 4]]).apply(np.ones((2, 2)))
    array([[1., 2.],
           [3., 4.]])
    """
    if is_linear_operator(weights):
        raise TypeError(
            "diag takes the weights as a tensor; it does not find an operator's diagonal"
        )
    record = as_record(weights)
    if not record.shape:
        raise ValueError("diag needs weights with at least one mode; for one number, use c * A")
    modes, flat = record.modes(), floating(record.values("weights")).ravel()
    if not np.isfinite(flat).all():
        raise ValueError("weights has NaN or infinite entries; fill them, as with 0")
    return assemble(Diagonal(flat), modes, modes)
