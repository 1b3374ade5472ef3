"""The block and the basis, from the operator's shape and cost and never from a clock."""

import math

from einop._krylov.iteration import Plan
from einop._krylov.restart import harmonic_restart, ritz_restart
from einop._routes.monitor import CountingOperator
from einop._routes.request import Request
from einop._support import memory

_DEFAULT_MAX_RESTARTS = 5000
_STEP_OVERHEAD = 500_000  # the interpreter's share of a step, in reads of one entry
_WIDE_FROM_ENTRIES = 4_000_000
_BLAS_BLOCK = 16


def make_plan(operator: CountingOperator, request: Request, vector_bytes: int) -> Plan:
    """A plan in which each basis vector takes `vector_bytes`."""
    k, space = request.k, min(operator.shape)
    affordable = _affordable(vector_bytes)
    block = min(request.block_size or _block(operator, request, affordable), space)
    if request.basis_size is None:
        largest = max(affordable, k + max(2 * block, k // 4, 4))
        restarts_early = request.which == "largest" and request.method != "lanczos"
        basis = min(largest, _first_basis(operator, k, block)) if restarts_early else largest
    else:
        block = _block_within(request, block, space)
        basis = largest = request.basis_size
    # Past the whole space the frontier shrinks to nothing, so no restart is ever needed.
    basis, largest = (min(size, operator.shape[1]) for size in (basis, largest))
    memory.require(
        basis * vector_bytes, f"a basis of {basis} vectors", "lower k, basis_size or block_size"
    )

    max_restarts = _DEFAULT_MAX_RESTARTS if request.max_restarts is None else request.max_restarts
    is_lanczos = request.method == "lanczos"
    work = operator.cost.work or 20 * sum(operator.shape)
    slowness = 100 if operator.cost.streamed else 1
    return Plan(
        k=k,
        which=request.which,
        tolerance=request.tolerance,
        block=block,
        basis=basis,
        largest_basis=largest,
        max_restarts=0 if is_lanczos else max_restarts - operator.monitor.restarts,
        step_cost=_STEP_OVERHEAD + 2 * work * slowness * math.ceil(block / operator.cost.width),
        restart=harmonic_restart if request.method == "harmonic" else ritz_restart,
        # Whoever asks for a block of one gets the paper's algorithm, at the paper's cost.
        copies_to_doubt=2 if request.block_size == 1 else block,
        fixed_steps=is_lanczos and request.basis_size is not None,
    )


def _affordable(vector_bytes: int) -> int:
    """The most vectors that fit the budget, together with their projected matrix."""
    return int((math.sqrt(vector_bytes**2 + 32 * memory.budget()) - vector_bytes) / 16)


def _block(operator: CountingOperator, request: Request, affordable: int) -> int:
    """At least two, so that a repeated value shows itself."""
    cost, k = operator.cost, request.k
    if cost.streamed:
        wanted = min(max(cost.width, 2 * k), 2 * cost.width)
        if not cost.fused:  # the block's image on the long side is held between two reads
            wanted = min(wanted, max(k, memory.budget() // (16 * max(operator.shape))))
        return max(2, min(wanted, (affordable - k) // 4))
    if request.which == "smallest" or (cost.work or 0) < _WIDE_FROM_ENTRIES or cost.width == 1:
        return 2
    # Past what one read carries, only BLAS gains from a wider block, and only for many triplets.
    wanted = (
        _BLAS_BLOCK
        if cost.width < 8 and (k >= 24 or not cost.fused)
        else min(cost.width, max(k, 4))
    )
    return max(2, min(wanted, affordable // 8))


def _first_basis(operator: CountingOperator, k: int, block: int) -> int:
    """Larger where products are dear beside orthogonalisation; it grows if restarts pile up."""
    if operator.cost.streamed:
        return k + 16 * block
    small, large = 2 * k + 10 * block, 4 * k + 30 * block
    if operator.cost.work is None:
        return max(large, 100)
    return min(max(small, int(operator.cost.work / (8 * operator.shape[1]))), large)


def _block_within(request: Request, block: int, space: int) -> int:
    """The block that leaves the user's `basis_size` room to work."""
    k, basis = request.k, request.basis_size or 0
    if request.method == "lanczos":
        block = request.block_size or 1
        if min(basis - basis % block, space) < k and basis < space:
            raise ValueError(f"basis_size={basis} must hold k={k} vectors, in blocks of {block}")
        return min(block, space)
    if basis >= space:
        return block
    if basis < k + (request.block_size or 1):
        raise ValueError(
            f"basis_size={basis} leaves no room to restart: it must be at least "
            f"k + block_size = {k + (request.block_size or 1)}"
        )
    return request.block_size or min(block, max(2, (basis - k) // 3), basis - k)
