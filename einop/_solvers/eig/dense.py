"""Every eigenvalue by LAPACK: of the whole matrix, or of the factors of a Kronecker form."""

import functools
from collections.abc import Iterable

import numpy as np

from einop._direct.diagonals import diagonal_of
from einop._direct.factorized import kronecker_form
from einop._run.counting import finite
from einop._solvers.eig.pencil import Pencil, Transform
from einop._solvers.eig.request import Found, Request
from einop._support.arrays import Array, double, epsilon, outer_rows, shaken


def by_structure(pencil: Pencil, request: Request) -> Found | None:
    backend = pencil.operator.backend
    if pencil.mass or pencil.inverse:
        return None
    if (diagonal := diagonal_of(backend)) is not None:
        values, errors = (
            finite(diagonal * np.ones(backend.shape[0], complex)),
            np.zeros(backend.shape[0]),
        )
        chosen = request.wanted(values, errors)
        vectors = (chosen[:, None] == np.arange(len(values))).astype(float)
        return Found(values[chosen], vectors, errors[chosen], "exact")
    if (form := kronecker_form(backend)) is None:
        return None
    spectra, bases, doubts = zip(
        *(_eigenpairs(finite(each)) for each in form.matrices), strict=True
    )

    def joined(parts: Iterable[Array]) -> Array:
        return functools.reduce((np.add if form.is_sum else np.multiply).outer, parts).ravel()

    values, sizes = joined(spectra) + form.shift, list(map(abs, spectra))
    spread = joined(map(np.add, sizes, doubts)) * (1 + 4 * epsilon(float)) - joined(sizes)
    chosen = request.wanted(values, spread)
    choices = np.column_stack(np.unravel_index(chosen, list(map(len, spectra))))
    return Found(values[chosen], outer_rows(list(bases), choices), spread[chosen], "kronecker")


def by_matrix(transform: Transform) -> Found:
    operator = transform.operator
    matrix = operator.precise.formed().astype(double(operator.dtype), copy=False)
    thetas, vectors, errors = _eigenpairs(matrix, operator.rounding)
    if transform.shift is not None:  # a singular mass gives zeros, for its infinite values
        least = epsilon(float) ** 2 * abs(thetas).max()
        thetas, errors = np.where(thetas, thetas, least), np.where(thetas, errors, least)
    return Found(transform.values(thetas), vectors, transform.value_errors(thetas, errors), "exact")


def _eigenpairs(matrix: Array, rounding: float = epsilon(float)) -> tuple[Array, Array, Array]:
    """The values, their vectors in rows, and how far each moves with the entries' rounding."""
    # The QR algorithm keeps the digits of light rows best if the heavy ones come first.
    order = np.argsort(-abs(matrix.diagonal()), kind="stable")
    is_graded = abs(matrix.diagonal()).max() > 1e4 * np.median(abs(matrix.diagonal()))
    order = order if is_graded else np.arange(len(matrix))
    matrix = matrix[np.ix_(order, order)]
    values, vectors = np.linalg.eig(matrix)
    others = np.linalg.eigvals(shaken(matrix, rounding))
    errors = np.array([abs(others - value).min() for value in values])
    return values.astype(complex), vectors[np.argsort(order)].T, errors
