"""A start that is the answer already, where no search for missed values is wanted."""

from dataclasses import replace
from typing import TypeVar

from einop._krylov.jacobi import jacobi_matrices
from einop._run.counting import CountingOperator
from einop._run.options import Options
from einop._run.triplets import Triplets
from einop._support.arrays import Array, random_block
from einop._support.declined import Declined

Found = TypeVar("Found", bound=Triplets)

_STEPS_TO_THE_NORM = 5
_OVER_ROUGH_NORM = 4


def objection_to_start(operator: CountingOperator, options: Options) -> str | None:
    if options.guarantee or options.cutoff or not options.start or operator.traits.streamed:
        return "there is none, or a search is wanted"
    is_whole = options.start.right is not None and len(options.start.right) == options.k
    return None if is_whole else "it has another k"


def if_accurate(operator: CountingOperator, options: Options, found: Found) -> Found:
    """Or else it raises `Declined`. The vectors of small values show nothing of the norm."""
    unit = operator.rough_norm or 1

    def normal(block: Array) -> Array:
        return operator.adjoint(operator.forward(block) / unit) / unit

    noise = random_block(options.rng, 1, operator.shape[1], operator.dtype)
    runs = jacobi_matrices(normal, noise, options.rng, growth=1)
    for _ in range(_STEPS_TO_THE_NORM):
        is_hopeless = not options.is_met_by(replace(found, norm=_OVER_ROUGH_NORM * found.norm))
        if is_hopeless or options.is_met_by(found):
            break
        found = replace(found, norm=max(found.norm, unit * abs(next(runs)[0].end(1)) ** 0.5))
    if not options.is_met_by(found):
        raise Declined("it is not the answer")
    return found
