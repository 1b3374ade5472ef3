"""Finding values in stages, each deflated from the next.

Squaring or inverting an operator spreads its values out, and rounding then spoils those far below
the first. So a stage keeps only the values within reach of its first, and leaves the others.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from einop._krylov.basis import Basis
from einop._krylov.cutoffs import Cutoff, Threshold
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.protocol import Product, Products
from einop._krylov.target import Target
from einop._krylov.transform import deflated
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.driving import iterate
from einop._run.options import Options
from einop._run.routes import Rival
from einop._support.arrays import Array, unit_rows

_RESTARTS_A_STAGE = 300


@dataclass
class Stages:
    """The vectors found so far of the operator that has this price and these products.

    With no `adjoint` it is Hermitian, and its `left` vectors are its `right` ones.
    """

    operator: CountingOperator
    options: Options
    price: costs.Priced
    forward: Product
    adjoint: Product | None = None

    def __post_init__(self) -> None:
        (rows, cols), dtype, rng = self.price.shape, self.price.dtype, self.options.rng
        self.right = Basis(cols, dtype, rng, self.options.inner)
        self.left = Basis(rows, dtype, rng) if self.adjoint else self.right
        self.values, self.residuals = np.zeros(0), np.zeros(0)
        """Those of A, as the stages have them."""
        self.outcome = Outcome.CONVERGED

    def product(self, block: Array) -> Array:
        """`forward`, outside the vectors found."""
        weigh = self.options.inner.weigh
        return deflated(self.forward, self.right.vectors, self.left.vectors, weigh)(block)

    def _adjoint_product(self, block: Array) -> Array:
        assert self.adjoint
        return deflated(self.adjoint, self.left.vectors, self.right.vectors)(block)

    def find(
        self,
        target_of: Callable[[int], Target],
        needs_product: Callable[[Iteration], bool] = lambda _: False,
        rivals: Sequence[Rival] = (),
    ) -> None:
        """Run stages until the options are met. `target_of` gets the number still wanted.

        The `rivals` are those of the first stage. `needs_product` says whether a stage's vectors
        are too rough to be kept without one more product.
        """
        k, cutoff, monitor = self.options.k, self.options.cutoff, self.operator.monitor
        for stage in itertools.count(1):
            target = target_of(k - len(self.right))
            chance = target.tolerance.chance / (stage * (stage + 1))  # which sums to the whole
            target = replace(target, tolerance=replace(target.tolerance, chance=chance))
            options = replace(self.options, start=None, checkpoint=None, cutoff=None)
            if options.max_restarts is None:
                options = replace(options, max_restarts=monitor.restarts + _RESTARTS_A_STAGE)
            iteration = iterate(
                self.operator,
                self._factorization(),
                target,
                options,
                price=self.price,
                rivals=rivals if stage == 1 else (),
            )
            self.outcome = iteration.outcome
            self._keep(iteration, needs_product(iteration))
            if cutoff and self._is_short(cutoff) and self.outcome is Outcome.CONVERGED:
                k = max(k, min(2 * len(self.right), cutoff.cap, *self.price.shape))
                self.options.require_room(self.operator, k)
            if len(self.right) == k:
                return

    def _is_short(self, cutoff: Cutoff) -> bool:
        """These values have their digits, so they get no allowance for the rounding of the norm."""
        if isinstance(cutoff, Threshold):
            reached = cutoff.reached_by(self.values, 0, self.residuals)
            return len(self.values) == reached < cutoff.cap
        return cutoff.count(self.values, norm=0) > len(self.values)

    def _factorization(self) -> Factorization:
        shape, dtype, rng = self.price.shape, self.price.dtype, self.options.rng
        if self.adjoint:
            return GolubKahan(Products(shape, dtype, self.product, self._adjoint_product), rng)
        return Lanczos(self.product, shape[1], dtype, rng, self.options.inner)

    def _keep(self, iteration: Iteration, needs_product: bool) -> None:
        """No stage follows one that falls short, so that one keeps all that are wanted."""
        factorization, target, check = iteration.factorization, iteration.target, iteration.check
        ritz = check.ritz.take(slice(check.k if self.outcome is Outcome.CONVERGED else target.k))
        gains = target.transform.gains(ritz.values, factorization.norm)
        self.values = np.append(self.values, target.transform.values(ritz.values))
        self.residuals = np.append(self.residuals, ritz.residuals / gains)
        # One more product with each vector damps the errors that A would magnify.
        if isinstance(factorization, GolubKahan):
            right = self._adjoint_product(factorization.left.combined(ritz.left))
            extend(self.right, right)
            new = self.right.vectors[len(self.left) :]
            extend(self.left, self.forward(new))
        elif needs_product:
            extend(self.right, self.product(factorization.right.combined(ritz.right)))
        else:
            extend(self.right, _images(factorization, ritz))


def extend(basis: Basis, vectors: Array) -> None:
    basis.reserve(len(basis) + len(vectors))
    if len(vectors):
        basis.extend(unit_rows(vectors))


def _images(lanczos: Factorization, ritz: Ritz) -> Array:
    """The products with Ritz vectors, from the Lanczos relation."""
    images = ritz.values[:, None] * ritz.right, lanczos.norm * ritz.coupling.conj()
    return lanczos.right.combined(np.hstack(images))
