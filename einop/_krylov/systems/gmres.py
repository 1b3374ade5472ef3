"""GMRES (Saad and Schultz, 1986), in the flexible form that lets a preconditioner vary (1993)."""

import math

import numpy as np

from einop._krylov.basis import Basis
from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Iterate, Steps
from einop._krylov.systems.hessenberg import Hessenberg
from einop._support.arrays import Array, has_finite_norm, row_norms

_LEAST_GAIN = 0.8  # of the residual, in a cycle that has not stagnated


def gmres(
    A: Product, M: Product | None, b: Array, room: int, rng: np.random.Generator, cycles: float
) -> Steps:
    """With a basis of up to `room` vectors. It ends if a whole cycle gains next to nothing."""
    basis, x, residual, length = Basis(len(b), b.dtype, rng), np.zeros_like(b), b, 1.0
    directions = basis if M is None else Basis(len(b), b.dtype, rng)
    room = min(room, len(b))

    def solution() -> Array:
        return x + length * directions.combined(projected.solved(projected.target)[None])[0]

    while True:
        projected = Hessenberg(b.dtype)
        basis.append(residual / length, room + 1)
        for _ in range(room):
            if M is not None:
                directions.append((yield M, basis.vectors[-1]), room)
            image = yield A, directions.vectors[-1]
            if not has_finite_norm(image):
                return
            basis.make_room(room + 1)
            column, weight = basis.extend(image[None])
            if (below := weight.sum().item()) != abs(below):  # an SVD leaves any sign
                basis.vectors[-1] *= below / abs(below)
            if not projected.add(projected.rotated(column[0].tolist()), abs(below)):
                return
            yield Iterate(length * abs(projected.residual), solution)
            if not below:
                return
        cycles -= 1
        if not cycles or abs(projected.residual) > _LEAST_GAIN:
            return
        x, projected = solution(), Hessenberg(b.dtype)  # so that `solution` stays true
        basis.truncate(0)
        directions.truncate(0)
        residual = b - (yield A, x)
        if not 0 < (length := row_norms(residual[None]).item()) < math.inf:
            return
