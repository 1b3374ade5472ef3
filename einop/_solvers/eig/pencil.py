"""`A v = λ M v` as the plain eigenproblem of one operator, and the way back from its values θ."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from einop._backends.base import Backend, NoAdjoint, Traits
from einop._backends.composites.composite import Sum, identity, scaled, widened
from einop._backends.dense import Dense
from einop._backends.sparse import Sparse
from einop._direct.assembly import assembled, has_entries
from einop._direct.factorized import is_factorizable
from einop._direct.inverse import NoInverse, inverse_of
from einop._direct.solver import declining, refusing
from einop._direct.symmetrizing import similar, symmetrizing_logs
from einop._run import costs
from einop._run.counting import CountingOperator, in_user_precision
from einop._run.entries import reveals_entries, visible
from einop._run.units import line_norms
from einop._solvers.systems.inverse import InnerSolves
from einop._solvers.systems.square import Layout
from einop._support.arrays import Array, double, epsilon, frobenius, unit_rows
from einop._support.caching import cached_property
from einop._support.declined import Declined
from einop._support.memory import TooLarge

Which = Literal["magnitude", "rightmost", "leftmost"]

_GUARD = refusing("this operator", "give your own solve as inverse=")
_NUDGES = 2e-13, 2e-10, 2e-7


class Transform(NamedTuple):
    """`operator` is `M⁻¹ A`; or with a `shift`, `(A - shift M)⁻¹ M`."""

    operator: CountingOperator
    shift: complex | None = None

    def values(self, thetas: Array) -> Array:
        return thetas if self.shift is None else self.shift + 1 / thetas

    def value_errors(self, thetas: Array, errors: Array) -> Array:
        return errors if self.shift is None else errors / abs(thetas) / abs(thetas)


@dataclass(eq=False)
class Pencil:
    operator: CountingOperator
    mass: CountingOperator | None
    inverse: Backend | None
    """The user's solve with `A - near M`."""
    rng: np.random.Generator

    @property
    def dtype(self) -> np.dtype:
        return double(np.result_type(self.operator.dtype, (self.mass or self.operator).dtype))

    def weigh(self, block: Array) -> Array:
        return self.mass.in_double(block) if self.mass else block

    @cached_property
    def norm(self) -> float:
        return power_norm(self.operator)

    @cached_property
    def mass_norm(self) -> float:
        return power_norm(self.mass) if self.mass else 1.0

    @cached_property
    def typical_value(self) -> float:
        """That of a usual row of A over one of M, which no penalty swells."""
        return _typical_row(self.operator) / (_typical_row(self.mass) if self.mass else 1)

    @cached_property
    def symmetrized(self) -> "tuple[Pencil, Array] | None":
        """`D⁻¹ A D` and `D⁻¹ M D`, with the logarithms of D; None if that is no use."""
        operators = [part for part in (self.operator, self.mass) if part]
        if self.inverse or not all(has_entries(_with_entries(part)) for part in operators):
            return None
        guard = declining(costs.most_factoring_work(self.operator))
        with suppress(Declined, NoInverse):
            matrices = [assembled(visible(part), guard) for part in operators]
            if (logs := symmetrizing_logs(matrices[0], guard)) is not None:
                A, *mass = (
                    CountingOperator(Sparse.from_scipy(similar(matrix, logs)), part.monitor)
                    for matrix, part in zip(matrices, operators, strict=True)
                )
                pencil = Pencil(A, mass[0] if mass else None, None, self.rng)
                pencil.symmetrized = None
                return pencil, logs
        return None

    def plain(self) -> Transform:
        if self.mass is None:
            return Transform(self.operator)
        try:
            inverse = self._inverse_of([(1, self.mass)])
        except NoInverse:
            raise ValueError(
                "mass is singular, which makes some eigenvalues infinite. Ask for finite ones "
                "by near="
            ) from None
        return Transform(self._solved(inverse, self.operator, "mass_inverse"))

    def shifted(self, shift: complex) -> Transform:
        """At this shift; or if it is an eigenvalue, at the nearest one that is none to rounding."""
        if self.inverse:
            solved = self._solved(self.inverse, self.mass, "inverse")
            return Transform(solved, shift + self._offset(solved, shift))
        for moved in self._nudged(shift):
            with suppress(NoInverse):
                inverse = self._inverse_of([(1, self.operator), (-moved, self.mass)])
                return Transform(self._solved(inverse, self.mass, "inverse"), moved)
        raise ValueError(
            "A - λ mass is singular for every λ, as when an unknown appears in neither; leave out "
            "or pin such unknowns"
        )

    def _nudged(self, shift: complex) -> Iterator[complex]:
        yield shift
        yield from (shift + share * max(self.typical_value, abs(shift)) for share in _NUDGES)
        yield from (shift + share * self.norm / self.mass_norm for share in _NUDGES)

    def _offset(self, solved: CountingOperator, shift: complex) -> complex:
        """How far from this shift the user's solve is, if that explains what it gets wrong."""
        rows, images = (part[:1] for part in solved.signature)
        weighed = self.weigh(images)
        misfit = self.operator.in_double(images) - shift * weighed - self.weigh(rows)
        offset = np.vdot(unit_rows(weighed), misfit).item() / (frobenius(weighed) or 1)
        return offset if frobenius(misfit - offset * weighed) < frobenius(misfit) / 10 else 0

    def _inverse_of(self, terms: list[tuple[complex, CountingOperator | None]]) -> Backend:
        """Of their weighted sum, in which None is the identity."""
        size, real = self.operator.shape[0], np.finfo(self.operator.dtype).dtype
        parts = [
            scaled(part if part.traits.hidden else widened(part, double(part.dtype)), weight)
            for weight, operator in terms
            if weight
            for part in [_with_entries(operator) if operator else identity(size, real)]
        ]
        whole = Sum(*parts) if len(parts) > 1 else parts[0]
        if is_factorizable(whole):
            with suppress(TooLarge):
                return inverse_of(whole, _GUARD)
        return InnerSolves(whole, None, Layout(None, []), None, self.operator.monitor)

    def _solved(
        self, inverse: Backend, first: CountingOperator | None, kind: str
    ) -> CountingOperator:
        dtype = np.result_type(self.dtype, inverse.dtype)
        return CountingOperator(_Solved(inverse, first, dtype), self.operator.monitor.aside(kind))


class _Solved(Backend):
    """A product, if there is a `first`, and then a solve; on double-precision blocks."""

    def __init__(self, inverse: Backend, first: CountingOperator | None, dtype: np.dtype) -> None:
        self.inverse, self.first, self.shape, self.dtype = inverse, first, inverse.shape, dtype

    @cached_property
    def traits(self) -> Traits:
        parts = [self.inverse] + ([self.first.backend] if self.first else [])
        noise = max(
            max(part.traits.inexact, part.traits.hidden * epsilon(part.dtype)) for part in parts
        )
        return Traits(hidden=True, inexact=noise)

    def _forward(self, block: Array) -> Array:
        block = self.first.in_double(block) if self.first else block
        return in_user_precision(self.inverse.forward, self.inverse, block)

    def _backward(self, block: Array) -> Array:
        raise NoAdjoint


def _with_entries(operator: CountingOperator) -> Backend:
    """Its backend, or its matrix if that is hidden and within reach: a run takes many solves."""
    if is_factorizable(operator.backend) or reveals_entries(operator):
        return visible(operator)
    if costs.is_last_resort(operator) and operator.shape[0] <= costs.LARGEST_BASIS:
        operator.monitor.recovered[operator.backend] = Dense(operator.formed())
    return visible(operator)


def power_norm(operator: CountingOperator) -> float:
    """A lower bound on ‖A‖₂, from powers of A and so with no adjoint."""
    norm, vector = operator.rough_norm, operator.signature[1][:1].astype(double(operator.dtype))
    for _ in range(3):
        vector = operator.in_double(unit_rows(vector))
        norm = max(norm, frobenius(vector))
    return norm


def _typical_row(operator: CountingOperator) -> float:
    rows = line_norms(operator, 0)
    return float(np.median(rows[rows > 0])) if rows.any() else 1.0
