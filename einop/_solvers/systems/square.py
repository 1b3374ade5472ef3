"""A square operator and its preconditioner as a `System`, and the words for a solve that fails."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import reordered
from einop._backends.real_map import as_complex, as_real
from einop._intake.parts import Parts
from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import Tolerance
from einop._labels.fields import leaves
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._run.preconditioner import counted_product
from einop._run.shortcomings import too_noisy, too_slow
from einop._run.solving import examine_pairs, running
from einop._run.square import beside, real_map_of
from einop._run.systems.accuracy import Obstacle
from einop._run.systems.system import Solved, System
from einop._support.arrays import Array, epsilon

_LSTSQ = "lstsq gives the x that fits best, and takes a damping"


def require_square(parts: Parts, function: str) -> None:
    if parts.rows.size != parts.cols.size:
        raise ValueError(
            f"{function} needs a square operator, and this is {parts.rows} by {parts.cols}; "
            "lstsq takes one of any shape"
        )


class Layout(NamedTuple):
    order: Array | None
    """That of the rows which puts each on its own column, if the two sides have the same modes.

    No iteration converges on a matrix whose rows are shuffled.
    """
    fields: list[slice]
    """Among the rows in that order."""

    @classmethod
    def of(cls, parts: Parts) -> "Layout":
        order, side = None, parts.rows
        with suppress(ValueError):
            order, side = parts.cols.order_in(parts.rows), parts.cols
        return cls(order, [stretch for _, _, stretch in leaves(side)] if side.fields else [])

    @property
    def transposed(self) -> "Layout":
        return self._replace(order=None if self.order is None else np.argsort(self.order))


class SquareSystem:
    """Its vectors are flat, and lie on the two sides of `backend`."""

    def __init__(
        self,
        backend: Backend,
        preconditioner: Backend | None,
        layout: Layout,
        tolerance: Tolerance,
        monitor: Monitor,
    ) -> None:
        order, dtype = layout.order, tolerance.dtype
        self.order = order
        backend = reordered(backend, rows=order)
        self.real = real_map_of(CountingOperator(backend, monitor))
        if self.real:
            backend, dtype = self.real, np.finfo(dtype).dtype
        if preconditioner:
            aside = monitor.aside("preconditioner")
            preconditioner = beside(reordered(preconditioner, cols=order), backend, aside)
        operator = CountingOperator(backend, monitor).in_dtype(dtype)
        noise = backend.traits.inexact
        tolerance = Tolerance(
            tolerance.tol, dtype, backend.shape[0], share=tolerance.share, inner=noise
        )
        M = counted_product(preconditioner, monitor) if preconditioner else None
        self.system = System(operator, tolerance, M, () if self.real else layout.fields)
        operator.require_no_constant()
        if operator.traits.hidden:
            with np.errstate(all="ignore"):
                examine_pairs(backend, Tolerance(None, dtype, backend.shape[0]))

    def solve(self, targets: Array, start: Array | None, rng: np.random.Generator) -> list[Solved]:
        system, real = self.system, self.real
        targets = targets if self.order is None else targets[:, self.order]
        if real:
            if real.has_real_rows and targets.imag.any():
                raise ValueError(f"b is complex, and the operator gives only real values; {_LSTSQ}")
            targets = as_real(targets.astype(complex), real.has_real_rows)
            start = None if start is None else as_real(start.astype(complex), real.has_real_cols)
        with running(system.operator, system.tolerance), np.errstate(all="ignore"):
            found = system.solve(targets, start, rng)
        if not real:
            return found
        return [each._replace(x=as_complex(each.x[None], real.has_real_cols)[0]) for each in found]

    def shortcoming(self, found: Solved) -> str | None:
        """Why it has not converged: None if it has, and no words if the user stopped it.

        Raises if a factorisation has shown that A is singular.
        """
        if found.outcome is Outcome.CONVERGED:
            return None
        if found.outcome is Outcome.STOPPED:
            return ""
        system, state = self.system, f"the residual stays at {found.residual:.1e} of ‖b‖"
        if system.factors.singular:
            raise ValueError(
                f"the operator is singular to the rounding of {system.operator.dtype}, and no x "
                f"solves A x = b: {state}. {_LSTSQ}"
            )
        if found.obstacle is Obstacle.SINGULAR:
            return (
                f"{state}, since the operator is singular to the rounding of "
                f"{system.operator.dtype}, or its unknowns are in very different units. {_LSTSQ}"
            )
        if found.obstacle is Obstacle.ROUNDING:
            return f"{state}, which is rounding error; raise tol, or leave it at its default"
        if found.obstacle is Obstacle.NOISE:
            noise = max(found.residual, epsilon(system.operator.dtype))
            return f"{state}; {too_noisy(noise, 'for this x the products')}"
        if found.residual <= system.tolerance.nominal:
            state = "the heaviest equations or fields are met, but not the light ones"
        remedy = (
            "Give a better preconditioner, a looser tol, or this result as start= to go on. If it "
            f"is singular, {_LSTSQ}"
        )
        return f"{state}; {too_slow('the operator is ill-conditioned or singular', remedy)}"
