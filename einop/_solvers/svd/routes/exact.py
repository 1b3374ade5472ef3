"""The route through LAPACK's dense SVD, `A = U diag(s) Vᴴ`, of the operator formed as a matrix."""

import math
from dataclasses import replace

import numpy as np

from einop._direct.graded import accurate_svd
from einop._krylov.iteration import Iteration
from einop._run import costs
from einop._run.counting import CountingOperator, finite
from einop._run.routes import Replan, Rival
from einop._run.triplets import Triplets, verified
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._support import memory
from einop._support.wording import setting

NAME = "the dense SVD"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.method == "exact":
        return None
    if not request.has_default_options:
        return NEEDS_ITERATION
    if operator.traits.hidden or operator.traits.streamed:
        return "the entries are hidden, or outside memory"
    if costs.is_tiny(operator.shape):
        return None
    if request.k < costs.EXACT_FROM_SHARE * min(operator.shape):
        return "few of the triplets are wanted"
    return None if costs.fits_densely(operator) else "the matrix would not fit"


def cost(operator: CountingOperator, request: Request) -> float:
    """First wherever its accuracy comes nearly free, or the squares would lose it."""
    reaches_the_smallest = request.which == "smallest" or request.k == min(operator.shape)
    if request.method == "exact" or reaches_the_smallest or costs.is_tiny(operator.shape):
        return 0.0
    return costs.svd(operator.shape, operator.dtype)


def run(operator: CountingOperator, request: Request) -> Triplets:
    memory.require(
        costs.dense_bytes(operator), setting("method", "exact"), f"use {setting('method', 'auto')}"
    )
    tall = operator.tall
    is_largest, matrix = request.which == "largest", tall.precise.formed()
    reach = request.k if is_largest and not request.cutoff else None
    # A graded matrix gets Jacobi's method, which is slower than the usual one.
    gives_digits = request.method == "exact" or costs.is_cheap_by_jacobi(operator.shape)
    left, values, right, zero = accurate_svd(matrix, wanted=reach if gives_digits else 1)
    order = np.arange(len(values))[:: 1 if is_largest else -1]
    wanted = order[: request.count(finite(values)[order], values[0])]
    triplets = Triplets(left.T[wanted], values[wanted], right[wanted].conj(), values[0], "exact")
    errors = None if zero else np.zeros(len(wanted))
    triplets = replace(triplets, errors=errors, is_unswamped=gives_digits)
    return verified(tall, triplets.with_cutoff(request.cutoff))


def when_outgrown(operator: CountingOperator, request: Request) -> list[Rival]:
    """The rival of an iteration whose cutoff may come to want a large share of all triplets."""
    many = math.ceil(costs.EXACT_FROM_SHARE * min(operator.shape))

    def is_due(iteration: Iteration) -> bool:
        k = iteration.foreseen_count()
        return k >= many and (iteration.is_full or k > iteration.basis)

    def replan(iteration: Iteration) -> None:
        request.require_room(operator, k := max(len(iteration.check.values), many))
        raise Replan("the cutoff wants too many triplets for an iteration", k=k)

    may_outgrow = request.cutoff and request.has_default_options and operator.traits.entries
    return [Rival(NAME, is_due, replan)] if may_outgrow and request.k < many else []
