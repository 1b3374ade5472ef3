"""The wanted eigenpairs by ARPACK, and a search outside their subspace for any that it missed.

The vectors found span an invariant subspace. With it projected out, the operator has the rest of
its eigenvalues, copies included. A run from a new start usually finds the most wanted of those, but
without symmetry nothing bounds the chance that it does not.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from einop._krylov.iteration import Outcome
from einop._run.monitor import log
from einop._solvers.eig.amplified import Amplified, is_off_axis
from einop._solvers.eig.arpack import ANY_RESIDUAL, Arpack, Interrupted, Pairs
from einop._solvers.eig.request import Found, Request
from einop._support.arrays import Array, epsilon, random_block, row_norms, unit_rows
from einop._support.declined import Declined

_MOST_SEARCHES, _MOST_IF_SUSPECT = 12, 3  # each run finds new values if rounding makes them
_SHARE_OF_GAP = 1e-3  # the residual at which the next value is believed to be the next
_SUSPECT_CONDITION = 100
_IN_A_CROWD = 3  # values: a run for one may settle on the second or the third
_CLEAR = 0.1  # a gap past which no value is overlooked
_RELIABLE = 1e-3  # of the largest size in a run


@dataclass
class Search:
    arpack: Arpack
    request: Request
    rng: np.random.Generator
    is_suspect: bool = False
    """Whether it has seen a value that is far more sensitive than its residual shows."""

    def solve(self, tol: float, start: Array | None = None) -> Found:
        """Raises `Declined` if a dense decomposition is the better way."""
        arpack, k = self.arpack, self.request.k
        vector = self._random()
        if start is not None:
            vector *= tol
            vector += self._blend(
                start if arpack.scales is None else unit_rows(start / arpack.scales)
            )
        pairs, outcome = None, Outcome.CONVERGED
        try:
            pairs = arpack.run(k, tol, vector)
            for searches in range(_MOST_SEARCHES + 1) if self.request.guarantee else ():
                if searches >= (_MOST_IF_SUSPECT if self.is_suspect else _MOST_SEARCHES):
                    raise Interrupted(Outcome.TOO_SLOW)
                if (more := self._with_missed(pairs, tol, min(2**searches, k))) is None:
                    break
                log.debug("the search has found a value that was missed")
                pairs = more
        except Interrupted as interrupted:
            outcome = interrupted.outcome
            if arpack.is_formable and outcome is not Outcome.STOPPED:
                raise Declined("ARPACK is slower than LAPACK") from None
            # ARPACK returns no pair that has not converged, so one cycle is run again.
            pairs = pairs or arpack.run(k, ANY_RESIDUAL, vector)
        return self._found(pairs, tol, outcome)

    def _random(self) -> Array:
        return unit_rows(random_block(self.rng, 1, self.arpack.size, self.arpack.dtype))[0]

    def _blend(self, rows: Array) -> Array:
        blend = random_block(self.rng, 1, len(rows), self.arpack.dtype) @ rows
        return unit_rows(blend if self.arpack.dtype.kind == "c" else blend.real + blend.imag)[0]

    def _with_missed(self, pairs: Pairs, tol: float, count: int) -> Pairs | None:
        """With up to so many more that are wanted; None if there seem to be none."""
        arpack, basis, edge = (
            self.arpack,
            self._spanning(pairs.vectors),
            self._edge(pairs.thetas) or 1e-300,
        )
        room = arpack.size - len(basis) - 2
        if (count := min(count, room)) < 1:
            raise Interrupted(Outcome.TOO_SLOW)
        largest = arpack.sizes(pairs.thetas).max()
        floor = max(tol, arpack.operator.rounding * max(largest, 1) / edge)
        gap = (largest / edge - 1) / len(pairs.thetas)
        gap, more, missed = gap if gap > 1e3 * floor else 0.01, pairs, pairs.vectors[:0]
        if not is_off_axis(arpack, pairs.thetas):
            more, missed = self._next(arpack, count, basis, edge, floor, gap)
            gap = 1 - arpack.sizes(more.thetas).max() / edge
        if not len(missed) and is_off_axis(arpack, more.thetas) and (more is pairs or gap < _CLEAR):
            amplified, count = Amplified(arpack, basis, edge), min(max(count, _IN_A_CROWD), room)
            _, missed = self._next(amplified, count, basis, 1.0, 10 * floor, amplified.gain * gap)
        return self._ritz_pairs(np.concatenate([basis, missed])) if len(missed) else None

    def _next(
        self, arpack: Arpack, count: int, basis: Array, edge: float, floor: float, gap: float
    ) -> tuple[Pairs, Array]:
        """The next pairs, and the vectors of any past the `edge`. They may be a `gap` short of it.

        They are found only as accurately as it takes to tell that, and at best to the `floor`.
        """
        aim, start = np.inf, self._random()
        while True:
            looser, guess, aim = aim, gap, max(_SHARE_OF_GAP * min(gap, 0.1), floor)
            more = arpack.run(count, min(aim, 0.1), start, basis)
            sizes = arpack.sizes(more.thetas) / edge
            gap = 1 - sizes.max()
            self.is_suspect |= abs(gap - guess) > _SUSPECT_CONDITION * looser * max(1 - gap, 1)
            if gap > 0.1 * aim / _SHARE_OF_GAP or aim == floor:
                return more, more.vectors[sizes > max(1 + 10 * floor, _RELIABLE * sizes.max())]
            start = self._blend(more.vectors) + aim * self._random()

    def _edge(self, thetas: Array) -> float:
        """The least size of a θ that may be wanted more than the last wanted one of these."""
        arpack, near, k = self.arpack, self.request.near, self.request.k
        if near is None or arpack.transform.shift is None:
            return float(np.sort(arpack.sizes(thetas))[::-1][:k][-1])
        distance = np.sort(abs(arpack.values(thetas) - near))[:k][-1]
        return float(1 / (arpack.unit * (distance + abs(arpack.transform.shift - near))))

    def _spanning(self, vectors: Array) -> Array:
        """Orthonormal rows, which are real for a real operator."""
        if self.arpack.dtype.kind != "c" and vectors.dtype.kind == "c":
            vectors = np.concatenate([vectors.real, vectors.imag])
        return np.ascontiguousarray(scipy.linalg.orth(vectors.T, rcond=1e-10).T)

    def _ritz_pairs(self, vectors: Array) -> Pairs:
        basis = self._spanning(vectors)
        images = self.arpack.operator.in_double(basis) / self.arpack.unit
        thetas, mixes = np.linalg.eig(basis.conj() @ images.T)
        return Pairs(thetas.astype(complex), mixes.T @ basis)

    def _found(self, pairs: Pairs, tol: float, outcome: Outcome) -> Found:
        """A value errs by about its residual times its condition number within the subspace found.

        Those of a Jordan block have no finite one, and err by about as much as they lie apart.
        """
        arpack, (thetas, vectors), method = self.arpack, pairs, "arnoldi"
        residuals = tol * abs(thetas + arpack.offset) + arpack.operator.rounding * max(
            abs(thetas).max(), 1
        )
        _, sizes, mixes = np.linalg.svd(np.linalg.qr(vectors.T, mode="r"))
        conditions = row_norms(mixes.conj().T / np.maximum(sizes, epsilon(float)))
        self.is_suspect |= conditions.max() > _SUSPECT_CONDITION
        apart = abs(thetas - thetas[:, None]) + np.diag(np.full(len(thetas), np.inf))
        errors = np.minimum(conditions * residuals, np.maximum(apart.min(axis=1), residuals))
        errors = arpack.transform.value_errors(arpack.unit * thetas, arpack.unit * errors)
        if arpack.transform.shift is not None:
            # One more solve rids a vector of what a singular mass does not see.
            method, vectors = "inverse", arpack.operator.in_double(vectors)
        vectors = vectors if arpack.scales is None else vectors * arpack.scales
        return Found(arpack.values(thetas), vectors, errors, method, outcome)
