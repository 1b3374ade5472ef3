"""The labelled result of `eigh`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from einop._labels.modes import Modes
from einop._plots import figures
from einop._run.monitor import Monitor, Step
from einop._solvers.components import (
    Accuracy,
    account,
    component_for,
    drawn,
    from_contents,
    side_modes,
    stacked,
    summary,
    to_contents,
)
from einop._solvers.eigh.request import Eigenpairs
from einop._storage import netcdf
from einop._support.arrays import Tensor, is_dataarray
from einop._support.public import public

_ARRAYS = "values", "vectors", "residuals"
_FACTS = "converged", "products", "passes", "method"


@public
@dataclass(frozen=True, eq=False, repr=False)
class EighResult:
    """Eigenpairs from `eigh`. The result unpacks as ``values, vectors``, like NumPy's.

    Named modes give DataArrays, with the eigenpairs along ``component``. Fields give a Dataset if
    they came from one, and otherwise a dict.

    Attributes
    ----------
    values : ndarray or DataArray
        The eigenvalues, with their signs.
    vectors : ndarray, DataArray, Dataset or dict
        The eigentensors, of shape ``(*col_shape, k)``. They are orthonormal, in `mass` if there is
        one, and the largest entry of each is real and positive.
    residuals : ndarray or DataArray
        ``‖A v - λ mass v‖ / ‖v‖`` for each eigenpair, from real products.
    converged : bool
        Whether the search finished, with every residual within the tolerance.
    products : int
        The number of vectors multiplied by A, including those of the final check.
    passes : int
        How often the whole tensor was read.
    method : str
        The route that ran: ``"exact"``, ``"lanczos"``, ``"inverse"``, ``"davidson"``,
        ``"folded"`` or ``"kronecker"``.
    history : tuple of Step
        The values and residuals at each convergence check.
    counts : dict
        The number of vectors by what they went through: ``"products"``, and ``"mass"``,
        ``"mass_inverse"``, ``"inverse"`` and ``"preconditioner"`` if there were any.
    """

    values: Tensor
    vectors: Tensor
    residuals: Tensor
    converged: bool
    products: int
    passes: int
    method: str
    history: tuple[Step, ...]
    counts: dict[str, int] = field(default_factory=dict)
    _accuracy: Accuracy = Accuracy()  # noqa: RUF009

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.values, self.vectors))

    def __repr__(self) -> str:
        lines = summary("values", self.values, self.residuals, self.converged, self._accuracy)
        return (
            f"<EighResult on {side_modes(self.vectors)}, k={len(self.values)}\n"
            f"{lines}; {self.method}, "
            f"{self.products} products, {self.passes} passes>"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file for `einop.load`. A failed write leaves any old file whole."""
        netcdf.write(path, to_contents(self, "eigenpairs", _ARRAYS, _FACTS))

    def plot(self, kind: Literal["spectrum", "convergence", "vectors"] = "spectrum") -> Any:
        """Draw the values, the residuals against the passes, or the first eigentensors.

        Parameters
        ----------
        kind : {"spectrum", "convergence", "vectors"}, default "spectrum"
            Tensors are drawn as lines, maps or colour images, by their shape, field by field.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind == "spectrum":
            return figures.spectrum(np.asarray(self.values), "eigenvalue")
        if kind == "convergence":
            return figures.convergence([(step.passes, step.residuals) for step in self.history])
        if kind != "vectors":
            raise ValueError(f'kind must be "spectrum", "convergence" or "vectors", not {kind!r}')
        return drawn(self.vectors, "v", np.asarray(self.values), "λ")

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> "EighResult":
        return cls(**from_contents(contents, _ARRAYS, _FACTS))


def labelled(
    found: Eigenpairs, modes: Modes, converged: bool, monitor: Monitor, about: Mapping[str, str]
) -> EighResult:
    """Flat eigenpairs, with the modes of their operator, and what is known `about` its entries."""
    component = component_for(modes)
    values = stacked(None, component, found.values.astype(found.right.real.dtype), "values")
    residuals = stacked(None, component, found.residuals, "residuals")
    if is_dataarray(values):
        values, residuals = values.assign_attrs(about), residuals.assign_attrs(about)
    return EighResult(
        values,
        stacked(modes, component, found.right.T, "vectors"),
        residuals,
        converged=converged,
        **account(monitor),
        method=found.method,
        _accuracy=Accuracy(found.norm, tuple(found.value_errors.tolist())),
    )
