"""The route through LAPACK's dense SVD, `A = U diag(s) Vᴴ`, of the operator formed as a matrix."""

import math
from dataclasses import replace

import numpy as np

from einop._direct.graded import accurate_svd
from einop._run import costs
from einop._run.counting import CountingOperator, finite
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._solvers.svd.triplets import Triplets, verified
from einop._support import memory
from einop._support.arrays import double
from einop._support.wording import setting

NAME = "the dense SVD"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.method == "exact":
        return None
    if not request.has_default_options:
        return NEEDS_ITERATION
    if operator.traits.hidden or operator.traits.streamed:
        return "the entries are hidden, or outside memory"
    if _is_tiny(operator):
        return None
    if request.k < costs.EXACT_FROM_SHARE * min(operator.shape):
        return "few of the triplets are wanted"
    return None if fits(operator) else "the matrix would not fit"


def fits(operator: CountingOperator) -> bool:
    return _bytes(operator) <= memory.limit() // 2


def cost(operator: CountingOperator, request: Request) -> float:
    """First wherever its accuracy comes nearly free, or the squares would lose it."""
    reaches_the_smallest = request.which == "smallest" or request.k == min(operator.shape)
    if request.method == "exact" or reaches_the_smallest or _is_tiny(operator):
        return 0.0
    return costs.svd(operator.shape, operator.dtype)


def gives_digits(operator: CountingOperator, request: Request) -> bool:
    """Whether a graded matrix gets Jacobi's method, which is slower than the usual one."""
    return request.method == "exact" or costs.is_cheap_by_jacobi(operator.shape)


def run(operator: CountingOperator, request: Request) -> Triplets:
    memory.require(_bytes(operator), setting("method", "exact"), f"use {setting('method', 'auto')}")
    tall = operator.tall
    is_largest, matrix = request.which == "largest", tall.precise.formed()
    reach = request.k if is_largest and not request.cutoff else None
    left, values, right, zero = accurate_svd(
        matrix, wanted=reach if gives_digits(tall, request) else 1
    )
    order = np.arange(len(values))[:: 1 if is_largest else -1]
    wanted = order[: request.count(finite(values)[order], values[0])]
    triplets = Triplets(left.T[wanted], values[wanted], right[wanted].conj(), values[0], "exact")
    triplets = triplets if zero else replace(triplets, errors=np.zeros(len(wanted)))
    return verified(tall, triplets.with_cutoff(request.cutoff))


def _is_tiny(operator: CountingOperator) -> bool:
    return costs.is_tiny(operator.shape)


def _bytes(operator: CountingOperator) -> int:
    """The matrix, LAPACK's copy of it, the vectors and the workspace."""
    entries = 4 * math.prod(operator.shape) + 6 * min(operator.shape) ** 2
    return entries * double(operator.dtype).itemsize
