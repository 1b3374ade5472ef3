"""The route for the smallest triplets of a square A, with the user's preconditioner.

A definite A goes to Davidson's method. For any other that would square the condition number, and
spoil the preconditioner, so there it serves the solves of the route through the inverse.
"""

from contextlib import suppress

from einop._backends.composites.composite import ScaledPermuted
from einop._direct.solver import Inversion
from einop._krylov.start import estimate_norm
from einop._run import dot_test
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor, log
from einop._run.preconditioner import counted_product, with_some_adjoint
from einop._run.triplets import Triplets
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import hermitian, inverse
from einop._solvers.systems.inverse import InnerSolves
from einop._solvers.systems.square import Layout
from einop._support.declined import Declined

NAME = "the preconditioner"


def objection(operator: CountingOperator, request: Request) -> str | None:
    return None if request.preconditioner else "there is none"


def run(operator: CountingOperator, request: Request) -> Triplets:
    assert request.preconditioner
    # An error in the preconditioner is the user's to hear of, unlike a solve that falls short.
    counted_product(request.preconditioner, operator.monitor)(operator.signature[0][:1])
    if operator.traits.hermitian or dot_test.is_symmetric_in_products(operator):
        with suppress(Declined):
            if request.is_settled_by(found := hermitian.by_davidson(operator, request)):
                return found
        log.debug("going on by solves: the operator or its preconditioner is not definite")
    account, norm = Monitor(), estimate_norm(operator, request.rng)
    preconditioner = with_some_adjoint(request.preconditioner)
    solves = InnerSolves(operator.backend, preconditioner, Layout(None, []), None, account)
    try:
        inversion = Inversion(ScaledPermuted(solves, norm or 1), norm or 1)
        return inverse.triplets(operator, inversion, request, norm)
    except ValueError as error:
        raise Declined(str(error)) from None
    finally:
        operator.monitor.add(account)
