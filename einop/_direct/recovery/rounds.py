"""Colouring the columns again and again, until the entries that were read explain every row.

Curtis, Powell and Reid (1974) colour a known pattern. Here it is unknown, so the colours are random
and what is known is subtracted, as in a sparse Fourier transform.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, NoAdjoint
from einop._backends.linearity import HAS_CONSTANT, has_constant
from einop._direct.recovery.colours import Colour, Reading, entries_at, least_share
from einop._direct.recovery.survey import ROUNDINGS, Trials, sampled_columns
from einop._support import memory
from einop._support.arrays import Array, double
from einop._support.declined import Declined

_MOST_IN_A_ROW = 2000
_FEWEST_COLOURS, _MANY_COLOURS = 4, 64
_FAR_FULLER = 8
_MOST_STALLS, _MOST_ROUNDS, _QUIET_ROUNDS = 6, 50, 2
_NEARLY_HIDDEN = 10 * ROUNDINGS  # times the noise of its row
_BYTES_AN_ENTRY = 60  # with the copies that a round makes
_SAMPLES = 1000


class Recovery:
    """The search for the entries of `backend`, which may be left off between any two rounds."""

    def __init__(self, backend: Backend) -> None:
        self.shape, self.dtype, self.width = backend.shape, backend.dtype, backend.cost.width
        self.backend, self.products = backend, 0
        self.rng = np.random.default_rng(2027)
        self.matrix = scipy.sparse.csr_array(self.shape, dtype=double(self.dtype))
        self.open, self.is_done = np.arange(self.shape[0]), False
        self._rounds = self._stalls = self._quiet = 0
        self.colours = self.row_entries = 0  # until it has looked
        self._modulus: int | None = None

    def _product(self, block: Array) -> Array:
        if not len(block):
            return np.zeros((0, self.shape[0]), self.dtype)
        self.products += len(block)
        if not np.isfinite(images := self.backend.forward(block)).all():
            raise Declined("it gave NaN or infinity")
        return images

    @property
    def foreseen(self) -> float:
        """The products still to come, roughly."""
        rounds = 1 if self._modulus else 4
        return min(2 * rounds * self.colours, self.shape[1]) + 4

    def advance(self) -> None:
        """A look at a few columns at first, and after that one round.

        Raises `Declined` if the matrix is not sparse.
        """
        with np.errstate(all="ignore"):
            return self._round() if self.colours else self._look()

    def _look(self) -> None:
        columns = sampled_columns(self._product, self.shape, self.dtype, self.rng)
        self.row_entries, self._modulus = columns
        self.colours = columns.modulus or max(
            min(self.row_entries, _MOST_IN_A_ROW), _FEWEST_COLOURS
        )

    def _round(self) -> None:
        if self.shape[0] * self.row_entries * _BYTES_AN_ENTRY > memory.limit():
            raise Declined(f"{self.row_entries:,} entries in each row would not fit in memory")
        if not self._rounds:
            self.trials = Trials(self._product, self.shape, self.dtype, self.rng)
        before, was_open = self.matrix.nnz, len(self.open)
        stuck = self._by_adjoint() if self.colours > max(was_open, _MANY_COLOURS) else None
        stuck = self._by_colours() if stuck is None else stuck
        self.open, self._rounds = self.trials.unexplained(self.matrix), self._rounds + 1
        has_grown, self._modulus = self.matrix.nnz > before, None
        if len(self.open) and not (has_grown or len(self.open) < was_open):
            self._stalls += 1
            self.trials.draw(self._product, 1)  # a row may be noisier than it has seemed
        if len(self.open) and (self._stalls > _MOST_STALLS or self._rounds > _MOST_ROUNDS):
            raise Declined(f"no few entries explain its products in {len(self.open):,} rows")
        if len(self.open):
            return self._plan(stuck)
        self.trials.require_no_dense_term(self._product, self.matrix)
        self.is_done = not self._may_hide_entries(stuck, has_grown)
        self.open = np.arange(self.shape[0])
        self.colours = self._colours_to_part_all()

    def _colours_to_part_all(self) -> int:
        """So many that most entries of an open row are alone, unless it is far fuller than most."""
        lengths = np.diff(self.matrix.indptr)
        usual = _FAR_FULLER * self.matrix.nnz // max(np.count_nonzero(lengths), 1)
        lengths = lengths[self.open]
        return max(2 * int(lengths.max(where=lengths <= usual, initial=0)), _FEWEST_COLOURS)

    @property
    def _least_over_noise(self) -> float:
        """The entry that is least beside the noise of its row."""
        noise = np.repeat(self.trials.noise, np.diff(self.matrix.indptr))
        return float((abs(self.matrix.data) / noise).min(initial=np.inf))

    def _may_hide_entries(self, stuck: Array, has_grown: bool) -> bool:
        """Those that a random product cannot see show only when apart from the large ones."""
        self._quiet = 0 if has_grown else self._quiet + 1
        is_exhaustive = self.colours == self.shape[1]
        if is_exhaustive or self._quiet >= _QUIET_ROUNDS or self._rounds > _MOST_ROUNDS:
            return False
        return self._least_over_noise <= _NEARLY_HIDDEN or (bool(stuck.any()) and not has_grown)

    def _plan(self, stuck: Array) -> None:
        """The colours of the next round, given how many were `stuck` in each row."""
        rows, rounding = self.open, self.trials.rounding
        is_full = stuck[rows] > 0.9 * self.colours
        are_full = 2 * is_full.sum() > len(rows)  # or else those wait, since they may be far fuller
        colours = max(2 * int(stuck[rows if are_full else rows[~is_full]].max()), _FEWEST_COLOURS)
        if self._stalls or self._least_over_noise * rounding < least_share(rounding):
            colours = max(colours, self._colours_to_part_all())
        self.colours = self._fullness(rows[is_full], colours) if are_full else colours

    def _fullness(self, rows: Array, colours: int) -> int:
        """So many colours that most have no unknown entry in these rows."""
        known, noise = self.matrix[rows], self.trials.noise[rows]
        while colours < min(self.shape[1], 2 * _MOST_IN_A_ROW):
            ranks = self.rng.permuted(np.tile(np.arange(self.shape[1]), (3, 1)), axis=1)
            block = (2 * colours * ranks < self.shape[1]).astype(self.dtype)
            left = self._product(block)[:, rows] - (known @ block.T).T
            if (abs(left) > ROUNDINGS * noise).mean() < 0.7:
                break
            colours *= 4
        return colours

    def _by_adjoint(self) -> Array | None:
        """A row is the image of a unit vector, which is the quick way to a few full ones."""
        with suppress(NoAdjoint):
            for some in _runs(self.open, self.width):
                units = (some[:, None] == np.arange(self.shape[0])).astype(self.dtype)
                lines = self.backend.adjoint(units).conj()
                self.products += len(some)
                rows, cols = np.nonzero((lines != 0) | (self.matrix[some] != 0).toarray())
                self._write(some[rows], cols, lines[rows, cols])
            return np.zeros(self.shape[0], int)
        return None

    def _by_colours(self) -> Array:
        """Read what one colouring shows. It gives the number of colours stuck in each row."""
        if min(self.colours, self.shape[1]) >= 2 * _MOST_IN_A_ROW:
            raise Declined(
                f"{len(self.open):,} of its rows seem to have over {_MOST_IN_A_ROW:,} entries, and "
                "only a few may, if it has an adjoint"
            )
        if 2 * self.colours + self.products > self.shape[1]:
            self.colours, self._modulus, self.open = self.shape[1], None, np.arange(self.shape[0])
        rows, cols, values, stuck = map(np.concatenate, zip(*self._readings(), strict=True))
        rows, stuck = self.open[rows], np.bincount(self.open[stuck], minlength=self.shape[0])
        self._write(rows, cols, values)
        if self.shape[0] == self.shape[1] and self.colours < self.shape[1]:
            self._mirror(rows, cols, values, stuck > 0)
        return stuck

    def _readings(self) -> Iterator[Reading]:
        trials, rows, size = self.trials, self.open, self.shape[1]
        known, noise = self.matrix[rows].tocsc(), trials.noise[rows]
        order = np.arange(size) if self._modulus else self.rng.permutation(size)
        # Errors that are small one by one must not add up past the test. Stalls may want digits.
        noise = noise / (ROUNDINGS if self._stalls else ROUNDINGS / 2)
        base = max((trials.rounding**-0.5 / ROUNDINGS) ** (1 / max(self._stalls, 1)), 2)
        for some in _runs(np.arange(self.colours), self.width):
            members = (self.rng.permutation(order[each :: self.colours]) for each in some)
            colours = [Colour(own, known, base, self.dtype, self.rng) for own in members]
            images = self._images([colour.probes(np.ones((1, 1))) for colour in colours])
            probes = [
                colour.further_probes(image[0], noise, trials.rounding)
                for colour, image in zip(colours, images, strict=True)
            ]
            yield from map(Colour.read, colours, self._images(probes))

    def _images(self, blocks: list[Array]) -> list[Array]:
        """In the open rows, from one call."""
        images = self._product(np.concatenate(blocks))
        images = images if len(self.open) == self.shape[0] else images[:, self.open]
        ends = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
        return np.split(images.astype(self.matrix.dtype, copy=False), ends)

    def _mirror(self, rows: Array, cols: Array, values: Array, is_stuck: Array) -> None:
        """If it seems Hermitian, guess the entries that these rows lack. A round may undo it."""
        is_lacking = is_stuck[cols] | (abs(values) <= _NEARLY_HIDDEN * self.trials.noise[cols])
        if not is_lacking.any():
            return
        some = self.rng.integers(len(rows), size=_SAMPLES)
        mirrored = entries_at(self.matrix, cols[some], rows[some]).conj()
        is_paired = (mirrored != 0) & (rows[some] != cols[some])
        agrees = abs(mirrored - values[some]) <= ROUNDINGS * self.trials.noise[rows[some]]
        if agrees[is_paired].sum() > 0.9 * is_paired.sum():
            rows, cols, values = cols[is_lacking], rows[is_lacking], values[is_lacking].conj()
            is_new = entries_at(self.matrix, rows, cols) == 0
            self._write(rows[is_new], cols[is_new], values[is_new])

    def _write(self, rows: Array, cols: Array, values: Array) -> None:
        index = np.int32 if max(self.shape) < 2**31 else np.int64
        places = rows.astype(index), cols.astype(index)
        new = scipy.sparse.csr_array((values, places), self.shape, self.matrix.dtype)
        if self.matrix.nnz:
            written = scipy.sparse.csr_array((np.ones(new.nnz), new.indices, new.indptr), new.shape)
            new = self.matrix - self.matrix * written + new
        new.eliminate_zeros()
        self.matrix = new


def _runs(indices: Array, width: int) -> list[Array]:
    return np.array_split(indices, math.ceil(len(indices) / width))


def recovered(backend: Backend, is_transposed: bool = False) -> Any:
    """Its sparse array, at any cost in products. Raises `Declined` if it is not sparse."""
    recovery = Recovery(backend)
    try:
        if has_constant(backend.forward, backend.shape[1], backend.dtype):
            raise Declined(f"it is {HAS_CONSTANT}")
        while not recovery.is_done:
            recovery.advance()
    except NoAdjoint:  # it may be the transpose of a function
        if is_transposed:
            raise
        return recovered(backend.T, is_transposed=True).T
    return recovery.matrix
