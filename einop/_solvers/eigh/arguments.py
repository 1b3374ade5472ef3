"""The arguments that `eigh` and `eig` share."""

from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import widened
from einop._intake.callables import is_linear_operator
from einop._labels.fields import unflattened
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator, as_operator
from einop._run.monitor import Monitor
from einop._run.square import beside, on_modes
from einop._support.arrays import whole_number


def checked_count(k: Any, threshold: Any, size: int) -> int:
    if threshold is not None:
        return size if k is None else min(whole_number(k, "k"), size)
    if k is None:
        raise ValueError("give k, the number of eigenpairs, or threshold, or both")
    if whole_number(k, "k") > size:
        raise ValueError(f"k={k} is too large: this operator has {size} eigenpairs")
    return int(k)


def companion(source: Any, name: str, modes: Modes, rows: Any = None, cols: Any = None) -> Backend:
    """A tensor of more than two modes is split as A is."""
    if getattr(source, "ndim", 2) == 1:
        raise ValueError(
            f"{name} must be a matrix or an operator; for its diagonal, give einop.diag({name})"
        )
    split = (rows, cols) if getattr(source, "ndim", 2) > 2 else ()
    return on_modes(as_operator(source, *split)._parts, modes, name)


def given_solve(
    inverse: Any, name: str, of: Backend, modes: Modes, dtype: np.dtype, monitor: Monitor
) -> Backend:
    if callable(inverse) and not is_linear_operator(inverse):
        takes = dtype if of.shape[1] == modes.size else np.result_type(dtype, 1j)
        side = (
            {"like": unflattened(np.ones(modes.size, takes), modes)}
            if modes.fields
            else {"col_shape": modes.shape}
        )
        inverse = EinsteinOperator(inverse, dtype=takes, hermitian=True, **side)
    backend = beside(companion(inverse, name, modes), of, monitor.aside(name))
    if backend.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"{name} is complex, but the operator has dtype {dtype}")
    return widened(
        backend, np.result_type(backend.dtype, np.complex64 if dtype.kind == "c" else "f4")
    )
