"""Whether any value hides below those that a user's inverse or preconditioner has led to.

The inverse of an indefinite operator makes nothing of a deep negative value, so no iteration on it
sees that. The entries rule one out cheaply, if they can be had. Otherwise a search does.
"""

from contextlib import suppress

from einop._direct.shifted import Pencil
from einop._direct.solver import declining
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.guarantee.definiteness import NegativeSearch
from einop._krylov.protocol import Product
from einop._krylov.start import estimate_norm
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.entries import reveals_entries, visible
from einop._run.units import HEAVY, MANY_SAMPLES, Units, filled, spread, weighted
from einop._solvers.eigh.request import Request
from einop._support.arrays import Array, double, row_norms, unit_rows
from einop._support.declined import Declined


def may_hide_a_value(
    operator: HermitianOperator,
    request: Request,
    vectors: Array,
    inverse: Product,
    norm: float,
    floor: float,
    reach: float,
) -> bool:
    """The run that gave `vectors` would have seen one above `floor`, or within `reach` below it."""
    search = _search(operator, request, vectors, inverse, norm, floor)
    step = costs.PRECONDITIONER * costs.one_product(operator, 1) + costs.VECTOR_STEP
    # Of a mass whose entries are hidden only the sign is known, which serves a shift of zero.
    mass = request.mass.entries if request.mass else None
    is_shiftable = mass is not None or not request.mass
    if (is_shiftable or floor <= reach) and reveals_entries(operator, search.steps * step):
        pencil, shift = Pencil(visible(operator), mass, declining()), (floor - reach) * is_shiftable
        with suppress(Declined):
            if pencil.lower_bound(1) >= shift:
                return False
            if costs.factorization(*pencil.factor_size(), 0, operator.dtype) < search.steps * step:
                inversion = pencil.inversion(shift)
                if inversion and inversion.is_definite and inversion.scale.real > 0:
                    return False
                if is_shiftable:
                    return True
    return search.finds_one()


def _search(
    operator: HermitianOperator,
    request: Request,
    vectors: Array,
    inverse: Product,
    norm: float,
    floor: float,
) -> NegativeSearch:
    """In units that make the lines alike, where a heavy one would swell the condition number."""
    scales: Array | float = 1.0
    if spread(row_norms(operator.signature[1].T), 2) > HEAVY:
        diagonal = filled(Units.of(operator, MANY_SAMPLES // 2).diagonal)
        scales = (diagonal.min() / diagonal) ** 0.5
        norm = estimate_norm(weighted(operator.precise, scales, scales), request.rng, steps=2)
    weigh, shift = request.inner.weigh, floor * request.mass_norm

    def shifted(block: Array) -> Array:
        block = block * scales
        return (operator.in_double(block) - shift * weigh(block)) * (scales / (norm or 1))

    def scaled_inverse(block: Array) -> Array:
        return inverse(block / scales) / scales

    known = unit_rows(weigh(unit_rows(vectors.astype(double(vectors.dtype)))) * scales)
    chance, rng = request.tolerance.chance, request.rng
    return NegativeSearch(shifted, scaled_inverse, orthonormal(known, rng), rng, chance)
