"""The route for a start that is the answer already, as `_run.warm` says."""

from einop._krylov.basis import Basis
from einop._run.counting import HermitianOperator
from einop._run.stages import extend
from einop._run.warm import if_accurate, objection_to_start
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._support.arrays import double

NAME = "the start"

objection = objection_to_start


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    assert request.start
    basis = Basis(operator.shape[0], double(operator.dtype), request.rng, request.inner)
    extend(basis, request.start.on(operator).astype(basis.dtype))
    found = verified(operator, request, basis.vectors, operator.rough_norm, "lanczos")
    return if_accurate(operator, request, found)
