"""The route through Lanczos on A itself, for the ends of the spectrum.

It needs only products. Where the wanted values lie so close together that the steps to come would
cost more than a factorisation or multigrid, it hands over. Its values tell where to shift.
"""

import functools
from typing import Any

from einop._krylov.iteration import Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.start import estimate_norm
from einop._krylov.target import SignedTarget, Target
from einop._run.counting import HermitianOperator
from einop._run.driving import iterate, polish
from einop._run.monitor import log
from einop._run.solving import beside_product_threads
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._solvers.eigh.routes import davidson, exact, shift_invert
from einop._support.arrays import double

NAME = "Lanczos on A"


def objection(operator: HermitianOperator, request: Request) -> str | None:
    return None if request.near is None else "the wanted values lie within the spectrum"


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    # The shift that breaks ties in magnitude also uses up tolerance, so aim at a quarter of it.
    tolerance = request.tolerance.shared_by(4 if request.which == "magnitude" else 1)
    norm = estimate_norm(operator, request.rng) if request.mass else 0.0
    over_mass = norm / request.mass_norm if request.mass else None
    target = SignedTarget(
        request.k, request.which, tolerance, request.cutoff, norm_over_mass=over_mass
    )
    to_come = functools.partial(request.cost_to_come, operator)
    shifts = shift_invert.Shifts(operator, request)
    rivals = davidson.rivals(shifts) + shift_invert.rivals(shifts, to_come)
    rivals += exact.rivals(operator, request, to_come)
    return by_lanczos(operator, request, target, norm, rivals=rivals).with_cutoff(request.cutoff)


def by_lanczos(
    operator: HermitianOperator, request: Request, target: Target, norm: float = 0, **driving: Any
) -> Eigenpairs:
    """`norm` is A's, if the iteration does not show it. The rest goes to `iterate`."""
    size, rng, inner = operator.shape[0], request.rng, request.inner
    product = request.pencil_product(operator) if request.mass else operator.by_symmetry
    dtype = double(operator.dtype) if request.mass else operator.dtype
    with beside_product_threads(operator):
        first = iterate(
            operator, Lanczos(product, size, dtype, rng, inner), target, request, **driving
        )
    vectors, norm = first.vectors(), norm or first.check.norm
    first.factorization.release()
    found = verified(operator, request, vectors, norm, "lanczos", first.outcome)
    if found.outcome is not Outcome.CONVERGED or request.is_met_by(found):
        return found

    log.debug("refining eigenpairs whose residuals reach %.1e", found.residuals.max())
    lanczos = Lanczos(request.pencil_product(operator), size, double(dtype), rng, inner)
    lanczos.norm = first.factorization.norm
    vectors = polish(operator, lanczos, target, request, found.right).vectors()
    better = verified(operator, request, vectors, found.norm, found.method)
    return min(found, better, key=lambda pairs: (pairs.residuals / request.bounds(pairs)).max())
