"""The extreme eigenpairs of a Hermitian operator, definite or not, by restarted Lanczos."""

from typing import NamedTuple

from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.target import Target
from einop._run.counting import CountingOperator
from einop._run.driving import finish
from einop._run.options import Options
from einop._run.planning import make_plan
from einop._support.arrays import Array, row_norms


class Eigenpairs(NamedTuple):
    """The most wanted first, with the vectors in rows, and residuals measured on the operator."""

    values: Array
    vectors: Array
    residuals: Array
    outcome: Outcome


def eigenpairs(operator: CountingOperator, options: Options) -> Eigenpairs:
    lanczos = Lanczos(operator.forward, operator.shape[1], operator.dtype, options.rng)
    target = Target(options.k, options.which, options.tolerance)
    iteration = Iteration(lanczos, target, make_plan(operator, lanczos, options, operator.monitor))
    iteration.seed_at_random()
    wanted = finish(iteration, operator.monitor).wanted
    vectors = lanczos.right.combined(wanted.right)
    residuals = row_norms(operator.forward(vectors) - wanted.values[:, None] * vectors)
    return Eigenpairs(wanted.values, vectors, residuals, iteration.outcome)
