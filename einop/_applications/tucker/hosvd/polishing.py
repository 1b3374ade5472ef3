"""Making the most of a core that is a little larger than it need be.

At given ranks, a few sweeps of higher-order orthogonal iteration lower the error (De Lathauwer,
De Moor and Vandewalle, 2000). At a given error, slices of the core are dropped one at a time:
the factors are orthonormal, so each adds exactly its own square to that of the error.
"""

import math

import numpy as np

from einop._applications.tucker.hosvd.boxes import columns, mode_product
from einop._applications.tucker.hosvd.goal import Reduced, difference
from einop._support.arrays import Array, frobenius

_SWEEPS = 3


def swept(roomy: Reduced, found: Reduced, modes: list[int]) -> Reduced:
    """Make each factor of `found`, which approximates `roomy.array`, best for the others."""
    bases = {mode: np.asarray(found.bases[mode]) for mode in modes}
    scale = frobenius(roomy.array.reshape(1, -1))
    tensor = core = roomy.array / scale
    for mode in modes * _SWEEPS:
        rest = tensor
        for other in modes:
            rest = rest if other == mode else mode_product(bases[other].conj().T, rest, other)
        matrix = columns(rest, mode)
        vectors = np.linalg.eigh(matrix @ matrix.conj().T).eigenvectors
        bases[mode] = vectors[:, ::-1][:, : bases[mode].shape[1]].copy()
        core = mode_product(bases[mode].conj().T, rest, mode)
    loss = math.hypot(roomy.loss, scale * difference(1, frobenius(core.reshape(1, -1))))
    listed = [bases.get(mode) for mode in range(core.ndim)]
    return Reduced(np.ascontiguousarray(scale * core), listed, roomy.norm, loss)


def trimmed(found: Reduced, error: float) -> Reduced:
    """Drop last slices while the error allows, each time the one that saves most for its loss."""
    norm, core = found.norm or 1, found.array
    bases = [np.asarray(basis) for basis in found.bases]
    squares = np.square(np.abs(core) / norm)
    slices = _sums_by_slice(squares)
    spent, modes = (found.loss / norm) ** 2, set(range(core.ndim))

    def loss_over_saving(mode: int) -> float:
        rank = squares.shape[mode]
        return slices[mode][rank - 1] / (squares.size / rank + len(bases[mode]))

    while modes:
        mode = min(modes, key=loss_over_saving)
        rest, last = np.split(squares, [-1], mode)
        if not rest.size or spent + last.sum() > error**2:
            modes.remove(mode)
            continue
        squares, spent = rest, spent + last.sum()
        for other, sums in enumerate(_sums_by_slice(last)):
            slices[other][: len(sums)] -= sums * (other != mode)
    ranks = squares.shape
    kept = [basis[:, :rank] for basis, rank in zip(bases, ranks, strict=True)]
    core = np.ascontiguousarray(core[tuple(map(slice, ranks))])
    return Reduced(core, list(kept), found.norm, norm * math.sqrt(spent))


def _sums_by_slice(tensor: Array) -> list[Array]:
    modes = range(tensor.ndim)
    return [tensor.sum(tuple(other for other in modes if other != mode)) for mode in modes]
