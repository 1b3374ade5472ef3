"""The route through restarted Golub-Kahan bidiagonalization: the paper's algorithms.

It needs only products and squares nothing, so it backs up every other route. It works from the
shorter side, since AᴴA on the longer one has zeros that are not singular values.
"""

import math
from dataclasses import replace

from einop._krylov.factorization import Ritz
from einop._krylov.golub_kahan import Bidiagonalization
from einop._krylov.iteration import StopReason
from einop._run.monitor import CountingOperator
from einop._run.planning import make_plan
from einop._run.request import Request
from einop._run.running import begin, outgrown
from einop._run.triplets import Triplets, verified
from einop._solvers.svd import squares
from einop._support import memory


def applies(operator: CountingOperator, request: Request) -> bool:
    """Always, unless the long side could stay lazy, and a basis there would not fit."""
    if request.method not in ("auto", "ritz") or not squares.stays_lazy(operator, request.k):
        return True
    return (4 * request.k + 8) * sum(operator.shape) * operator.dtype.itemsize <= memory.limit()


def cost(operator: CountingOperator, request: Request) -> float:
    """The last resort: wherever another route applies, it does less."""
    return math.inf


def run(operator: CountingOperator, request: Request) -> Triplets:
    tall = operator.tall
    found = _iterated(tall, request)
    if tall.precise is tall or not _needs_double(found, request):
        return found
    finer = _iterated(tall.precise, replace(request, start=None, checkpoint=None))
    return finer.rounded(tall.dtype) if finer.stop_reason is StopReason.CONVERGED else found


def _needs_double(found: Triplets, request: Request) -> bool:
    """Whether single precision has left a value without the digits that the data gives it."""
    if request.which != "largest" or request.method == "lanczos":
        return False
    tolerance, where = request.tolerance, (found.values, found.norm)
    is_coarse = tolerance.aim_in_double(*where) < tolerance.aim(*where)
    return is_coarse and found.stop_reason is StopReason.CONVERGED


def _iterated(tall: CountingOperator, request: Request) -> Triplets:
    factorization = Bidiagonalization(tall, request.rng)
    plan = make_plan(tall, request, sum(tall.shape) * tall.dtype.itemsize)
    iteration, save = begin(tall, factorization, plan, request)
    wanted, stop_reason = iteration.run(tall.monitor, save)
    if stop_reason is StopReason.OUTGROWN:
        return outgrown(wanted, factorization.norm)
    method = request.method if request.method in ("lanczos", "harmonic") else "ritz"
    return ritz_triplets(tall, factorization, wanted, method, stop_reason).with_cutoff(plan.cutoff)


def ritz_triplets(
    side: CountingOperator,
    factorization: Bidiagonalization,
    wanted: Ritz,
    method: str,
    stop_reason: StopReason,
) -> Triplets:
    """The wanted triplets of a finished run, verified once its bases are released."""
    left, right = factorization.left_vectors(wanted), factorization.right_vectors(wanted)
    factorization.release()
    return verified(
        side, Triplets(left, wanted.values, right, factorization.norm, method, stop_reason)
    )
