"""A square system in units that suit an iteration, and those in which its residual must be small.

One heavy equation, such as a penalty, can make `‖b‖` so large that a small residual says nothing of
the others. So the residual is also judged with the rows made alike.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from einop._krylov.protocol import Product
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.dot_test import mismatch
from einop._run.units import HEAVY, MANY_SAMPLES, Units, filled, harmless_spread, line_norms, spread
from einop._support.arrays import Array, epsilon, frobenius, random_block

_FIRST_SAMPLES, _MORE_SAMPLES = 2, 8
_BY_CHANCE = 50  # the heaviest line over a light one: two samples of like lines give about ten
_ALIKE = 5
_ORDINARY = 1e6  # a norm within this factor of one keeps every square in range


@dataclass(frozen=True)
class Scaling:
    """The iteration solves with `diag(1 / rows) A diag(1 / cols)`. Each may be one number."""

    rows: Any = 1.0
    cols: Any = 1.0
    norm: float = 1.0
    """The typical length of a row of that matrix, which sets the size of its rounding errors."""
    weights: list[Array] = field(default_factory=list)
    """Each makes the rows of A alike."""

    def of_operator(self, product: Product) -> Product:
        return _between(1 / self.rows, product, 1 / self.cols)

    def of_adjoint(self, product: Product) -> Product:
        return _between(1 / self.cols, product, 1 / self.rows)

    def of_inverse(self, product: Product) -> Product:
        return _between(self.cols, product, self.rows)


def _between(left: Any, product: Product, right: Any) -> Product:
    if np.array_equal(left, 1) and np.array_equal(right, 1):
        return product

    def scaled(block: Array) -> Array:
        image = product(np.multiply(block, right, dtype=block.dtype))
        return np.multiply(image, left, out=image, dtype=image.dtype)

    return scaled


def scaling_of(
    operator: CountingOperator, tolerance: Tolerance, is_preconditioned: bool
) -> Scaling:
    """It takes a few products, and some dozens if lines differ much in size."""
    sees_columns = not (operator.traits.hermitian or is_preconditioned) and operator.has_adjoint
    sides = [line_norms(operator, axis, _FIRST_SAMPLES) for axis in range(1 + sees_columns)]
    norm = frobenius(sides[0]) / math.sqrt(len(sides[0])) or 1.0
    root = 1.0 if 1 / _ORDINARY < norm < _ORDINARY else 2.0 ** (math.frexp(norm)[1] // 2)
    plain, harmless = Scaling(root, root, norm / root / root), harmless_spread(tolerance.nominal)
    if not any(_may_be_uneven(side, harmless) for side in sides):
        return plain
    sides = [line_norms(operator, axis, _MORE_SAMPLES) for axis in range(1 + sees_columns)]
    spreads = [spread(side, _MORE_SAMPLES) for side in sides]
    # The noise in the scales blurs clusters of values, so only a wide spread is taken out.
    if max(spreads) <= HEAVY:
        return replace(plain, weights=[_alike(sides[0])] * (spreads[0] > _ALIKE))
    # A preconditioner sees to the units, but for those of the residual.
    if is_preconditioned and max(spreads) <= _ORDINARY:
        rows = filled(sides[0])
        return Scaling(rows / root, root, 1.0, [_alike(rows)])

    rows = filled(line_norms(operator, 0, MANY_SAMPLES))
    choices: list[tuple[Array, ...]] = [(rows, np.ones(1))]
    if sees_columns and spreads[1] > _ALIKE:  # either side may be the one that has the units
        choices = [(rows, filled(line_norms(operator, 1, MANY_SAMPLES, rows)))]
        choices.append(tuple(map(filled, Units.of(operator, MANY_SAMPLES, 1))))
    weights = [_alike(own) for own, _ in choices if spread(own, MANY_SAMPLES) > _ALIKE]
    if (roots := _symmetric_scales(operator, rows)) is not None:
        return Scaling(roots, roots, 1.0, weights)
    # Both leave no entry above one. The smaller scales leave the larger determinant.
    rows, cols = min(choices, key=lambda choice: sum(np.log(side).mean() for side in choice))
    middle = math.sqrt(rows.max()) / math.sqrt(cols.max())
    return Scaling(rows / middle, cols * middle, 1.0, weights)


def _alike(rows: Array) -> Array:
    rows = filled(rows)
    return math.sqrt(rows.min()) * math.sqrt(rows.max()) / rows


def _may_be_uneven(lines: Array, harmless: float) -> bool:
    some = np.sort((lines := lines[lines > 0])[:: 1 + len(lines) // 1000])
    has_heavy = (
        len(some) > 1 and lines.max() > max(3 * harmless, _BY_CHANCE) * some[len(some) // 10]
    )
    return bool(has_heavy or spread(lines, _FIRST_SAMPLES) > 2 * _ALIKE)


def _symmetric_scales(operator: CountingOperator, rows: Array) -> Array | None:
    """About the roots of the diagonal; None unless A is Hermitian in those units."""
    if not (operator.traits.hermitian or _is_hermitian_over(operator, np.sqrt(rows))):
        return None
    # One scale on both sides that makes the rows alike (Knight, Ruiz and Uçar, 2014).
    roots = np.sqrt(rows)
    for _ in range(4):
        sizes = filled(line_norms(operator, 0, MANY_SAMPLES, roots) / roots)
        roots = roots * np.sqrt(sizes)
        if spread(sizes, MANY_SAMPLES) < _ALIKE**2:
            break
    return roots if operator.traits.hermitian or _is_hermitian_over(operator, roots) else None


def _is_hermitian_over(operator: CountingOperator, roots: Array) -> bool:
    x = random_block(np.random.default_rng(2027), 2, len(roots), operator.dtype)
    images = _between(1 / roots, operator.forward, 1 / roots)(x)
    return mismatch(x[:1], images[:1], x[1:], images[1:]) <= epsilon(x.dtype) ** (1 / 3)
