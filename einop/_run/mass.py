"""The mass M of `A v = λ M v`: shown to be positive definite, and then used as an inner product."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import Product, Sum
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._direct.assembly import has_entries
from einop._direct.shifted import factor_size, hermitian_entries, shifted_inversion
from einop._direct.solver import Inversion, norm_estimate, refusing
from einop._krylov.guarantee.definiteness import NegativeSearch
from einop._krylov.inner_product import IndefiniteMass, InnerProduct
from einop._krylov.iteration import Outcome
from einop._krylov.jacobi import jacobi_matrices
from einop._krylov.protocol import Products
from einop._krylov.start import estimate_norm
from einop._krylov.tolerance import FOUR_DIGITS, Tolerance
from einop._run import costs
from einop._run.counting import CountingOperator, HermitianOperator, NotFinite, common_dtype
from einop._run.dot_test import examine
from einop._run.entries import reveals_entries, visible
from einop._run.inverses import LOOSEST_SOLVE
from einop._run.light_lines import require_hermitian_in_units
from einop._run.swamping import with_entries
from einop._run.systems.system import System
from einop._run.units import MANY_SAMPLES, Units, filled, line_norms, spread, weighted
from einop._support import memory
from einop._support.arrays import Array, double, epsilon, frobenius, random_block, unit_rows
from einop._support.caching import cached_property

_ALWAYS_FORMED_SIDE = 500
_STEPS_BEFORE_FACTORISING, _MOST_STEPS = 300, 20_000
_POWER_METHOD_SAFETY = 100
_USUAL_SOLVES = 200
_OVER_INNER_SOLVES = 10  # the accuracy of any solves within the mass's own products
_GRADED = 1e-4  # the least entry of the diagonal over the largest
_GUARD = refusing("mass", "scale it so that it is better conditioned")


def _refusal(cause: str) -> ValueError:
    return IndefiniteMass(
        f"mass is not positive definite: {cause}. It may be singular only by unknowns that have no "
        "mass at all, whose rows are zero"
    )


class Mass:
    """`weigh` and `solve` use `W = M / norm`, so that no length overflows."""

    def __init__(
        self,
        backend: Backend,
        stiffness: HermitianOperator,
        tolerance: Tolerance,
        rng: np.random.Generator,
        inverse: Backend | None = None,
    ) -> None:
        """`inverse` is the user's solve."""
        self.operator, self.dtype = (
            HermitianOperator(backend, stiffness.monitor.aside("mass")),
            double(backend.dtype),
        )
        self.size = backend.shape[0]
        try:
            examine(self.operator, usual := replace(tolerance, tol=None, dtype=backend.dtype))
            require_hermitian_in_units(self.operator, usual)
        except ValueError as error:
            raise ValueError(f"mass must be Hermitian positive definite, but {error}") from None
        self.norm = estimate_norm(self.operator, rng)
        if not self.norm:
            raise _refusal("it is zero")
        self.entries: Any = None
        self._systems, self._bearable = dict[np.dtype, System](), tolerance.nominal
        self.lent = np.zeros(self.size)
        self._steps = math.inf  # in which products bounded the spectrum, if they did
        if has_entries(backend) or self.size <= _ALWAYS_FORMED_SIDE:
            self.form()
        diagonal = self._diagonal()
        self.is_massless = diagonal == 0
        if self.is_massless.any():
            diagonal = diagonal + self._lend_mass(diagonal, stiffness)
        if not diagonal.min() > 0:
            raise _refusal("its diagonal has a negative entry")
        # With a unit diagonal, a mesh's mass is well conditioned however uneven its cells are.
        self.scales = np.sqrt(self.norm / diagonal)
        self.is_graded = bool(diagonal.min() < _GRADED * diagonal.max())
        self._given = (
            CountingOperator(inverse, stiffness.monitor.aside("mass_inverse")) if inverse else None
        )
        self._is_exact = bool(self._given) and self._trial_residual(rng) <= self._bearable / 100
        self._least = self._least_scaled_value(tolerance.chance / 10, rng)
        scales = self.scales / math.sqrt(self._least)
        self.inner = InnerProduct(self.weigh, scales, 1 / self._least, self.is_graded)

    @property
    def least(self) -> float:
        """A lower bound on the eigenvalues of M."""
        return self.norm * self._least / float(self.scales.max()) ** 2

    def weigh(self, block: Array) -> Array:
        image = self.operator.in_double(block)
        image *= 1 / self.norm
        return image

    def _by_given(self, block: Array) -> Array:
        """The user's solve, as one with W in the units that give it a unit diagonal."""
        assert self._given
        image = self._given.in_double((block / self.scales).astype(double(block.dtype)))
        return (image * (self.norm / self.scales)).astype(block.dtype, copy=False)

    def _trial_residual(self, rng: np.random.Generator) -> float:
        refusal = "mass_inverse= does not invert mass"
        if self.is_massless.any():
            raise ValueError(f"{refusal}, which has rows of zeros and so no inverse; leave it out")
        target = unit_rows(self._scaled(random_block(rng, 1, self.size, self.dtype)))
        try:
            miss = frobenius(self._scaled(self._by_given(target)) - target)
        except NotFinite:
            raise ValueError(f"{refusal}: it gave NaN or infinity") from None
        if not miss <= LOOSEST_SOLVE:
            raise ValueError(
                f"{refusal}: a trial solve left a relative residual of {miss:.1e}. Give the solve "
                "for this mass, tighten its tolerance, or leave it out"
            )
        return miss

    def solve(self, block: Array) -> Array:
        if self._is_exact:
            return self._by_given(block * self.scales) * self.scales
        if not self._given and self._factored_price < self._iterated_price:
            return self._inversion.solver.forward(block) * (self.norm / self._inversion.scale)
        dtype = common_dtype([self.operator.backend], block.dtype)
        if dtype not in self._systems:  # of W with a unit diagonal, as precise as its products
            scales = self.scales / math.sqrt(self.norm)
            scaled = weighted(self.operator.in_dtype(dtype), scales, scales)
            tolerance = Tolerance(scaled.traits.inexact * _OVER_INNER_SOLVES, dtype, self.size)
            self._systems[dtype] = System(
                scaled, tolerance, self._by_given if self._given else None
            )
        found = self._systems[dtype].solve(block * self.scales, None, np.random.default_rng(0))
        for each in found:
            if each.outcome is not Outcome.CONVERGED and each.residual > self._bearable:
                raise ValueError(
                    f"a solve with mass did not converge: {each.residual:.1e} of the right-hand "
                    "side is left. Make its products more accurate, or give it as a matrix"
                )
        return np.array([each.x for each in found], block.dtype) * self.scales

    @property
    def price(self) -> float:
        """Of one solve."""
        if self._given:
            return costs.one_product(self._given, 1) * (1 if self._is_exact else 10)
        return min(self._factored_price, self._iterated_price)

    @property
    def _iterated_price(self) -> float:
        """The solves take about twice the steps that it took to bound the spectrum."""
        return 2 * self._steps * costs.step(self.operator, 1, 10 * self.size)

    @cached_property
    def _factored_price(self) -> float:
        if self.entries is None:
            return math.inf
        entries, work = factor_size(self.entries)
        if 4 * entries * self.dtype.itemsize > memory.limit() and math.isfinite(self._steps):
            return math.inf
        return costs.factorization(entries, work / _USUAL_SOLVES, 1, self.dtype)

    def _scaled(self, block: Array) -> Array:
        return self.weigh(block * self.scales) * self.scales

    def form(self) -> None:
        """Make sure of the entries."""
        if self.entries is None:
            is_small = self.size <= costs.LARGEST_BASIS and not has_entries(visible(self.operator))
            backend = Dense(self.operator.formed()) if is_small else with_entries(self.operator)
            self.entries = hermitian_entries(backend, _GUARD)

    def _diagonal(self) -> Array:
        """A function's is estimated, and is taken as constant unless it is far from that."""
        if self.entries is not None:
            return self.entries.diagonal().real
        rows = line_norms(self.operator, 0)
        if spread(rows) < 1 / math.sqrt(_GRADED):
            return self.norm * (rows > 0)
        return Units.of(self.operator, MANY_SAMPLES).diagonal

    def _lend_mass(self, diagonal: Array, stiffness: HermitianOperator) -> Array:
        """Give each unknown that has no mass so little that no finite value moves.

        To leave those unknowns out would clamp them. This way they follow the others.
        """
        sizes, real = filled(Units.of(stiffness).diagonal), np.finfo(self.operator.precise.dtype)
        least = abs(diagonal / sizes)[~self.is_massless].min(initial=math.inf)
        share = epsilon(stiffness.precise.dtype) ** 1.5
        self.lent = np.maximum(share * least * sizes, float(real.tiny)) * self.is_massless
        added = Diagonal(self.lent.astype(real.dtype))
        self.operator = HermitianOperator(Sum(self.operator.backend, added), self.operator.monitor)
        if self.entries is not None:
            whole = self.entries + scipy.sparse.diags(self.lent, format="csc")
            self.entries = whole if scipy.sparse.issparse(whole) else np.asarray(whole)
        return self.lent

    def are_infinite(self, vectors: Array) -> Array:
        """Which of these vectors, of unit mass, owe their values to the mass that was lent."""
        return abs(vectors) ** 2 @ self.lent > FOUR_DIGITS

    @cached_property
    def _inversion(self) -> Inversion:
        inversion = shifted_inversion(self.entries, None, 0, _GUARD)
        if not (inversion and inversion.is_definite and inversion.scale.real > 0):
            raise _refusal("it has an eigenvalue that is negative or zero")
        return inversion

    def _least_scaled_value(self, chance: float, rng: np.random.Generator) -> float:
        """A positive lower bound: from products if they soon give one, or else from a factor."""
        rounding = 100 * epsilon(self.operator.precise.dtype)
        start = random_block(rng, 1, self.size, self.dtype)
        for (run,) in jacobi_matrices(self._scaled, start, rng, growth=1.2):
            if (least := run.end(-1)) <= rounding:
                raise _refusal("it has an eigenvalue that is negative, or zero to rounding")
            if run.rules_out(least / 2, -1, chance):
                self._steps = len(run)
                return least / 2
            if len(run) >= _STEPS_BEFORE_FACTORISING and (self._given or self._can_factorise()):
                break
            if len(run) >= _MOST_STEPS:
                raise IndefiniteMass(
                    f"mass is not positive definite, or too ill-conditioned for {len(run):,} "
                    "products to show it; give it as a matrix, or its solve as mass_inverse="
                )
        if self._given and self.entries is None:
            least = self._least_by_given(run.end(1), chance, rng)
        else:
            self.form()
            inverse = Diagonal(1 / self.scales)
            scaled = Product([inverse, self._inversion.solver, inverse], inverse.shape, self.dtype)
            least = self._inversion.scale.real / self.norm / norm_estimate(scaled)
        if least <= rounding:
            raise _refusal("it has an eigenvalue that is zero to rounding")
        return least / _POWER_METHOD_SAFETY

    def _can_factorise(self) -> bool:
        is_small = self.size <= costs.LARGEST_BASIS
        return self.entries is not None or is_small or reveals_entries(self.operator)

    def _least_by_given(self, largest: float, chance: float, rng: np.random.Generator) -> float:
        none = np.zeros((0, self.size), self.dtype)

        def product(block: Array) -> Array:
            return self._scaled(block) / largest

        if NegativeSearch(product, self._by_given, none, rng, chance).finds_one():
            raise _refusal("it has a negative eigenvalue")
        inverse = Products((self.size,) * 2, self.dtype, self._by_given, self._by_given)
        return 1 / estimate_norm(inverse, rng, steps=2)
