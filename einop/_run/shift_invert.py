"""The values closest to a shift, as the largest of an inverse (Ericsson and Ruhe, 1980)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from einop._direct.solver import Inversion
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.iteration import Iteration
from einop._krylov.protocol import Product, Which
from einop._krylov.target import Check, SignedTarget
from einop._krylov.tolerance import FOUR_DIGITS
from einop._krylov.transform import RELIABLE_SPREAD, Inverse
from einop._run import costs
from einop._run.counting import CountingOperator, finite, in_user_precision
from einop._run.options import Options
from einop._run.routes import Rival
from einop._run.stages import Stages
from einop._support import threads
from einop._support.arrays import Array, double, epsilon, row_norms, unit_rows

_SAFETY = 0.3
_MOST_ASYMMETRY = 1e-4  # beside the last θ of a stage


@dataclass(frozen=True, kw_only=True)
class _StageTarget(SignedTarget):
    """The θ within reach of the first, with digits of their own however far A's norm is above."""

    rounding: float
    """That of the solves, which a user's may do in single precision."""
    asymmetry: float
    """That of the solves, relative to the first θ."""
    least_found: float
    """The least value from the stages before, if it is to set the aim of this one too."""
    as_good_as_zero: float

    def _assessed(self, factorization: Factorization, ritz: Ritz) -> Check:
        sizes, norm = abs(ritz.values[: self.k]), self.transform.norm(factorization.norm)
        spread = max(min(RELIABLE_SPREAD, _MOST_ASYMMETRY / (self.asymmetry or self.rounding)), 2)
        k = int((sizes >= sizes[0] / spread).sum())
        values = self.transform.values(ritz.values[:k])
        gains = self.transform.gains(ritz.values[:k], factorization.norm)
        loosest = max(self.tolerance.nominal, FOUR_DIGITS) * sizes[k - 1]
        aim = _SAFETY * min(self.aim_in_a(values, norm) * gains[-1], loosest)
        aims = np.full(len(ritz.values), max(aim, 4 * self.rounding * sizes[0], 1e-300))
        return Check(ritz, k, aims, ritz.residuals / aims, values, ritz.residuals[:k] / gains, norm)

    def aim_in_a(self, values: Array, norm: float) -> float:
        least = min(self.least_found, abs(values).min())
        return self.tolerance.aim(np.array([least * (least > self.as_good_as_zero)]), norm)

    def _margin(self, check: Check) -> float:
        first, last = abs(check.ritz.values[[0, check.k - 1]])
        noise = 10 * self.asymmetry * last * (last / (first or 1))
        return float(max(check.aims[0], 100 * self.rounding * first, min(noise, last / 2)))


def closest_to_shift(
    operator: CountingOperator,
    options: Options,
    inversion: Inversion,
    norm: float,
    shift: float | None = None,
    rivals: Sequence[Rival] = (),
) -> Stages:
    """Unverified eigenpairs closest to `shift`; or with None, the smallest singular triplets.

    `inversion` is that of `A - shift mass`, and `norm` is A's. Raises `NotFinite` if a solve does.
    """
    solver, augmented = inversion.solver, inversion.augmented
    sign = 1.0 if shift is None else math.copysign(1, inversion.scale.real)
    norm_seen = min(norm / inversion.spread, options.norm_seen)
    is_graded = norm_seen < norm or options.inner.is_graded
    transform = Inverse(
        abs(inversion.scale) / options.mass_norm,
        2 if augmented else 1,
        norm_seen / options.mass_norm,
        shift,
    )
    which: Which = "largest" if sign > 0 else "smallest"
    if shift is not None and not inversion.is_definite:
        which = "magnitude"

    def counted(solve: Product) -> Product:
        tally, weigh = operator.monitor.aside("inverse"), options.inner.weigh

        def product(block: Array) -> Array:
            tally.products += len(block)
            image = finite(in_user_precision(solve, solver, weigh(block)))
            return image if sign > 0 else -image

        return product

    dtype = double(np.result_type(operator.dtype, solver.dtype))
    if shift is None and not (augmented or inversion.is_definite):
        # The adjoint of the inverse has A's shape, and A's vectors on the same sides.
        price = costs.Price(operator.shape, dtype, solver.cost, solver.traits.wrapped())
        stages = Stages(operator, options, price, counted(solver.adjoint), counted(solver.forward))
    else:
        price = costs.hermitian(operator.shape[1], dtype, replace(solver.cost, width=1))
        solve = augmented.right_resolvent if augmented else solver.forward
        stages = Stages(operator, options, price, counted(solve))

    def target_of(k: int) -> _StageTarget:
        return _StageTarget(
            k,
            which,
            options.tolerance,
            transform=transform,
            rounding=epsilon(solver.dtype),
            asymmetry=_asymmetry(stages) if which == "magnitude" else 0.0,
            least_found=stages.values.min(initial=np.inf) if shift is None else np.inf,
            as_good_as_zero=2 * inversion.damping,
        )

    def needs_solve(iteration: Iteration) -> bool:
        target, check = iteration.target, iteration.check
        assert isinstance(target, _StageTarget)
        errors = max(RELIABLE_SPREAD * target.rounding, target.asymmetry) * check.norm
        is_fine = target.aim_in_a(check.values, check.norm) < 10 * errors
        return bool(is_graded or augmented or iteration.factorization.locked or is_fine)

    # Solves run in SciPy's BLAS and the rest in NumPy's, whose idle threads spin and compete.
    with threads.serial_blas():
        stages.find(target_of, needs_solve, rivals)
    return stages


def _asymmetry(stages: Stages) -> float:
    """An LU factorisation of a nearly singular matrix is far from Hermitian where it is largest."""
    inner, price = stages.options.inner, stages.price
    noise = inner.random_block(stages.options.rng, 2, price.shape[1], price.dtype)
    vectors = unit_rows(stages.product(noise))
    images, weighed = stages.product(vectors), inner.weigh(vectors)
    projected = weighed.conj() @ images.T
    largest = row_norms(weighed).max() * row_norms(images).max()
    return float(abs(projected - projected.conj().T).max() / (largest or 1))
