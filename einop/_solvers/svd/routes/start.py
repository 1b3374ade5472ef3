"""The route for a start that has the smallest triplets already, as `_run.warm` says.

An iteration sees for itself that it has begun with the largest.
"""

from einop._krylov.gram_schmidt import orthonormal
from einop._run.counting import CountingOperator
from einop._run.triplets import Triplets, verified
from einop._run.warm import if_accurate, objection_to_start
from einop._solvers.svd.request import Request
from einop._support.arrays import small_svd

NAME = "the start"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.which == "largest" or request.method != "auto" or request.checkpoint:
        return "an iteration will see to it"
    return objection_to_start(operator, request)


def run(operator: CountingOperator, request: Request) -> Triplets:
    assert request.start
    right = orthonormal(request.start.on(operator), request.rng)
    images, left = operator.forward(right), request.start.left
    left = orthonormal(images if left is None else left.astype(right.dtype), request.rng)
    turn_left, values, turn_right = small_svd(left.conj() @ images.T)
    left, right = turn_left.T @ left, turn_right.conj() @ right
    found = Triplets(left, values.astype(float), right, operator.rough_norm, "ritz")
    return if_accurate(operator, request, verified(operator, found).sorted(request.which))
