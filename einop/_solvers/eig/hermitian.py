"""The way from `eig` to `eigh`, and back."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from einop._krylov.inner_product import IndefiniteMass
from einop._labels.modes import Modes
from einop._operators.operator import assemble
from einop._run.light_lines import is_hermitian_to_rounding
from einop._run.monitor import Monitor
from einop._solvers.eig.pencil import Pencil
from einop._solvers.eig.request import Request
from einop._solvers.eig.result import EigResult
from einop._solvers.eigh.entry import eigh
from einop._solvers.eigh.result import EighResult, tensors_of
from einop._support.arrays import unit_rows

ENDS = {"magnitude": "magnitude", "rightmost": "largest", "leftmost": "smallest"}


def by_eigh(pencil: Pencil, request: Request) -> EighResult | None:
    """On flat vectors. None unless A is Hermitian, and any mass definite too."""
    parts = [part for part in (pencil.operator, pencil.mass) if part]
    is_off_axis = pencil.inverse and isinstance(request.near, complex)
    if is_off_axis or not all(map(is_hermitian_to_rounding, parts)):
        return None
    flat, monitor = Modes(pencil.operator.shape[:1]), pencil.operator.monitor
    A, mass, inverse = (
        backend and assemble(backend, flat, flat)
        for backend in (
            pencil.operator.backend,
            pencil.mass and pencil.mass.backend,
            pencil.inverse,
        )
    )
    start = request.start
    if start is not None and pencil.dtype.kind != "c":
        start = start.real + start.imag
    end: Any = ENDS[request.which] if request.near is None else "largest"
    try:
        return eigh(
            A,
            request.k,
            which=end,
            near=None if request.near is None else request.near.real,
            mass=mass,
            inverse=inverse,
            tol=request.tolerance.tol,
            start=None if start is None else start.T,
            rng=pencil.rng,
            callback=monitor.callback,
            progress=monitor.bar.show,
            guarantee=request.guarantee,
        )
    except IndefiniteMass:
        return None


def from_eigh(
    found: EighResult, modes: Modes, monitor: Monitor, about: Mapping[str, str]
) -> EigResult:
    dtype = np.result_type(found.vectors.dtype, 1j)
    vectors = unit_rows(found.vectors.T).astype(dtype)
    tensors = tensors_of(found.values.astype(dtype), vectors, found.residuals, modes, about)
    counts = dict(Counter(found.counts) + Counter(monitor.counts))
    spent = counts.setdefault("products", 0), found.passes + math.ceil(monitor.passes)
    return EigResult(
        *tensors, found.converged, *spent, found.method, found.history, counts, found._accuracy
    )
