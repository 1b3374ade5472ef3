"""BiCGSTAB (van der Vorst, 1992): short recurrences for any A, with no promise of convergence."""

import cmath
import math

import numpy as np

from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Iterate, Steps
from einop._krylov.systems.vectors import add_multiple
from einop._support.arrays import Array, epsilon, frobenius

_NEAR = 1e4  # the aim: half of a step may then be enough


def bicgstab(A: Product, M: Product | None, b: Array, aim: float, shadow: Array) -> Steps:
    """It ends at a breakdown."""
    x, residual, direction = np.zeros_like(b), b.copy(), b.copy()
    rho, length, growth = np.vdot(shadow, b).item(), 1.0, 1.0
    while True:
        dual = direction if M is None else (yield M, direction)
        image = yield A, dual
        if not (alpha := _ratio(rho, np.vdot(shadow, image).item())):
            return
        add_multiple(x, alpha, dual)
        add_multiple(residual, -alpha, image)
        if length < _NEAR * aim and (length := frobenius(residual)) <= aim:
            yield Iterate(length, x.copy)

        dual = residual if M is None else (yield M, residual)
        second = yield A, dual
        omega = _ratio(np.vdot(second, residual).item(), np.vdot(second, second).item())
        add_multiple(x, omega, dual)
        add_multiple(residual, -omega, second)

        length = math.sqrt(np.vdot(residual, residual).real)
        if not length < 1 / epsilon(b.dtype):
            return
        yield Iterate(length, x.copy)
        before, rho = rho, np.vdot(shadow, residual).item()
        beta = _ratio(rho * alpha, before * omega)
        if not beta:
            return
        add_multiple(direction, -omega, image)
        direction *= beta
        direction += residual
        # Along a null vector of A or of M, the direction may grow out of range unseen.
        if (growth := abs(beta) * growth + 1) > 1 / epsilon(b.dtype):
            if not frobenius(direction) < 1 / epsilon(b.dtype):
                return
            growth = 1.0


def _ratio(numerator: complex, denominator: complex) -> complex:
    """Zero at a breakdown."""
    ratio = numerator / denominator if denominator else 0.0
    return ratio if cmath.isfinite(ratio) and abs(ratio) < 1e12 else 0.0
