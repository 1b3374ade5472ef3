"""The route through LAPACK's dense eigensolver, on the operator formed as a matrix."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from einop._direct.graded import accurate_eigh
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.mass import Mass
from einop._run.routes import Rival
from einop._run.units import filled
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._support.arrays import Array
from einop._support.declined import Declined
from einop._support.threads import with_all_of_blas

NAME = "the dense eigensolver"


def objection(operator: HermitianOperator, request: Request) -> str | None:
    if request.has_callback or request.inverse:
        return "an option asks for an iteration"
    is_tiny = costs.is_tiny(operator.shape) and not operator.traits.hidden
    if not is_tiny and request.k < costs.EXACT_FROM_SHARE * operator.shape[0]:
        return "few of the eigenpairs are wanted"
    return None if costs.fits_densely(operator) else "the matrix would not fit"


def rivals(
    operator: HermitianOperator, request: Request, cost_to_come: Callable[[Any], float]
) -> list[Rival]:
    """This route as a rival of an iteration, if it can be one."""
    price = costs.forming(operator) + costs.eigh(operator.shape[0], operator.dtype)

    def is_due(iteration: Any) -> bool:
        return price < cost_to_come(iteration)

    rival = Rival(NAME, is_due, lambda _: run(operator, request))
    return [rival] if costs.is_last_resort(operator) else []


def run(operator: HermitianOperator, request: Request, needs_digits: bool = False) -> Eigenpairs:
    """A graded matrix gets Jacobi's method if that is cheap, or with `needs_digits`."""
    matrix, mass = operator.formed(), request.mass
    needs_digits |= costs.is_cheap_by_jacobi(operator.shape)
    decompose = functools.partial(with_all_of_blas, accurate_eigh if needs_digits else _by_lapack)
    if mass is None:
        values, vectors, zeros = decompose(matrix)
        norm = float(abs(values).max())
    else:
        norm = estimate_norm(operator, request.rng)
        values, vectors, zeros = _of_pencil(matrix / (norm or 1), mass, decompose)
        values *= norm / mass.norm
    is_graded = not zeros.any()
    wanted = request.wanted(values, 0 if is_graded else norm)
    known = (zeros[wanted], values[wanted]) if is_graded else (None, None)
    found = verified(operator, request, vectors.T[wanted], norm, "exact", Outcome.CONVERGED, *known)
    return replace(found, is_unswamped=needs_digits)


def _by_lapack(matrix: Array) -> tuple[Array, Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors, np.full(len(values), np.inf)


def _of_pencil(
    matrix: Array, mass: Mass, decompose: Callable[[Array], tuple[Array, Array, Array]]
) -> tuple[Array, Array, Array]:
    """Through `L⁻¹ A L⁻ᴴ`, with the heavy lines last, so that L spreads none onto a light one."""
    scaled = matrix * mass.scales * mass.scales[:, None]
    weights = mass.operator.formed() / mass.norm * mass.scales * mass.scales[:, None]
    peaks = abs(scaled).max(axis=1)
    order = np.argsort((abs(scaled) / filled(peaks)).max(axis=1) * peaks, kind="stable")
    try:
        factor = np.linalg.cholesky(weights[np.ix_(order, order)])
    except np.linalg.LinAlgError as error:
        raise Declined(str(error)) from None
    solve = functools.partial(scipy.linalg.solve_triangular, factor, lower=True, check_finite=False)
    half = solve(solve(scaled[np.ix_(order, order)]).conj().T) / 2
    values, vectors, zeros = decompose(half + half.conj().T)
    return values, solve(vectors, trans="C")[np.argsort(order)] * mass.scales[:, None], zeros
