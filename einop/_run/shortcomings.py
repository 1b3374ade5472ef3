"""Whether a solve counts as converged, and the words for why it does not."""

import math
from dataclasses import replace

import numpy as np

from einop._krylov.iteration import Outcome
from einop._run.options import Options
from einop._run.triplets import Triplets
from einop._support.arrays import epsilon
from einop._support.public import public
from einop._support.wording import advice, argument, setting

SWAMPED = (
    "some rows or columns are so much larger than the others that they swamp the wanted values. "
    "Put the unknowns in like units, or eliminate those that a huge penalty pins or ties. If the "
    "operator is a function, its matrix may do"
)


@public
class ConvergenceWarning(UserWarning):
    """A solver returned a result that does not meet its tolerance."""

    _digits: int | None = None
    """Those of the user's products, if their noise is the cause."""
    _is_too_slow = False


def not_converged(solver: str, cause: str, scope: str = "") -> ConvergenceWarning:
    return ConvergenceWarning(f"{solver} did not converge{scope}: {cause}")


def too_slow(cause: str, remedy: str) -> str:
    return f"the iteration was so slow that it could not finish, since {cause}. {remedy}"


def too_noisy(noise: float, source: str = "the operator's products") -> str:
    digits = _digits(noise)
    return (
        f"{source} are only good to about {digits} digits, so pass "
        f"{argument('tol')}=1e-{max(digits - 1, 1):02} or more, or make them more accurate"
    )


def _digits(noise: float) -> int:
    return math.floor(-math.log10(noise))


def verdict(
    solver: str, found: Triplets, options: Options, restarts: int
) -> tuple[bool, UserWarning | None]:
    """Whether `found` meets the tolerance; and a warning if not, or only in single precision."""
    if options.accepts(found):
        return True, None
    in_single = replace(options, tolerance=replace(options.tolerance, dtype=np.dtype(np.float32)))
    if found.noise.is_single_precision and not options.tolerance.tol and in_single.accepts(found):
        return True, UserWarning(
            f"a part of this {options.tolerance.dtype} operator computes in single precision, so "
            f"{solver} solved it to that, with residuals up to {found.residuals.max():.0e}. "
            "Compute in double for more digits, or give the operator a single-precision dtype"
        )
    if found.outcome is Outcome.STOPPED:
        return False, None
    noise = None
    if found.noise.level > 30 * epsilon(options.tolerance.dtype):
        noise = max(found.noise.level, found.residuals.max() / (found.norm or 1))
    cause = f"{_state(found, options)}; {_remedy(found.outcome, options, noise)}"
    warning = not_converged(solver, cause, f" in {restarts} restarts")
    warning._is_too_slow = found.outcome is Outcome.TOO_SLOW
    warning._digits = _digits(noise) if noise and not warning._is_too_slow else None
    return False, warning


def _state(found: Triplets, options: Options) -> str:
    if not len(found.values):
        return "no value was found"
    if found.outcome is Outcome.SWAMPED:
        return f"the largest residual is {found.residuals.max():.1e}"
    bounds = np.broadcast_to(options.bounds(found), found.residuals.shape)
    if (found.residuals <= bounds).all():
        return "the residuals are small, but the search for missed values is unfinished"
    worst = np.argmax(found.residuals - bounds)
    residual, bound = found.residuals[worst], bounds[worst]
    return f"the largest residual is {residual:.1e}, above the tolerance of {bound:.1e}"


def _remedy(outcome: Outcome, options: Options, noise: float | None) -> str:
    if outcome is Outcome.SWAMPED:
        return SWAMPED
    if outcome is Outcome.TOO_SLOW or (
        outcome is Outcome.OUT_OF_RESTARTS and not options.is_tunable
    ):
        solve = "a solve as inverse=, " * options.lacks_inverse
        if solve and options.which == "smallest":
            solve = f"a {'better ' * bool(options.preconditioner)}preconditioner, {solve}"
        more = "a larger basis_size and max_restarts"
        more = more if options.is_tunable else "this result as start= to go on"
        helps = advice(f"{solve}a looser tol, or {more}", "a looser --tol")
        cause = "the gaps between the wanted values are tiny relative to the norm"
        return too_slow(cause, f"Give {helps}")
    if noise:
        return too_noisy(noise, "the solves of inverse=") if options.inverse else too_noisy(noise)
    if options.method == "lanczos":
        return f"{advice('raise basis_size, or ')}use {setting('method', 'ritz')}"
    if outcome is Outcome.OUT_OF_RESTARTS:
        return advice(
            "raise max_restarts or basis_size, or pass this result as start= to go on",
            "raise --tol, or give --checkpoint and run it again to go on",
        )
    if options.inverse:
        return "inverse= solves with another operator, or inexactly; correct it, or raise tol"
    return f"rounding error allows no smaller residual; raise {argument('tol')}"
