"""The route through Lanczos on a Hermitian A itself.

If `A v = λ v`, then `(sign(λ) v, |λ|, v)` is a triplet. A step takes one product in place of two,
and nothing is squared. The largest triplets lie at both ends of the real line. The smallest lie at
one end only if A is semidefinite, which the run finds out.
"""

from dataclasses import replace

import numpy as np

from einop._krylov.lanczos import Lanczos
from einop._krylov.transform import Absolute
from einop._run.counting import CountingOperator
from einop._run.solving import Declined
from einop._solvers.svd.request import Request
from einop._solvers.svd.running import begin, checks
from einop._solvers.svd.triplets import Triplets, distances
from einop._support.arrays import Array, unit_rows

NAME = "Lanczos on A"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if not operator.traits.hermitian:
        return "the operator is not declared Hermitian"
    if request.method != "auto" or request.inverse:
        return "another method was asked for"
    return "a checkpoint holds no signs" if request.checkpoint else None


def cost(operator: CountingOperator, request: Request) -> float:
    """Its Krylov space holds that of AᴴA for the same products."""
    return 0.0


def run(operator: CountingOperator, request: Request) -> Triplets:
    is_smallest = request.which == "smallest"
    sign = -1 if is_smallest and _seems_negative(operator) else 1

    def product(block: Array) -> Array:
        return operator.forward(block) if sign == 1 else -operator.forward(block)

    lanczos = Lanczos(product, operator.shape[1], operator.dtype, request.rng)
    target = replace(request.target(Absolute()), which="smallest" if is_smallest else "magnitude")
    iteration = begin(operator, lanczos, request, target)
    for check in checks(operator, iteration, request):
        if is_smallest and check.ritz.values[0] < -request.tolerance.attainable * check.norm:
            raise Declined("A is indefinite, so its smallest values lie within its spectrum")
    wanted = check.wanted
    right = lanczos.right.combined(wanted.right)
    lanczos.release()
    values = abs(wanted.values)
    left = right * np.copysign(1, sign * wanted.values).astype(right.real.dtype)[:, None]
    residuals = distances(operator.forward(right), values.astype(right.real.dtype), left)
    found = Triplets(left, values, right, check.norm, "ritz", iteration.outcome, residuals)
    return found.sorted(request.which).with_cutoff(target.cutoff)


def _seems_negative(operator: CountingOperator) -> bool:
    vectors, images = operator.trial
    return bool(np.vdot(vectors, unit_rows(images)).real < 0)
