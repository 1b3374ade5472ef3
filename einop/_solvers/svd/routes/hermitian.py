"""The route through `eigh`, for a Hermitian A.

If `A v = λ v`, then `(sign(λ) v, |λ|, v)` is a triplet. A step takes one product in place of two,
and nothing is squared. The largest triplets lie at both ends of the real line. The smallest lie at
one end only if A is semidefinite, which the run finds out.
"""

from dataclasses import fields, replace

import numpy as np

from einop._backends.composites.composite import scaled
from einop._krylov.iteration import Iteration
from einop._krylov.transform import Absolute
from einop._run import costs, dot_test
from einop._run.counting import CountingOperator, HermitianOperator
from einop._run.options import Options
from einop._run.planning import best_block
from einop._run.routes import Rival, by_cheapest_route
from einop._run.triplets import Triplets, verified
from einop._solvers.eigh.request import Request as EighRequest
from einop._solvers.eigh.routes import davidson
from einop._solvers.eigh.routes.lanczos import by_lanczos
from einop._solvers.eigh.routes.shift_invert import Shifts
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import inverse
from einop._support.arrays import unit_rows
from einop._support.declined import Declined

NAME = "Lanczos on A"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.method != "auto" or request.inverse:
        return "another method was asked for"
    if request.checkpoint:
        return "a checkpoint holds no signs"
    is_hermitian = operator.traits.hermitian or dot_test.seems_hermitian(operator)
    return None if is_hermitian else "the operator is not Hermitian"


def cost(operator: CountingOperator, request: Request) -> float:
    """At most that of Lanczos on AᴴA, whose Krylov space it holds for the same products."""
    return costs.iteration(operator, request.k, best_block(operator, request.k))


def run(operator: CountingOperator, request: Request) -> Triplets:
    sign, signed, options = _for_eigh(operator, request)

    def require_semidefinite(iteration: Iteration) -> None:
        if request.which == "smallest":
            _require_semidefinite(iteration.check.ritz.values[0], iteration.check.norm, request)

    target = replace(request.target(Absolute()), which=options.which)

    def for_triplets(rival: Rival) -> Rival:
        return rival._replace(
            run=lambda run: _of_semidefinite(operator, request, options, rival.run(run), sign)
        )

    rivals = inverse.rivals(operator, request)
    if rivals and not request.cutoff:
        rivals[:0] = map(for_triplets, davidson.rivals(Shifts(signed, options)))
    pairs = by_lanczos(signed, options, target, watch=require_semidefinite, rivals=rivals)
    return _triplets(operator, request, pairs, sign, "ritz").with_cutoff(target.cutoff)


def by_davidson(operator: CountingOperator, request: Request) -> Triplets:
    """The smallest triplets, with the request's preconditioner."""
    sign, signed, options = _for_eigh(operator, replace(request, cutoff=None))
    if objection := davidson.objection(signed, options):
        raise Declined(objection)
    pairs = by_cheapest_route([davidson], signed, options)
    return _of_semidefinite(operator, request, options, pairs, sign)


def _of_semidefinite(
    operator: CountingOperator, request: Request, options: EighRequest, pairs: Triplets, sign: int
) -> Triplets:
    _require_semidefinite(pairs.values[0], pairs.norm, request)
    if not options.is_settled_by(pairs):
        raise Declined("Davidson's method fell short")
    return _triplets(operator, request, pairs, sign, pairs.method)


def _for_eigh(
    operator: CountingOperator, request: Request
) -> tuple[int, HermitianOperator, EighRequest]:
    """A sign that makes A positive if it is definite, A with that sign, and the request."""
    is_smallest = request.which == "smallest"
    vectors, images = operator.trial if is_smallest else (np.ones((1, 1)),) * 2
    sign = -1 if np.vdot(vectors, unit_rows(images)).real < 0 else 1
    backend = operator.backend if sign > 0 else scaled(operator.backend, -1)
    options = {field.name: getattr(request, field.name) for field in fields(Options)}
    options["which"] = "smallest" if is_smallest else "magnitude"
    signed = HermitianOperator(backend, operator.monitor).in_dtype(operator.dtype)
    return sign, signed, EighRequest(**options)


def _require_semidefinite(least: float, norm: float, request: Request) -> None:
    if least < -request.tolerance.attainable * norm:
        raise Declined("A is indefinite, so its smallest values lie within its spectrum")


def _triplets(
    operator: CountingOperator, request: Request, pairs: Triplets, sign: int, method: str
) -> Triplets:
    left = pairs.right * np.copysign(1, sign * pairs.values).astype(pairs.right.real.dtype)[:, None]
    sizes = abs(pairs.values)
    found = Triplets(left, sizes, pairs.right, pairs.norm, method, pairs.outcome, pairs.residuals)
    found = replace(found, errors=pairs.errors)
    # One product has shown it Hermitian as a whole, but not yet on these vectors.
    if not (operator.traits.hermitian or dot_test.has_adjoint_residuals(operator, found, request)):
        found = verified(operator, found)
    return found.sorted(request.which)
