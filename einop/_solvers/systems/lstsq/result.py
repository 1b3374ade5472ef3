"""The labelled result of `lstsq`."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from einop._plots import regularisation
from einop._solvers.systems import arguments
from einop._solvers.systems.lstsq.problem import Solution
from einop._support.arrays import Array, Tensor
from einop._support.public import public

_MOST_TRAILS, _POINTS_ON_A_CURVE = 3, 80


class Trail(NamedTuple):
    """What a plot needs of one right-hand side."""

    form: Any
    length: float
    """Of b."""
    damp: float

    def made(self) -> "Trail":
        """With a `Form` in place of a function that makes one."""
        return self._replace(form=self.form()) if callable(self.form) else self


def trails(solutions: list[Solution], lengths: Array) -> tuple[Trail, ...]:
    pairs = zip(solutions[:_MOST_TRAILS], lengths.tolist(), strict=False)
    return tuple(
        Trail(found.form, size, found.damp) for found, size in pairs if found.form and found.x.any()
    )


@public
@dataclass(frozen=True, eq=False, repr=False)
class LstsqResult(arguments.Result):
    """A least-squares solution.

    Attributes
    ----------
    x : ndarray, DataArray, Dataset or dict
        The solution, on the operator's column modes and then on any further modes of `b`. It is in
        double precision if A or `b` is, unless A is a single-precision function.
    residual : float, ndarray or DataArray
        ``‖A x - b‖``, from a real product. With several right-hand sides, one for each.
    damp : float, ndarray or DataArray
        The damping that was given or chosen. With several right-hand sides, one for each.
    converged : bool
        Whether every x meets the tolerance, and has a residual as low as any `noise` asks.
    products : int
        The number of vectors multiplied by A or Aᴴ, including those of the final check.
    counts : dict
        The number of vectors by what they went through: ``"products"``, and ``"penalty"``,
        ``"preconditioner"`` and ``"inverse"`` if there were any.
    """

    x: Tensor
    residual: Any
    damp: Any
    converged: bool
    products: int
    counts: dict[str, int] = field(default_factory=dict)
    _trails: tuple[Trail, ...] = ()
    _origin: str | None = None

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<LstsqResult with {arguments.shape_of(self.x)}\n"
            f"  residual: {arguments.in_brief(self.residual)}\n"
            f"  damp: {arguments.in_brief(self.damp)}\n  {state}; {self.products} products>"
        )

    def plot(self, kind: Literal["picard", "l-curve"] = "l-curve") -> Any:
        """Draw how the solution depends on the damping, for the first few right-hand sides.

        Parameters
        ----------
        kind : {"l-curve", "picard"}, default "l-curve"
            The L-curve has ``‖x‖`` against the residual, with a dot at `damp`. The Picard plot has
            the singular values, the share of b along each, and their ratio, which grows once noise
            takes over. Unless an SVD was made, both are those of a projected problem.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind not in ("picard", "l-curve"):
            raise ValueError(f'kind must be "picard" or "l-curve", not {kind!r}')
        if not self._trails:
            raise ValueError(
                "there is nothing to draw: x is zero, or came from a solve with penalty= or "
                "start=, which never sees the spectrum of A. Solve without them for this plot"
            )
        made = [trail.made() for trail in self._trails]
        if kind == "l-curve":
            return regularisation.l_curves([_curve(trail) for trail in made])
        spectra = [(trail.form.spectrum(), trail) for trail in made]
        return regularisation.picard(
            [(form.values, form.shares * trail.length, trail.damp) for form, trail in spectra]
        )


def _curve(trail: Trail) -> tuple[Any, Any, float]:
    """The residual and ‖x‖ at many dampings, and last at the chosen one; and that damping."""
    values = trail.form.spectrum().values
    least = max(min(values.min(), trail.damp or np.inf) / 10, 1e-16 * values.max())
    dampings = np.geomspace(least, 3 * max(values.max(), trail.damp), _POINTS_ON_A_CURVE)
    fits = (
        np.array([trail.form.fit(damp) for damp in (*dampings, trail.damp or least)]) * trail.length
    )
    return fits[:, 0], fits[:, 1], trail.damp
