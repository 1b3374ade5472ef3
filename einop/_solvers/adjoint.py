"""`check_adjoint`: the dot test, on its own."""

import math
from typing import Any

import numpy as np

from einop._operators.operator import as_operator
from einop._run.counting import CountingOperator
from einop._run.dot_test import dot_test
from einop._run.monitor import Monitor
from einop._support.arrays import epsilon


def check_adjoint(A: Any) -> None:
    """The dot test: check that ``<A x, y>`` equals ``<x, Aᴴ y>`` for random x and y.

    Parameters
    ----------
    A : EinsteinOperator or LinearOperator
        The operator to test. The test takes three products each way, and more if it fails.

    Raises
    ------
    ValueError
        If the two differ by more than rounding error, or the adjoint is missing. The message
        tells a wrong adjoint from inexact products, and from a function that is not linear.
    """
    backend = as_operator(A)._parts.backend
    tolerance = math.sqrt(epsilon(backend.dtype))
    with np.errstate(all="ignore"):
        error, _ = dot_test(CountingOperator(backend, Monitor()), tolerance, is_suspect=False)
    if error > tolerance:
        raise ValueError(
            f"the operator's products are only good to about {-math.floor(math.log10(error))} "
            "digits, and its adjoint is right as far as that; give svd a tol well above their error"
        )
