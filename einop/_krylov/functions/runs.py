"""Lanczos runs whose vectors can be combined afterwards, kept or made again in a second pass."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from einop._krylov.gram_schmidt import project_out
from einop._krylov.jacobi import Jacobi
from einop._krylov.protocol import Product
from einop._krylov.systems.vectors import add_multiple
from einop._support.arrays import Array, row_norms

_STEPS_A_CHUNK = 16
_BREAKDOWN = 1e-12  # of the unit: a run may then be over, and its caller should look
_NEGLIGIBLE = 0.1  # of a vector: a pass that removes no more need not be repeated


class _State(NamedTuple):
    before: Array
    vectors: Array
    betas: Array


class KeptRuns:
    """One from each unit row of `start`. Their `jacobis` are those of A over `unit`.

    The vectors of the first `room` steps are kept, and with `reorthogonalizes` kept orthogonal.
    """

    def __init__(
        self, product: Product, start: Array, unit: float, room: int, reorthogonalizes: bool
    ) -> None:
        self.product, self.unit, self.room = product, unit, max(room, 2)
        self.reorthogonalizes = reorthogonalizes
        self.jacobis = [Jacobi(start.shape[1], start.dtype) for _ in start]
        self.steps = 0
        self._chunks = [np.empty((min(_STEPS_A_CHUNK, self.room), *start.shape), start.dtype)]
        self._chunks[0][0] = start
        self._state = self._last_kept = _State(start, self._chunks[0][0], np.zeros(len(start)))

    def advance(self, steps: int) -> None:
        """By so many, or until all have just broken down."""
        for _ in range(steps):
            self.steps += 1
            alphas, self._state = self._step(self._state, self.steps)
            self._last_kept = self._state if self.steps < self.room else self._last_kept
            for run, alpha, beta in zip(self.jacobis, alphas, self._state.betas, strict=True):
                if not len(run) or run.betas[-1]:
                    run.alphas.append(alpha / self.unit)
                    run.betas.append(beta / self.unit)
            if self._state.betas.max() <= _BREAKDOWN * self.unit:
                return

    def _step(self, state: _State, index: int) -> tuple[list[float], _State]:
        """The one that makes the vectors of this index."""
        images, alphas = self.product(state.vectors), []
        for image, before, vector, beta in zip(images, *state, strict=True):
            add_multiple(image, -beta, before)
            alphas.append(float(np.vdot(vector, image).real))
            add_multiple(image, -alphas[-1], vector)
        if self.reorthogonalizes and index < self.room:
            self._reorthogonalize(images, index)
        betas = row_norms(images)
        scales = 1 / np.where(betas > np.finfo(float).tiny, betas, np.inf)
        following = np.multiply(images, scales[:, None], out=self._place(index, images))
        return alphas, _State(state.vectors, following, np.where(scales > 0, betas, 0))

    def _place(self, index: int, otherwise: Array) -> Array:
        if index >= self.room:
            return otherwise
        if not index % _STEPS_A_CHUNK:
            shape = min(_STEPS_A_CHUNK, self.room - index), *otherwise.shape
            self._chunks.append(np.empty(shape, otherwise.dtype))
        return self._chunks[-1][index % _STEPS_A_CHUNK]

    def _kept(self, count: int) -> Iterator[tuple[slice, Array]]:
        for first, chunk in zip(range(0, count, _STEPS_A_CHUNK), self._chunks, strict=False):
            yield slice(first, min(first + len(chunk), count)), chunk[: count - first]

    def _reorthogonalize(self, images: Array, count: int) -> None:
        for row, image in enumerate(images[:, None]):
            for _ in range(3):
                shares = [project_out(chunk[:, row], image) for _, chunk in self._kept(count)]
                if row_norms(np.hstack(shares)) <= _NEGLIGIBLE * row_norms(image):
                    break

    def combined(self, weights: Array) -> tuple[Array, Array]:
        """`Σ weights[run, part, step] q[step]` for each run and part, where the weights are real.

        Also about the error of each run's, if the products of a second pass were not the same.
        """
        start, steps = self._chunks[0][0], weights.shape[2]
        total = np.zeros((*weights.shape[:2], start.shape[1]), start.dtype)
        for stretch, chunk in self._kept(min(steps, self.room)):
            total.view(float)[:] += weights[:, :, stretch] @ chunk.view(float).transpose(1, 0, 2)
        state, errors = self._last_kept, np.zeros(len(start))
        for index in range(self.room, steps):
            _, state = self._step(state, index)
            for row, run in enumerate(self.jacobis):
                for part, weight in zip(total[row], weights[row, :, index], strict=True):
                    add_multiple(part, weight, state.vectors[row])
                if index < len(run):
                    drift = abs(state.betas[row] / self.unit - run.betas[index - 1])
                    errors[row] += drift * abs(weights[row, :, index]).sum()
        return total, errors
