"""The block and the basis of an iteration, from the operator's shape and the table of costs."""

import functools
import math

from einop._krylov.factorization import Factorization
from einop._krylov.plan import Plan
from einop._krylov.restart import harmonic_restart, ritz_restart
from einop._krylov.target import Target
from einop._run import costs
from einop._run.costs import Priced
from einop._run.monitor import Monitor
from einop._run.options import Options
from einop._support import memory

_DEFAULT_MAX_RESTARTS = 5000
# A sequence shows no rate until its values have parted, which takes longer in a larger space.
_PATIENCE_A_DIMENSION, _LEAST_PATIENCE, _MOST_PATIENCE = 4, 10_000, 40_000  # steps
_STEPS_OVER_PATIENCE = 10
_BLOCKS = 1, 2, 4, 8, 16
_WIDEST_CALLED = 32  # a wider block of a user's products saves hardly a step
_DEAREST_CHECK_WATCHED = 0.5  # in steps, so that a callback hears of the run every few of them


def make_plan(
    operator: Priced,
    factorization: Factorization,
    target: Target,
    options: Options,
    monitor: Monitor,
) -> Plan:
    """A plan for an iteration on this factorization, with the restarts that the solve has left."""
    k, space, vector_bytes = target.k, min(operator.shape), factorization.vector_bytes
    affordable = _affordable(vector_bytes, costs.basis_budget(operator))
    if operator.traits.streamed:  # the result may take more than the budget, and a basis as much
        affordable = max(affordable, 3 * k * sum(operator.shape) // (2 * operator.shape[1]) // 2)
    block = min(options.block_size or _block(operator, target, options, affordable), space)
    if options.basis_size is None:
        largest = max(affordable, _least_basis(k, block))
        if target.seeks_floor and not operator.traits.streamed:  # or it might never end
            largest = max(largest, 2 * k + 40)
        basis = min(largest, _first_basis(operator, target, options, block, vector_bytes))
    else:
        block = _block_within(k, options, block, space)
        basis = largest = options.basis_size
    # Past the whole space F shrinks to nothing, so no restart is ever needed.
    basis, largest = (min(size, operator.shape[1]) for size in (basis, largest))
    memory.require(
        basis * vector_bytes, f"a basis of {basis} vectors", "lower k, basis_size or block_size"
    )

    max_restarts = _DEFAULT_MAX_RESTARTS if options.max_restarts is None else options.max_restarts
    is_lanczos = options.method == "lanczos"
    sides, is_watched = len(factorization.bases), monitor.callback is not None
    patience = patience_in(space) // block
    return Plan(
        block=block,
        basis=basis,
        largest_basis=largest,
        max_restarts=0 if is_lanczos else max_restarts - monitor.restarts,
        check_cost=functools.partial(_check_cost, operator, block, vector_bytes, sides, is_watched),
        patience=patience,
        most_steps=_STEPS_OVER_PATIENCE * patience if options.max_restarts is None else math.inf,
        widest_block=options.block_size or min(_BLOCKS[-1], max(k, 2), (largest - k) // 6),
        restart=harmonic_restart if options.method == "harmonic" else ritz_restart,
        guarantee=options.guarantee,
        fixed_steps=is_lanczos and options.basis_size is not None,
    )


def patience_in(space: int) -> int:
    """The steps after which a run in so many dimensions is given up, if it is too slow."""
    return min(max(_PATIENCE_A_DIMENSION * space, _LEAST_PATIENCE), _MOST_PATIENCE)


def best_block(operator: Priced, k: int) -> int:
    """Wider blocks read the data less often, and take more products."""
    cost = operator.cost
    if operator.traits.streamed:
        return min(max(cost.width, 2 * k), 2 * cost.width)
    if cost.width == 1 or operator.traits.hidden:
        return min(cost.width, _WIDEST_CALLED)
    return min(_BLOCKS, key=lambda block: costs.iteration(operator, k, block))


def _block(operator: Priced, target: Target, options: Options, affordable: int) -> int:
    cost, k = operator.cost, target.k
    if operator.traits.streamed:
        wanted = best_block(operator, cost.width if options.cutoff else k)
        if not operator.traits.fused:  # the block's long image is held between two reads
            wanted = min(wanted, max(k, memory.budget() // (16 * max(operator.shape))))
        return max(2, min(wanted, (affordable - k) // (4 if affordable > 4 * k else 2)))
    if operator.traits.hidden:
        # A user's limits would leave a wide block too few steps, and only workers ask for one.
        has_limits = options.basis_size or options.max_restarts is not None
        if has_limits and not operator.traits.concurrent:
            return 1
        affordable = min(affordable, options.basis_size or affordable)
    elif target.seeks_floor:
        return 1
    return max(1, min(best_block(operator, k), affordable // 8))


def _affordable(vector_bytes: int, budget: int) -> int:
    """The most vectors that fit the budget, together with their projected matrix."""
    fitting = (math.sqrt(vector_bytes**2 + 32 * budget) - vector_bytes) / 16
    return min(int(fitting), costs.LARGEST_BASIS)


def _least_basis(k: int, block: int) -> int:
    return k + max(2 * block, k // 4, 4)


def _first_basis(
    operator: Priced, target: Target, options: Options, block: int, vector_bytes: int
) -> int:
    """It grows if restarts pile up."""
    k, space = target.k, operator.shape[1]
    if options.method == "lanczos":
        return max(costs.LARGEST_BASIS, _least_basis(k, block))
    if target.seeks_floor:
        # A basis that holds the whole space ends the run, however ill-conditioned the operator.
        usual = max(_affordable(vector_bytes, memory.budget()), 2 * k + 30 * block)
        ample = max(4 * k + 30 + 30 * block, 2**23 // space)
        return space if space <= costs.LARGEST_BASIS else min(usual, ample)
    if operator.traits.streamed:
        return k + max(16 * block, k)
    # Larger where products are dear beside orthogonalisation.
    small, large = 2 * k + 30 + 6 * block, 4 * k + 60 + 20 * block
    product = costs.both_products(operator, block)
    balanced = product / (costs.ORTHOGONALIZATION * math.sqrt(block) * vector_bytes / 8)
    return min(max(small, int(balanced)), large)


def _check_cost(
    operator: Priced, block: int, vector_bytes: int, sides: int, is_watched: bool, size: int
) -> float:
    """A convergence check on a basis of this size, in steps."""
    check = costs.eigh(size, operator.dtype) * (costs.SVD_OVER_EIGH if sides == 2 else 1)
    entries = size * vector_bytes / operator.dtype.itemsize
    steps = (costs.CHECK + check) / costs.step(operator, block, entries)
    return min(steps, _DEAREST_CHECK_WATCHED) if is_watched and size < 100 else steps


def _block_within(k: int, options: Options, block: int, space: int) -> int:
    """The block that leaves the user's `basis_size` room to work."""
    basis = options.basis_size or 0
    if options.method == "lanczos":
        block = options.block_size or 1
        if min(basis - basis % block, space) < k and basis < space:
            raise ValueError(f"basis_size={basis} must hold k={k} vectors, in blocks of {block}")
        return min(block, space)
    if basis >= space:
        return block
    if basis < k + (options.block_size or 1):
        raise ValueError(
            f"basis_size={basis} leaves no room to restart: it must be at least "
            f"k + block_size = {k + (options.block_size or 1)}"
        )
    return options.block_size or min(block, max(1, (basis - k) // 3), basis - k)
