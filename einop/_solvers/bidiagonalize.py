"""The paper's Algorithm 1, on its own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.tolerance import Tolerance
from einop._labels.fields import unflattened
from einop._labels.modes import Modes
from einop._operators.operator import as_operator
from einop._run.counting import CountingOperator
from einop._run.dot_test import examine
from einop._run.monitor import Monitor
from einop._run.options import checked_count, generator, start_vectors
from einop._solvers.components import component_mode
from einop._support import memory
from einop._support.arrays import Array, Tensor, epsilon
from einop._support.public import public


@public
@dataclass(frozen=True, eq=False)
class Bidiagonalization:
    """The result of `bidiagonalize`: ``A P = Q B`` and ``Aᴴ Q = P Bᵀ + R eₘᵀ``.

    Attributes
    ----------
    P : ndarray or DataArray
        Orthonormal tensors, of shape ``(*col_shape, steps)``.
    Q : ndarray or DataArray
        Orthonormal tensors, of shape ``(*row_shape, steps)``.
    B : ndarray
        The real upper bidiagonal matrix, of shape ``(steps, steps)``.
    R : ndarray or DataArray
        The remainder, of shape ``col_shape`` and orthogonal to `P`.
    """

    P: Tensor
    Q: Tensor
    B: Array
    R: Tensor


def bidiagonalize(A: Any, steps: int, *, start: Tensor = None, rng: Any = 0) -> Bidiagonalization:
    """Golub-Kahan bidiagonalization under the Einstein product, with full reorthogonalisation.

    If the process breaks down, `B` gets a zero, and the process goes on from a random direction.

    Parameters
    ----------
    A : EinsteinOperator or matrix
        The operator.
    steps : int
        The number of tensors on each side, from 1 to ``min(A.shape)``.
    start : tensor, optional
        The direction of the first tensor of `P`, of shape ``col_shape``. Random by default.
    rng : int, Generator or None, default 0
        The source of random directions.

    Returns
    -------
    Bidiagonalization

    Examples
    --------
    >>> A = einop.EinsteinOperator(np.arange(120.0).reshape(4, 5, 6) ** 2, cols=1)
    >>> f = einop.bidiagonalize(A, 3)
    >>> np.allclose(A.apply(f.P), f.Q @ f.B)
    True
    """
    backend, rows, cols = as_operator(A)._parts
    steps = checked_count(steps, backend.shape, "steps")
    nbytes = steps * (sum(backend.shape) + steps) * backend.dtype.itemsize
    memory.require(nbytes, f"a basis of {steps} steps", "take fewer steps")
    operator = CountingOperator(backend, Monitor())
    process = GolubKahan(operator, generator(rng))
    first = process.random_block(1) if start is None else start_vectors(start, cols, backend.dtype)
    if len(first) > 1:
        raise ValueError(f"start must be one tensor of shape {cols.shape}, not {len(first)}")
    process.reserve(steps, 1)
    process.seed(first)
    with np.errstate(all="ignore"):  # every product is checked instead
        if operator.traits.hidden:
            examine(
                operator,
                Tolerance(
                    math.sqrt(epsilon(operator.dtype)) / 10, operator.dtype, max(operator.shape)
                ),
            )
        for _ in range(steps):
            process.expand()

    band = np.triu(np.tril(process.projected[:steps].real, 1)).astype(first.real.dtype)
    remainder = band[-1, steps] * process.right.vectors[steps] if process.width else 0 * first[0]
    is_named = rows.is_named or cols.is_named
    step = component_mode(steps, rows, cols) if is_named else Modes((steps,))
    P, Q = (
        unflattened(basis.vectors[:steps].T, modes, step)
        for modes, basis in ((cols, process.right), (rows, process.left))
    )
    return Bidiagonalization(P, Q, band[:, :steps], unflattened(remainder, cols))
