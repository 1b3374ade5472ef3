"""The entries behind a user's function, recovered within a solve once they are likely to pay.

They are kept for that solve alone, since a function may change between two.
"""

import math

from einop._backends.base import Backend
from einop._backends.sparse import Sparse
from einop._direct.assembly import has_entries
from einop._direct.recovery.rounds import Recovery
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.monitor import log
from einop._support.declined import Declined


def visible(operator: CountingOperator) -> Backend:
    """Its backend; or in place of a function, the matrix that this solve has recovered."""
    found = operator.monitor.recovered.get(operator.backend)
    return found if isinstance(found, Backend) else operator.backend


def may_have_entries(operator: CountingOperator) -> bool:
    """Whether they are at hand, or might be recovered."""
    traits = operator.traits
    is_candidate = traits.hidden and not (traits.inexact or traits.streamed)
    return is_candidate or has_entries(operator.backend)


def reveals_entries(operator: CountingOperator, cost: float = math.inf) -> bool:
    """Whether they are at hand, after any recovery that is worth it to spare this cost."""
    if has_entries(visible(operator)) or not may_have_entries(operator):
        return has_entries(visible(operator))
    monitor, backend, product = operator.monitor, operator.backend, costs.one_product(operator, 1)
    if cost < costs.WORTH_A_LOOK * costs.one_product(operator, backend.cost.width):
        return False
    if backend not in monitor.recovered:
        monitor.recovered[backend] = Recovery(backend)
    if (recovery := monitor.recovered[backend]) is None:
        return False

    def pays() -> bool:
        entries = recovery.shape[0] * recovery.row_entries
        products = (recovery.products + recovery.foreseen) / backend.cost.width
        return costs.recovery(products * product, recovery.foreseen, entries) < cost

    before = recovery.products
    try:
        while not recovery.is_done and (not recovery.products or pays()):
            recovery.advance()
    except Declined as reason:
        log.debug("the operator is not sparse: %s", reason)
        monitor.recovered[backend] = None
    monitor.products += recovery.products - before
    monitor.passes += backend.reads(1) * (recovery.products - before)
    if recovery.is_done:
        log.debug("recovered %d entries from %d products", recovery.matrix.nnz, recovery.products)
        matrix = recovery.matrix.astype(backend.dtype, copy=False)
        monitor.recovered[backend] = Sparse.from_scipy(matrix)
    return recovery.is_done
