"""All that the iteration is told: what to find, and with how much."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from einop._krylov.convergence import Cutoff, Tolerance
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.protocol import Which
from einop._krylov.restart import ritz_restart


@dataclass(frozen=True)
class Plan:
    k: int
    which: Which
    tolerance: Tolerance
    block: int
    basis: int
    largest_basis: int
    max_restarts: int
    check_cost: Callable[[int], float]
    """What a convergence check on a basis of some size costs, in steps."""
    widest_block: int = 1
    """For the sequences that follow a miss."""
    restart: Callable[[Factorization, Ritz, int], None] = ritz_restart
    guarantee: Literal["always", "if suspect", "never"] = "always"
    fixed_steps: bool = False
    """Algorithm 2: fill the basis once, whatever the residuals say."""
    least_share: float = 0.0
    """Of the norm: a wanted value below it is lost in rounding error, which ends the run."""
    cutoff: Cutoff | None = None
    """Sets k from the values, as they come."""
    basis_for: Callable[[int], int | None] = lambda k: None
    """The basis that a larger k needs, or None if the iteration is no longer the way to it."""
