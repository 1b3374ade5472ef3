"""The means that an iteration is given: its block, its basis and its restarts."""

from collections.abc import Callable
from dataclasses import dataclass

from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.restart import ritz_restart


@dataclass(frozen=True)
class Plan:
    block: int
    basis: int
    largest_basis: int
    """What the basis may grow to, if restarts pile up."""
    max_restarts: int
    check_cost: Callable[[int], float]
    """What a convergence check on a basis of some size costs, in steps."""
    patience: int
    """The steps after which a sequence is given up, if its rate says that it cannot finish."""
    most_steps: float
    """What counts as finishing, for one sequence. `max_restarts` may allow fewer."""
    widest_block: int = 1
    """What the block may grow to, if a value was missed."""
    restart: Callable[[Factorization, Ritz, int], None] = ritz_restart
    guarantee: bool = True
    """Whether to show that no value was missed."""
    fixed_steps: bool = False
    """The paper's Algorithm 2: fill the basis once, whatever the residuals say."""
