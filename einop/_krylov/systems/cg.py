"""Conjugate gradients (Hestenes and Stiefel, 1952): the least work a step, for a definite A."""

import math

import numpy as np

from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Iterate, Steps
from einop._krylov.systems.kept_basis import KeptBasis
from einop._krylov.systems.vectors import add_multiple
from einop._support.arrays import Array, epsilon, squared_norm


def cg(
    A: Product,
    M: Product | None,
    x: Array,
    residual: Array,
    direction: Array,
    rho: float,
    basis: KeptBasis,
) -> Steps:
    """From these, which it overwrites; `rho` is `<r, M r>`. It ends if A proves indefinite."""
    before, most = 0.0, 1 / epsilon(x.dtype)
    if not squared_norm(direction[None]) < most**2:
        return
    while True:
        image = yield A, direction
        curvature = float(np.vdot(direction, image).real)
        if not curvature or before / curvature < 0 or not abs(alpha := rho / curvature) < most**2:
            return
        add_multiple(x, alpha, direction)
        add_multiple(residual, -alpha, image)
        basis.orthogonalize(residual, 1.0)
        square, before = squared_norm(residual[None]), curvature
        yield Iterate(math.sqrt(square), x.copy)
        if not square < most:
            return
        dual = residual if M is None else (yield M, residual)
        beta = (square if M is None else float(np.vdot(residual, dual).real)) / rho
        if not 0 < beta < most:
            return
        direction *= beta
        direction += dual
        rho *= beta
