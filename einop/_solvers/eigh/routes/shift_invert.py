"""The route through `(A - shift M)⁻¹ M`, whose largest values belong to those closest to the shift.

For `near`, that is the shift. For an end of the spectrum, the shift must lie just beyond it, which
a factorisation proves by being definite (Sylvester's law of inertia). `inverse_stages` iterates.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted
from einop._direct.assembly import has_entries
from einop._direct.shifted import factor_size, hermitian_entries, shifted_inversion
from einop._direct.solver import ROUNDING, SHIFT, Inversion
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._run import costs
from einop._run.counting import HermitianOperator, NotFinite, in_own_precision
from einop._run.inverses import counts_to_try, covers
from einop._run.monitor import log
from einop._run.solving import Declined
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._solvers.eigh.routes.inverse_stages import FarShift, closest_vectors
from einop._solvers.eigh.running import Rival, product_price
from einop._support import memory, threads
from einop._support.arrays import Array, double, random_block, row_norms, unit_rows
from einop._support.caching import cached_property

NAME = "shift-and-invert"

_LOOSEST_SOLVE = 1e-3
_ALLOWED_ERROR = 2e-12  # the backward error of a solve, which the default tolerance can absorb
_USUAL_STEPS = 300  # of Lanczos on A, at the easier end of a mesh's spectrum
_WORTH_PRICING = 1000  # products, since just to price a factorisation costs about a tenth of that
_SWAMPED = 1e-2
_MOST_MOVES, _MOST_RETREATS, _RETREAT = 8, 25, 8


def objection(operator: HermitianOperator, request: Request) -> str | None:
    if request.inverse:
        return None
    if not has_entries(operator.backend):
        return "no entries or inverse are at hand"
    is_end_with_mass = request.mass and request.which != "magnitude"
    return None if request.near is not None or is_end_with_mass else "Lanczos goes first"


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    pencil = _Pencil(operator, request)
    if request.inverse:
        return pencil.by_inverse(request.inverse)
    if request.near is not None:
        # Without pivots a sparse factor is far smaller, and usually still as good as is needed.
        inversion = pencil.inversion(request.near, _ALLOWED_ERROR)
        found = pencil.closest_to(request.near, inversion)
        if request.is_settled_by(found) or inversion.is_definite:
            return found
        del inversion
        return pencil.closest_to(request.near, pencil.inversion(request.near))
    # A stiffness is semidefinite, so zero is worth a try before any solve with the mass.
    if pencil.sign * pencil.inner_bound < 0:
        raise Declined("the wanted end is not near zero")
    if pencil.price > _USUAL_STEPS * product_price(operator, request):
        raise Declined("Lanczos may well be cheaper")
    return pencil.at_the_end(iter([0.0]))


def rivals(operator: HermitianOperator, request: Request) -> list[Rival]:
    """This route as a rival of Lanczos, where it can be one."""
    if not has_entries(operator.backend):
        return []
    pencil = _Pencil(operator, request)
    return [
        Rival(
            NAME,
            pencil.costs_less_than,
            lambda check: pencil.from_estimates(check.values, check.residuals[0]),
        )
    ]


def beside_heavy_lines(operator: HermitianOperator, request: Request) -> Eigenpairs:
    """For values that such lines have swamped, so that no Ritz value tells where to shift."""
    pencil = _Pencil(operator, request)
    if request.near is not None:
        return pencil.closest_to(request.near, pencil.inversion(request.near))
    if request.which == "magnitude":
        raise Declined("the wanted values lie within the spectrum")
    return pencil.at_the_end(pencil.beyond(pencil.inner_bound, math.inf))


def _guard(nbytes: float, work: float) -> None:
    if nbytes > memory.limit():
        raise Declined("its factors would not fit")


class _Pencil:
    """`A - shift M`, for any shift."""

    def __init__(self, operator: HermitianOperator, request: Request) -> None:
        self.operator, self.request = operator, request
        self.mass = request.mass.entries if request.mass else None
        self.sign = 1 if request.which == "smallest" else -1  # of the pencil, past the wanted end

    @cached_property
    def matrix(self) -> Any:
        self.operator.monitor.passes += 1
        return hermitian_entries(self.operator.backend, _guard)

    @cached_property
    def norm(self) -> float:
        return estimate_norm(self.operator, self.request.rng)

    def costs_less_than(self, price: float) -> bool:
        is_worth_asking = price > _WORTH_PRICING * costs.both_products(self.operator, 1)
        return is_worth_asking and self.price < price

    @cached_property
    def price(self) -> float:
        """Of a factorisation and the solves of one run."""
        try:
            sizes = factor_size(self.matrix if self.mass is None else self.matrix + self.mass)
        except Declined:
            return math.inf
        solves = 1.5 * costs.steps(self.request.k, 1)
        return costs.factorization(*sizes, solves, self.operator.dtype)

    @cached_property
    def inner_bound(self) -> float:
        """The wanted end lies at or beyond this, as far as unit vectors show."""
        masses = self.request.mass_norm if self.mass is None else self.mass.diagonal().real
        quotients = self.matrix.diagonal().real / masses
        return float(quotients.min() if self.sign > 0 else quotients.max())

    def inversion(self, shift: float, allowed: float = SHIFT) -> Inversion:
        if shift and self.request.mass and self.mass is None:
            raise Declined("the entries of mass are not at hand")
        log.debug("factorising at the shift %.6g", shift)
        if (inversion := shifted_inversion(self.matrix, self.mass, shift, _guard, allowed)) is None:
            raise Declined("no factorisation gives finite solves")
        return inversion

    def beyond(self, value: float, error: float) -> Iterator[float]:
        """Shifts ever farther past a Ritz value; and zero, at which so many spectra end."""
        sign, diagonal = self.sign, abs(self.matrix.diagonal())
        lightest = diagonal.min(where=diagonal > 0, initial=self.norm) / self.request.mass_norm
        last = sign * min(sign * value, sign * self.inner_bound)
        size = max(abs(last), lightest)
        if size < _SWAMPED * error:  # a heavy line has made that error
            error = size
        for retreat in range(_MOST_RETREATS):
            shift = last - sign * max(error, 100 * ROUNDING * size) * _RETREAT**retreat
            if sign * shift < 0 <= sign * last:
                yield 0.0
            yield (last := shift)

    def from_estimates(self, values: Array, error: float) -> Eigenpairs:
        """At the end where these Ritz values lie, of which the first has this error."""
        if self.request.which != "magnitude":
            return self.at_the_end(self.beyond(values[0], error))
        if values.min() < 0 < values.max():
            raise Declined("the wanted values lie at both ends")
        self.sign = -1 if values[0] > 0 else 1
        found = self.at_the_end(self.beyond(values[0], error))
        # The other end must lie within the last value's mirror image. A tie goes to the larger.
        tie = self.request.bounds(found)[-1] / self.request.mass_norm / 2
        least = abs(found.values[-1]) - self.sign * tie
        mirror = self.inversion(self.sign * least)
        if not (mirror.is_definite and self.sign * mirror.scale.real < 0):
            raise Declined("the other end has values as large")
        return found

    def at_the_end(self, shifts: Iterator[float]) -> Eigenpairs:
        """From the first of these shifts that lies past the end, moved closer while that pays."""
        moves = 0 if self.request.mass and self.mass is None else _MOST_MOVES
        while True:
            shift, inversion = self._first_definite(shifts)
            try:
                return self.closest_to(shift, inversion, may_move=moves > 0)
            except FarShift as far:
                shifts, moves = self.beyond(far.value, far.error), moves - 1
            del inversion  # before the next is made

    def _first_definite(self, shifts: Iterator[float]) -> tuple[float, Inversion]:
        for shift in shifts:
            inversion = self.inversion(shift)
            if inversion.is_definite and self.sign * inversion.scale.real > 0:
                return shift, inversion
            del inversion
        raise Declined("no shift that was tried lies past the end of the spectrum")

    def closest_to(self, shift: float, inversion: Inversion, may_move: bool = False) -> Eigenpairs:
        operator, request = self.operator, self.request
        # Solves run in SciPy's BLAS and the rest in NumPy's, whose idle threads spin and compete.
        with threads.serial_blas():
            try:
                vectors, values, errors, outcome = closest_vectors(
                    operator, request, inversion, shift, self.norm, may_move
                )
            except NotFinite:
                if request.inverse:
                    raise
                raise Declined("the solves overflow") from None
            return verified(
                operator, request, vectors, self.norm, "inverse", outcome, errors, values
            )

    def by_inverse(self, inverse: Backend) -> Eigenpairs:
        """Another operator's inverse can lead to true eigenpairs that are not the closest."""
        request, near = self.request, self.request.near or 0.0
        vector = random_block(request.rng, 1, inverse.shape[0], double(self.operator.dtype))
        image = self._shifted(vector)
        back = in_own_precision(inverse.forward, inverse, image)
        if not np.isfinite(back).all():
            raise ValueError(
                "inverse= gave NaN or infinity; if near is an eigenvalue, move it a little"
            )
        miss = row_norms(self._shifted(back) - image)[0] / (row_norms(image)[0] or 1)
        if miss > _LOOSEST_SOLVE:
            raise ValueError(
                f"inverse= does not invert A - near * mass for near={near:g}: a trial solve left "
                f"a relative residual of {miss:.1e}; give that solve, or tighten its tolerance"
            )
        scale = (self.norm + abs(near) * request.mass_norm) or 1.0
        least = request.mass.least if request.mass else 1.0
        found = self._by_any_shift(Inversion(ScaledPermuted(inverse, scale), scale))
        if found.outcome is Outcome.CONVERGED and (lost := vector - back).any():
            distance = row_norms(self._shifted(unit_rows(lost)))[0] / least
            if distance < abs(found.values[0] - near) / 2 - found.residuals[0] / least:
                raise ValueError(
                    f"inverse= leaves out an eigenvalue within {distance:.1e} of near, as a "
                    "pseudo-inverse does; move near and the solve a little"
                )
        return found

    def _by_any_shift(self, inversion: Inversion) -> Eigenpairs:
        """A solve at another shift has the right vectors, but may put them in another order."""
        request, near, size = self.request, self.request.near or 0.0, self.operator.shape[0]
        for k in counts_to_try(request.k, size):
            self.request = replace(request, k=k)
            found = self.closest_to(near, inversion)
            distances, offsets = abs(found.values - near), found.errors / 2
            noise = found.residuals * row_norms(found.vectors) ** 2
            is_final = k == size or not self.request.is_met_by(found, is_final=True)
            if is_final or covers(distances, offsets, noise, request.k):
                # They may agree on another operator's vector, which only its residual shows.
                return replace(found, errors=found.errors + noise).take(np.arange(request.k))
        raise ValueError(
            f"inverse= does not invert A - near * mass for near={near:g}: it solves at a shift "
            f"about {offsets.max():.1e} from that; give the solve for this near"
        )

    def _shifted(self, block: Array) -> Array:
        request = self.request
        weighed = request.inner.weigh(block) * ((request.near or 0.0) * request.mass_norm)
        return self.operator.in_double(block) - weighed
