"""What stands around every solve: the user's threads and bar, and the first look at products."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.real_map import RealMap, real_map
from einop._backends.streams.passes import passes_compared
from einop._direct.symmetry import paired_functions
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.dot_test import examine, require_linear
from einop._run.light_lines import require_hermitian_in_units, require_linear_in_light_rows
from einop._run.monitor import Monitor, log
from einop._support import threads

_SERIAL_ENTRIES = 10_000  # BLAS starts no thread for so few


def counted(backend: Backend, monitor: Monitor) -> tuple[CountingOperator, RealMap | None]:
    """The operator to solve with, and the real map that it has become, if it has.

    That is for a user's complex functions that are linear over the real numbers only.
    """
    operator, real = CountingOperator(backend, monitor), None
    if operator.traits.hidden and operator.dtype.kind == "c":
        with np.errstate(all="ignore"):
            real = real_map(backend, operator.forward, operator.adjoint)
    return CountingOperator(real, monitor) if real else operator, real


@contextmanager
def solving(
    operator: CountingOperator,
    tolerance: Tolerance,
    is_dense: bool = False,
    uses_adjoint: bool = True,
) -> Iterator[Tolerance]:
    """The setting of one solve. It gives the tolerance, with any noise in a user's products."""
    if inner := operator.traits.inexact:
        tolerance = replace(tolerance, inner=max(inner, tolerance.inner))
    with running(operator, tolerance, is_dense):
        is_doubtful = operator.is_doubtful
        with np.errstate(all="ignore"), beside_product_threads(operator):
            noise = examine(operator, tolerance) if is_doubtful and uses_adjoint else 0.0
            if is_doubtful and not uses_adjoint:
                require_linear(operator)
            if operator.traits.hidden:
                require_linear_in_light_rows(operator)
                examine_pairs(operator.backend, tolerance)
            if is_doubtful and operator.traits.hermitian and uses_adjoint:
                require_hermitian_in_units(operator, tolerance)
        if (noise := max(noise, inner)) > tolerance.working_precision / 8:
            log.debug("the products err by %.1e of the norm, so no more is sought", noise)
            tolerance = replace(tolerance, noise=noise)
        yield tolerance


@contextmanager
def running(
    operator: CountingOperator, tolerance: Tolerance, is_dense: bool = False
) -> Iterator[None]:
    """The same setting, with no first look."""
    blas = _blas_for(operator, is_dense)
    with closing(operator.monitor.bar), passes_compared(tolerance.nominal), blas:
        yield


def examine_pairs(backend: Backend, tolerance: Tolerance) -> None:
    """`J.H @ J` passes the dot test even if the adjoint of J is off by a factor."""
    for function in paired_functions(backend):
        if not function.traits.hermitian:
            alone, _ = counted(function, Monitor())
            examine(alone, replace(tolerance, dtype=alone.dtype))


def beside_product_threads(operator: CountingOperator) -> AbstractContextManager[Any]:
    """One thread for BLAS if the products run ours, since its idle threads spin and compete."""
    return threads.serial_blas() if operator.traits.threaded else nullcontext()


def serial_between_products(operator: CountingOperator) -> AbstractContextManager[Any]:
    """For a short recurrence. BLAS's threads would pull each long vector from core to core."""
    is_long = operator.shape[1] > _SERIAL_ENTRIES and not threads.is_lent()
    return threads.serial_but_lent() if is_long else nullcontext()


def _blas_for(operator: CountingOperator, is_dense: bool) -> AbstractContextManager[Any]:
    """One thread for BLAS wherever a user's function is likely to run threads of its own."""
    if operator.traits.concurrent:
        return threads.serial_blas()
    may_compete = operator.traits.hidden and not is_dense and threads.has_framework()
    return threads.serial_but_lent() if may_compete else nullcontext()
