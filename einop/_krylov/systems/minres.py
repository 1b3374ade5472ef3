"""MINRES (Paige and Saunders, 1975), for a Hermitian A that may be indefinite.

Lanczos gives `A Z = V H`, where Z holds the duals of V, and x is the `Z y` of least residual. H is
tridiagonal but for the drift that `KeptBasis` takes out. Once that has let the basis go, x follows
from the last two columns of `Z R⁻¹`, which have a short recurrence.
"""

import functools

import numpy as np

from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Iterate, Steps
from einop._krylov.systems.cg import cg
from einop._krylov.systems.hessenberg import Column, Hessenberg
from einop._krylov.systems.kept_basis import Allowance, KeptBasis, dual_of
from einop._krylov.systems.vectors import add_multiple
from einop._support.arrays import Array, epsilon, frobenius

_STEPS_A_SYMMETRY_TEST = 8


def minres(
    A: Product,
    M: Product | None,
    b: Array,
    aim: float,
    allowance: Allowance,
    rng: np.random.Generator,
    may_turn_to_cg: bool = False,
) -> Steps:
    """It ends as soon as A or M shows itself not Hermitian, or M not definite.

    If A seems definite when the basis goes, `cg` may take over the same Krylov space.
    """
    basis, projected = KeptBasis(b, M is not None, allowance, rng), Hessenberg(b.dtype)
    following, size = yield from dual_of(image := b.copy(), M)
    sign, beta, norm = float(np.sign(size)), abs(size), 0.0
    solution, asymmetry = _Solution(basis, projected, beta), epsilon(b.dtype) ** (1 / 3)
    vector = dual = b
    while beta > 0:
        before, dual_before, vector, dual = vector, dual, image, following
        vector *= 1 / beta
        if M is not None:
            dual *= sign / beta
        if basis.is_whole:
            basis.append(vector, dual)
        image = yield A, dual
        entries: list[complex] = [beta] if len(projected) else []
        if entries:
            norm, is_tested = max(norm, beta), len(projected) % _STEPS_A_SYMMETRY_TEST == 1
            if is_tested and abs(np.vdot(dual_before, image) - beta) > asymmetry * norm:
                return
            add_multiple(image, -beta, before)
        alpha = float(np.vdot(dual, image).real)
        add_multiple(image, -alpha, vector)
        entries, norm = [*entries, alpha], max(norm, abs(alpha))
        if (drift := basis.orthogonalize(image, beta)) is not None:
            drift[-2:] += entries
            entries = drift.tolist()
        column = projected.rotated(entries)
        weight = projected.residual / (column.diagonal or 1e-300)  # the last coordinate of CG's x
        if M is not None:
            # That x shows its residual sooner, which may save applying M.
            length = frobenius(image)
            if column.diagonal and (left := abs(size * weight) * length) <= aim:
                yield Iterate(left, functools.partial(solution.with_last, column, weight, dual))
        following, beta = yield from dual_of(image, M)
        # The residual lies mostly along the newest vectors, which gives its length without M.
        stretch = 1.0 if M is None else abs(size) * length / (abs(beta) or abs(size) * length or 1)
        if (beta := sign * beta) < -asymmetry * norm or stretch > epsilon(b.dtype) ** -0.5:
            return
        if not projected.add(column, abs(beta)):
            return
        solution.advance(column, dual)
        yield Iterate(stretch * abs(projected.residual), solution.x)
        if basis.is_whole and not basis.goes_on(alpha, beta):
            direction = basis.conjugate_direction() if may_turn_to_cg and beta > 0 else None
            if direction is None:
                solution.let_go()
                continue
            x, weight = solution.of_cg(weight), abs(size) * weight
            add_multiple(direction := direction * (sign * beta * beta * weight), -weight, following)
            basis.forget()
            yield from cg(
                A, M, x, image * -weight, direction, sign * abs(weight * beta) ** 2, basis
            )
            return


class _Solution:
    """`size Z y`: from the basis while that is whole, and then by the short recurrences."""

    def __init__(self, basis: KeptBasis, projected: Hessenberg, size: float) -> None:
        self.basis, self.projected, self.size = basis, projected, size
        self.rows: list[Array] = []  # x, and the last two columns of Z R⁻¹, each times its pivot

    def _combined(self, y: Array) -> Array:
        duals = self.basis.duals[: len(y)]
        return np.dot(y.astype(duals.dtype), duals)

    def x(self) -> Array:
        if self.rows:
            return self.rows[0].copy()
        return self._combined(self.size * self.projected.solved(self.projected.target))

    def with_last(self, column: Column, weight: complex, dual: Array) -> Array:
        """The x whose coordinate on the newest `dual` has this weight."""
        x, above = self.x() + (self.size * weight) * dual, column.above
        if not self.rows:
            padded = np.pad(above, (len(self.projected) - len(above), 0))
            return x - self._combined(self.size * weight * self.projected.solved(padded))
        for entry, pivot, row in zip(above, self.projected.pivots[-2:], self.rows[1:], strict=True):
            add_multiple(x, -self.size * weight * entry / pivot, row)
        return x

    def advance(self, column: Column, dual: Array) -> None:
        if not self.rows:
            return
        (x, older, newer), pivots = self.rows, self.projected.pivots
        older *= -column.above[0] / pivots[-3]
        add_multiple(older, -column.above[1] / pivots[-2], newer)
        older += dual
        add_multiple(x, self.size * self.projected.target[-1] / pivots[-1], older)
        self.rows = [x, newer, older]

    def of_cg(self, weight: complex) -> Array:
        """As `with_last`, once the column has been added."""
        *above, _ = self.projected.target
        y = self.projected.solved([*above, weight * self.projected.pivots[-1]])
        return self._combined(self.size * y)

    def let_go(self) -> None:
        projected = self.projected
        targets = np.eye(2, len(projected), len(projected) - 2) * projected.pivots
        self.rows = [self.x(), *(self._combined(projected.solved(row)) for row in targets)]
        projected.forget()
        self.basis.forget()
