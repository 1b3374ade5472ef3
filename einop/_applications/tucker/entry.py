"""`tucker`: from what the user gives to the ranks or error wanted, and back to labels."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from einop._applications.common.land import is_about_gaps
from einop._applications.tucker import land as tucker_land
from einop._applications.tucker.hosvd import sources
from einop._applications.tucker.hosvd.dense import truncate
from einop._applications.tucker.hosvd.goal import ROUNDING, Goal, Reduced, require_core
from einop._applications.tucker.tensor import Origin, Tucker
from einop._backends.composites.permuted import ScaledPermuted
from einop._backends.hypersparse import Hypersparse
from einop._backends.slabs import in_slabs
from einop._backends.sparse import Sparse
from einop._intake import sparse
from einop._intake.callables import is_linear_operator
from einop._intake.parts import Parts
from einop._intake.tensors import as_record
from einop._labels.axes import find_axes
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator
from einop._readers import files
from einop._readers.video import VIDEO_DIMS, Video
from einop._run.options import checked_fraction
from einop._support.arrays import (
    Array,
    double,
    epsilon,
    is_integer,
    random_block,
    whole_number,
    working_dtype,
)
from einop._support.wording import argument

_ROUNDINGS_A_MODE = 2
_TIED = 1e-6


def tucker(tensor: Any, ranks: Any = None, *, error: float | None = None) -> Tucker:
    """A small core and one factor for each mode: the sequentially truncated higher-order SVD.

    With d modes, the error is at most √d times the least possible at these ranks, and is usually
    very near the least. `tucker` never forms a sparse tensor or a tensor network. It reads a tensor
    outside memory at most three times. If the partly compressed tensor is then still past the
    memory budget, it goes to a temporary file.

    `tucker` leaves out cells that are missing all along one mode, such as land. It also leaves out
    slices along that mode which are missing altogether. Both come back as NaN, and do not count in
    the error. That mode is then truncated first, by `svd`, and the result of that step must fit in
    memory.

    Parameters
    ----------
    tensor : tensor, operator, or the path of a file
        The data. An operator's modes are its rows and then its columns. A stream, a network and a
        Kronecker product all work, but a callable with more than two modes does not.
    ranks : int, sequence of int, or mapping, optional
        One rank for all modes, one for each, or ranks by name, with the other modes left whole.
        A rank above a mode's size is cut to it. Give this or `error`.
    error : float, optional
        The relative Frobenius error to meet, down to 1e-10. If single precision cannot meet it, the
        result is in double precision.

    Returns
    -------
    Tucker

    Examples
    --------
    >>> x, y, z = np.ogrid[1:2:50j, 1:2:60j, 1:2:70j]
    >>> small = einop.tucker(1 / (x + y + z), error=1e-6)
    >>> small.ranks, small.reconstruct().shape
    ((3, 3, 3), (50, 60, 70))
    """
    if (ranks is None) == (error is None):
        raise ValueError("give either ranks or error, and not both")
    error = None if error is None else checked_fraction(error, "error")
    source, modes, origin = _opened(tensor)
    if len(modes.shape) < 2:
        raise ValueError(f"tucker needs at least two modes, and this tensor has {len(modes.shape)}")
    dtype = working_dtype(origin.dtype)
    if error is not None and error < 10 * _rounding(dtype, modes):
        dtype = double(dtype)
    # The aim leaves room for the rounding of the core and the factors.
    aim = None if error is None else max(error - _rounding(dtype, modes), 8 * ROUNDING)
    goal = Goal(modes.shape, modes.shape if ranks is None else _ranks(ranks, modes), aim)
    if error is None:
        require_core([goal.rank(mode) for mode in range(len(goal.shape))], double(dtype))

    first = sources.of_operator if isinstance(source, EinsteinOperator) else sources.of_entries
    try:
        found, sea = truncate(first(source, goal), goal), None
    except ValueError as refusal:  # the first read finds any NaN, so whole data costs no search
        with_land = tucker_land.reduce(source, modes, goal) if is_about_gaps(refusal) else None
        if with_land is None:
            raise
        found, sea = with_land
    core, bases = _finished(found, goal)
    measured = math.hypot(found.loss / found.norm, epsilon(dtype) / 2) if found.norm else 0.0
    bases = [basis if basis is None else basis.astype(dtype) for basis in bases]
    return Tucker(core.astype(dtype, copy=False), tuple(bases), modes, measured, origin, sea)


def _rounding(dtype: np.dtype, modes: Modes) -> float:
    return _ROUNDINGS_A_MODE * len(modes.shape) * epsilon(dtype)


def _opened(given: Any) -> tuple[Any, Modes, Origin]:
    """An operator or plain entries, the modes, and what else is to be kept of the input."""
    if isinstance(given, str | os.PathLike):
        given = files.read(Path(given), None, None)
    if isinstance(given, Video):
        source, modes, origin = _opened(given.source(None, None)[0])
        attrs = {"frame_rate": float(given.frame_rate)}
        return source, Modes(modes.shape, VIDEO_DIMS), origin._replace(attrs=attrs)
    if isinstance(given, Parts) or is_linear_operator(given):
        operator = EinsteinOperator(given)
        backend, rows, cols = operator._parts
        offer = None if hasattr(backend, "parts") else in_slabs(backend)
        dtype = np.dtype(offer[0].entry_dtype) if offer else operator.dtype
        inner = backend.inner if isinstance(backend, ScaledPermuted) else backend
        entries = inner.entries() if isinstance(inner, Sparse | Hypersparse) else None
        origin = Origin(dtype, _bytes(entries, operator.shape, dtype), None, {})
        return operator, Modes.of_both_sides(rows, cols), origin
    record = replace(as_record(given), labels=())
    dtype = record.dtype.newbyteorder("=")
    nbytes = _bytes(record.entries, record.shape, dtype)
    return record.entries, record.modes(), Origin(dtype, nbytes, record.name, dict(record.attrs))


def _bytes(entries: Any, shape: tuple[int, ...], dtype: np.dtype) -> int:
    """What the input takes: for a sparse one, its entries and their indices."""
    if not sparse.holds(entries):
        return math.prod(shape) * dtype.itemsize
    if getattr(entries, "format", None) in ("csr", "csc"):
        return int(entries.data.nbytes + entries.indices.nbytes + entries.indptr.nbytes)
    listed = entries.asformat("coo")
    return max(1, listed.data.nbytes + sum(index.nbytes for index in listed.coords))


def _ranks(ranks: Any, modes: Modes) -> tuple[int | None, ...]:
    order = len(modes.shape)
    if isinstance(ranks, Mapping):
        by_mode = dict(
            zip(find_axes(list(ranks), order, modes.dims, "ranks"), ranks.values(), strict=True)
        )
    elif is_integer(ranks):
        by_mode = dict.fromkeys(range(order), ranks)
    elif isinstance(ranks, str) or np.ndim(ranks) != 1:
        raise TypeError(
            f"ranks must be an integer, a sequence of them or a mapping from names, not {ranks!r}; "
            "for a relative error, write error="
        )
    elif len(ranks) != order:
        raise ValueError(
            f"{argument('ranks')} has {len(ranks)} numbers for the {order} modes {modes}"
        )
    else:
        by_mode = dict(enumerate(ranks))
    return tuple(
        min(whole_number(by_mode[mode], "each of the ranks"), size) if mode in by_mode else None
        for mode, size in enumerate(modes.shape)
    )


def _finished(found: Reduced, goal: Goal) -> tuple[Array, list[Array | None]]:
    """The core and the bases with the ranks that were asked for, and with fixed signs."""
    core, bases = found.array, list(found.bases)
    for mode in goal.modes:
        basis = np.asarray(bases[mode])
        sizes = np.abs(basis)
        peaks = basis[
            (sizes >= (1 - _TIED) * sizes.max(axis=0)).argmax(axis=0), range(len(basis.T))
        ]
        phases = peaks / np.abs(peaks)
        basis = basis * phases.conj()
        np.moveaxis(core, mode, -1)[...] *= phases
        if goal.error is None and (missing := goal.rank(mode) - basis.shape[1]):
            # The unfolding has a lower rank, and any further vectors will do.
            fresh = random_block(np.random.default_rng(0), len(basis), missing, basis.dtype)
            basis = np.hstack([basis, np.linalg.qr(np.hstack([basis, fresh])).Q[:, -missing:]])
            core = np.pad(core, [(0, missing * (axis == mode)) for axis in range(core.ndim)])
        bases[mode] = basis
    return core, bases
