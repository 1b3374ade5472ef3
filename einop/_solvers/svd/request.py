"""What the user asked of `svd`, checked and flattened."""

from dataclasses import dataclass

from einop._krylov.iteration import Outcome
from einop._krylov.target import Target
from einop._krylov.transform import Transform
from einop._run.counting import CountingOperator
from einop._run.options import Options
from einop._run.triplets import Triplets
from einop._solvers.svd.target import SingularTarget
from einop._support.wording import setting

METHODS = "auto", "lanczos", "ritz", "harmonic", "inverse", "exact"
_PRECONDITIONED = "smallest", "auto", None
NEEDS_ITERATION = "the method or an option asks for an iteration"


@dataclass(frozen=True)
class Request(Options):
    is_tunable = True

    may_square: bool = True
    """False once it is known that AᴴA would lose the wanted values."""
    is_deflated: bool = False
    """Whether values were projected out, which leaves rounding errors that are no user's fault."""

    def __post_init__(self) -> None:
        if self.which not in ("largest", "smallest"):
            raise ValueError(f'which must be "largest" or "smallest", not {self.which!r}')
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}")
        if self.which == "largest" and (self.method in ("harmonic", "inverse") or self.inverse):
            asked = "inverse=" if self.inverse else setting("method", self.method)
            raise ValueError(
                f"{asked} finds the smallest triplets; give {setting('which', 'smallest')}"
            )
        if self.inverse and self.method not in ("auto", "inverse"):
            raise ValueError(f'inverse= goes with method="inverse", not {self.method!r}')
        if self.preconditioner and (self.which, self.method, self.inverse) != _PRECONDITIONED:
            raise ValueError(
                'preconditioner= goes with which="smallest", and with no method or inverse='
            )
        super().__post_init__()

    @property
    def allows_shortcuts(self) -> bool:
        """Whether a route that is far cheaper may stand in for the iteration on A."""
        return self.method == "auto" and not (self.block_size or self.checkpoint or self.inverse)

    @property
    def has_default_options(self) -> bool:
        """Whether, besides, the user gave nothing that only an iteration could use."""
        unset = self.basis_size is self.max_restarts is self.start is None
        return self.allows_shortcuts and unset and not self.has_callback

    def allows_gram(self, operator: CountingOperator) -> bool:
        """A Gram matrix spares a stream most of its reads, but in memory a start may do as much."""
        return self.allows_shortcuts if operator.traits.streamed else self.has_default_options

    def target(self, transform: Transform | None = None) -> Target:
        """What an iteration is to find. It follows a cutoff only if its basis may grow."""
        cutoff = self.cutoff if self.basis_size is None and self.method != "lanczos" else None
        return SingularTarget(self.k, self.which, self.tolerance, cutoff, transform or Transform())

    @property
    def lacks_inverse(self) -> bool:
        return self.which == "smallest" and not self.inverse

    def bound(self, triplets: Triplets) -> float:
        return self.tolerance.bound(triplets.values, triplets.norm)

    def is_settled_by(self, triplets: Triplets) -> bool:
        if self.is_met_by(triplets) or self.method == "lanczos":
            return True
        if triplets.noise.level * triplets.norm > self.bound(triplets):
            return True
        if triplets.outcome is Outcome.CONVERGED:
            return bool(triplets.residuals.max() <= self.tolerance.attainable * triplets.norm)
        return triplets.outcome is not Outcome.UNCERTAIN
