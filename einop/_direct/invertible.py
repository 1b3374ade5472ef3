"""A matrix together with its inverse, and the rules by which an inverse passes through parts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from einop._backends.base import Backend, Cost, Traits, Transposed
from einop._backends.composites.composite import Product, ScaledPermuted
from einop._backends.composites.kronecker import Kronecker
from einop._backends.composites.weighted import Weighted
from einop._backends.diagonal import Diagonal
from einop._direct.solver import Inversion
from einop._support.arrays import Array


class Invertible(Backend):
    """`matrix`, which knows its `inverse`. One of them is `given`, and the other solves with it."""

    def __init__(self, given: Backend, solves: Backend, is_inverse: bool) -> None:
        self.given, self.solves, self.is_inverse = given, solves, is_inverse
        self.matrix, self.inverse = (solves, given) if is_inverse else (given, solves)
        self.shape, self.dtype = given.shape, self.matrix.dtype

    @property
    def cost(self) -> Cost:
        return self.matrix.cost

    @property
    def traits(self) -> Traits:
        return self.matrix.traits.wrapped(entries=self.matrix.traits.entries, inverted=True)

    @property
    def kind(self) -> str:
        return self.matrix.kind

    @property
    def T(self) -> Backend:
        return Invertible(self.given.T, self.solves.T, self.is_inverse)

    def _forward(self, block: Array) -> Array:
        return self.matrix.forward(block)

    def _backward(self, block: Array) -> Array:
        return self.matrix.backward(block)

    def entries(self) -> Any:
        return self.matrix.entries()

    def inverted(self) -> Backend:
        return self.inverse

    def to_matrix(self) -> Array:
        return self.matrix.to_matrix()

    def frobenius_norm(self) -> float:
        return self.matrix.frobenius_norm()


class Solves(Backend):
    """The inverse that a factorisation gives, at the matrix's own scale and precision."""

    def __init__(self, inversion: Inversion, dtype: np.dtype, kind: str = "inverse") -> None:
        self.solver, self.scale, self._kind = inversion.solver, inversion.scale, kind
        self.shape, self.dtype = self.solver.shape, dtype

    @property
    def cost(self) -> Cost:
        return Cost(work=self.solver.cost.work)

    @property
    def kind(self) -> str:
        return self._kind

    def _forward(self, block: Array) -> Array:
        return (self.solver.forward(block) / self.scale).astype(block.dtype, copy=False)

    def _backward(self, block: Array) -> Array:
        return (self.solver.backward(block) / self.scale).astype(block.dtype, copy=False)


class Rule(NamedTuple):
    """How the inverse of a whole follows from those of its square `parts`."""

    parts: list[Backend]
    join: Callable[[list[Backend]], Backend]
    """From their inverses, that of the whole over its `scale`."""
    keeps_definite: bool = True
    scale: complex = 1
    counts: list[int] | None = None
    """How often the determinant of each part divides that of the whole, if not once."""


def inverse_rule(backend: Backend) -> Rule | None:
    rule = _rule(backend)
    return rule if rule and all(part.shape[0] == part.shape[1] for part in rule.parts) else None


def _rule(backend: Backend) -> Rule | None:
    def product(inverses: list[Backend]) -> Backend:
        dtype = np.result_type(backend.dtype, *{inverse.dtype for inverse in inverses})
        return Product(inverses[::-1], backend.shape, dtype)

    if isinstance(backend, Transposed):
        return Rule([backend.original], lambda inverses: inverses[0].T)
    if isinstance(backend, ScaledPermuted):
        view = 1, backend.conjugate, backend.col_order, backend.row_order
        return Rule(
            [backend.inner],
            lambda inverses: ScaledPermuted(inverses[0], *view),
            backend.keeps_symmetry,
            backend.scale.conjugate() if backend.conjugate else backend.scale,
        )
    if isinstance(backend, Kronecker):
        counts = [backend.shape[0] // factor.shape[0] for factor in backend.factors]
        return Rule(backend.factors, Kronecker, counts=counts)
    if isinstance(backend, Weighted):
        sides = backend.left, backend.right
        left, right = ([] if weights is None else [Diagonal(weights)] for weights in sides)
        return Rule([*left, backend.inner, *right], product, keeps_definite=False)
    if isinstance(backend, Product):
        return Rule(backend.factors, product, keeps_definite=len(backend.factors) < 2)
    return None
