"""The route through restarted Golub-Kahan bidiagonalization: the paper's algorithms.

It needs only products and squares nothing, so it backs up every other route. It works from the
shorter side, since AᴴA on the longer one has zeros that are not singular values.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.start import estimate_norm
from einop._run.counting import CountingOperator
from einop._run.driving import iterate
from einop._run.monitor import log
from einop._run.routes import Rival
from einop._run.triplets import Triplets, rounded, verified
from einop._solvers.svd import squares
from einop._solvers.svd.null_vectors import with_left_null_vectors
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import inverse
from einop._support import memory

NAME = "Golub-Kahan"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.method not in ("auto", "ritz") or not squares.stays_lazy(operator, request.k):
        return None
    fits = (4 * request.k + 8) * sum(operator.shape) * operator.dtype.itemsize <= memory.limit()
    return None if fits else "a basis on the long side would not fit"


def cost(operator: CountingOperator, request: Request) -> float:
    """The last resort: wherever another route applies, it does less."""
    return math.inf


def run(operator: CountingOperator, request: Request) -> Triplets:
    tall = operator.tall
    found = _iterated(tall, request, inverse.rivals(operator, request))
    if tall.precise is tall or not _needs_double(found, request):
        return found
    log.debug("iterating again in double precision: a value has too few digits")
    finer = _iterated(tall.precise, replace(request, start=None, checkpoint=None))
    return rounded(tall, finer) if finer.outcome is Outcome.CONVERGED else found


def _needs_double(found: Triplets, request: Request) -> bool:
    """Whether single precision has left a value without the digits that the data gives it."""
    if request.which != "largest" or request.method == "lanczos":
        return False
    tolerance, where = request.tolerance, (found.values, found.norm)
    is_coarse = tolerance.aim_in_double(*where) < tolerance.aim(*where)
    return is_coarse and found.outcome is Outcome.CONVERGED


def _iterated(tall: CountingOperator, request: Request, rivals: Sequence[Rival] = ()) -> Triplets:
    factorization = GolubKahan(tall, request.rng)
    if request.start and request.which == "smallest":  # a good start shows nothing of the norm
        factorization.norm = estimate_norm(tall, request.rng)
    iteration = iterate(tall, factorization, request.target(), request, rivals=rivals)
    method = request.method if request.method in ("lanczos", "harmonic") else "ritz"
    found = ritz_triplets(tall, factorization, iteration, method)
    return found.with_cutoff(iteration.target.cutoff)


def ritz_triplets(
    side: CountingOperator, factorization: GolubKahan, iteration: Iteration, method: str
) -> Triplets:
    """The wanted triplets of a finished run, verified once its bases are released."""
    wanted = iteration.check.wanted
    left = factorization.left.combined(wanted.left)
    right = iteration.vectors()
    factorization.release()
    found = Triplets(left, wanted.values, right, factorization.norm, method, iteration.outcome)
    found = with_left_null_vectors(side, found, iteration)
    return verified(side, found).sorted(iteration.target.which)
