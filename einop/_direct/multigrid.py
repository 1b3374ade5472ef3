"""An approximate inverse of a sparse matrix that is too large to factorise.

PyAMG builds the coarse grids, and the cycle is ours. With a forward sweep before the coarse grid
and a backward one after it, the cycle of a Hermitian matrix is positive definite even if the
matrix is not. The search for missed eigenvalues relies on that.
"""

import importlib.util
import itertools
from collections.abc import Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost
from einop._backends.composites.composite import ScaledPermuted
from einop._backends.diagonal import Diagonal
from einop._direct.solver import ROUNDING, Solver, binary_scale, diagonal_sign
from einop._support import memory
from einop._support.arrays import Array, double, random_block
from einop._support.declined import Declined
from einop._support.extras import need
from einop._support.warning_filters import muted

_COARSEST, _LARGEST_COARSEST = 200, 1000
_MOST_FILL = 16  # the entries of all coarse grids, over those of the finest
_MOST_LEVELS, _SAMPLED_ROWS = 30, 64
_BYTES_AN_ENTRY = 150  # with all grids, while they are built
_WORK_AN_ENTRY = 60  # in dense entries, for each entry of the finest grid
_TRIAL_SWEEPS, _SWEEPS_A_CYCLE = 4, 3  # that make an error smooth, and that a cycle costs
_ZERO = ROUNDING**0.5  # beside a unit diagonal: it may be the noise in a null space
_UNEVEN = 30  # a diagonal that varies less saves too few steps to begin again for


def approximate_inverse(matrix: Any) -> Backend:
    """A cycle of multigrid, or else the inverse of the diagonal.

    That of a Hermitian matrix is definite. Raises `Declined` if neither would help.
    """
    diagonal = matrix.diagonal()
    sizes = abs(diagonal[diagonal != 0])
    if not (sign := diagonal_sign(diagonal)) or not len(sizes):
        raise Declined("its diagonal has both signs, or is zero")
    fits = matrix.nnz < 2**31 and matrix.nnz * _BYTES_AN_ENTRY < memory.limit()
    if fits and importlib.util.find_spec("pyamg"):
        scale = sign * binary_scale(matrix.data)
        with suppress(Declined), muted(), np.errstate(all="ignore"):
            return ScaledPermuted(Cycle(matrix.astype(double(matrix.dtype)) / scale), 1 / scale)
    if len(sizes) < len(diagonal) or sizes.max() < _UNEVEN * sizes.min():
        raise Declined("multigrid is not installed or does badly, and the diagonal is even")
    return Diagonal(1 / diagonal.astype(double(diagonal.dtype)))


class Cycle(Solver):
    """A V-cycle. Raises `Declined` unless its coarse grids gain more than they cost."""

    def __init__(self, matrix: Any) -> None:
        pyamg, self.sweep = need("pyamg"), need("pyamg.relaxation.relaxation").gauss_seidel
        self.shape, self.dtype = matrix.shape, matrix.dtype
        is_empty = np.asarray(abs(matrix).sum(axis=1)).ravel() == 0  # as outside a mask
        matrix = _for_pyamg(matrix + scipy.sparse.diags_array(is_empty * 1.0))
        if not matrix.diagonal().all():
            raise Declined("a sweep would divide by zero")
        if matrix.dtype.kind == "c":  # "local" draws nothing from NumPy's global generator
            smooth = "jacobi", {"weighting": "local"}
            solver = pyamg.smoothed_aggregation_solver(matrix, smooth=smooth, max_coarse=_COARSEST)
            levels = solver.levels
        else:
            levels = _classical_levels(matrix)
        *matrices, last = _with_lone_points_held(levels)
        self.grids = [
            tuple(map(_for_pyamg, (matrix, level.R, level.P)))
            for matrix, level in zip(matrices, levels, strict=False)
        ]
        is_positive = all(matrix.diagonal().real.min() > 0 for matrix in matrices)
        if last.shape[0] > _LARGEST_COARSEST or not is_positive:
            raise Declined("the matrix does not coarsen")
        self.coarsest = _definite_inverse(last.toarray())
        if self.grids and not self._beats_sweeps():
            raise Declined("the coarse grids add too little")

    @property
    def cost(self) -> Cost:
        return Cost(work=_WORK_AN_ENTRY * (self.grids[0][0].nnz if self.grids else 1))

    def _solve(self, block: Array, transposed: bool) -> Array:
        assert not transposed
        return np.array([self._cycled(row) for row in np.ascontiguousarray(block, self.dtype)])

    def _cycled(self, b: Array, depth: int = 0) -> Array:
        if depth == len(self.grids):
            return self.coarsest @ b
        (matrix, restriction, prolongation), x = self.grids[depth], np.zeros_like(b)
        self.sweep(matrix, x, b, sweep="forward")
        x += prolongation @ self._cycled(restriction @ (b - matrix @ x), depth + 1)
        self.sweep(matrix, x, b, sweep="backward")
        return x

    def _beats_sweeps(self) -> bool:
        """On an error that sweeps alone have made smooth."""
        matrix = self.grids[0][0]
        error = random_block(np.random.default_rng(0), 1, self.shape[0], self.dtype)[0]
        error /= np.sqrt(abs(matrix.diagonal()))
        self.sweep(matrix, error, zero := np.zeros_like(error), _TRIAL_SWEEPS, "symmetric")
        swept, cycled = error.copy(), error - self._cycled(matrix @ error)
        self.sweep(matrix, swept, zero, 1, "symmetric")
        before, *after = (abs(np.vdot(each, matrix @ each)) for each in (error, swept, cycled))
        return bool(after[1] <= before * min(after[0] / (before or 1), 1) ** _SWEEPS_A_CYCLE)


def _classical_levels(matrix: Any) -> list[Any]:
    """Ruge and Stüben's. Each is sized first, since those of a graph with no locality fill in."""
    classical, strength = need("pyamg.classical"), need("pyamg.strength")
    levels: list[Any] = []
    room = _MOST_FILL * matrix.nnz
    while matrix.shape[0] > _COARSEST and len(levels) < _MOST_LEVELS:
        links = strength.classical_strength_of_connection(matrix, theta=0.25)
        is_coarse = classical.split.RS(links, second_pass=True)  # which rough coefficients need
        if is_coarse.all() or not is_coarse.any():
            break
        # The classical interpolation writes its complaints to the process's standard output.
        P = classical.interpolate.direct_interpolation(matrix, links, is_coarse)
        R = P.T.tocsr()
        some = R[np.random.default_rng(0).integers(R.shape[0], size=_SAMPLED_ROWS)]
        if (room := room - (some @ matrix @ P).nnz * R.shape[0] / _SAMPLED_ROWS) < 0:
            raise Declined("the coarse grids fill in")
        levels.append(SimpleNamespace(A=matrix, P=P, R=R))
        matrix = _for_pyamg(R @ matrix @ P)
    return [*levels, SimpleNamespace(A=matrix)]


def _with_lone_points_held(levels: list[Any]) -> Iterator[Any]:
    """Their matrices. A free body shrinks to a point, whose entry is what cancelling has left."""
    yield levels[0].A
    for finer, level in itertools.pairwise(levels):
        terms = abs(finer.P.tocsr()).power(2).T @ abs(finer.A.diagonal())
        is_lone = abs(level.A.diagonal()) <= _ZERO * terms
        yield level.A + scipy.sparse.diags_array(terms * is_lone) if is_lone.any() else level.A


def _for_pyamg(matrix: Any) -> Any:
    matrix = scipy.sparse.csr_matrix(matrix)
    matrix.indices, matrix.indptr = (
        part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr)
    )
    return matrix


def _definite_inverse(matrix: Array) -> Array:
    """The pseudo-inverse; for a Hermitian matrix, with the signs of its eigenvalues dropped."""
    if not np.isfinite(matrix).all():
        raise Declined("the coarse grids overflow")
    sizes = abs(matrix.diagonal())
    scales = np.outer(*[1 / np.sqrt(np.where(sizes > 0, sizes, 1))] * 2)
    unit = matrix * scales
    is_hermitian = abs(unit - unit.conj().T).max() <= _ZERO
    left, values, right = np.linalg.svd(unit, hermitian=is_hermitian)
    gains = 1 / np.where(values > _ZERO, values, np.inf)
    return right.conj().T * gains @ (right if is_hermitian else left.conj().T) * scales
