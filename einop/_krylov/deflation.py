"""Explicit deflation: an operator with its leading triplets projected out.

If U and V hold singular vectors of A, then `(I - U Uᴴ) A (I - V Vᴴ)` has the other triplets of A,
and zeros in place of those (Golub and Van Loan, Matrix Computations, chapter 8).
"""

from einop._krylov.protocol import Operator
from einop._support.arrays import Array

RELIABLE_RANGE = 1e-3
"""Squaring or inverting leaves full accuracy to values down to this share of the largest."""


class Deflated:
    """`left` and `right` hold U and V as orthonormal rows."""

    def __init__(self, operator: Operator, left: Array | None, right: Array) -> None:
        self.operator, self.left, self.right = operator, left, right
        self.shape, self.dtype = operator.shape, operator.dtype

    def forward(self, block: Array) -> Array:
        return _outside(self.left, self.operator.forward(_outside(self.right, block)))

    def adjoint(self, block: Array) -> Array:
        return _outside(self.right, self.operator.adjoint(_outside(self.left, block)))

    def normal(self, block: Array) -> Array:
        return _outside(self.right, self.operator.normal(_outside(self.right, block)))


def _outside(basis: Array | None, block: Array) -> Array:
    if basis is None or not len(basis):
        return block
    for _ in range(2):  # what is removed may dwarf what remains
        block = block - (block @ basis.conj().T) @ basis
    return block
