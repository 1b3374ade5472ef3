"""The labelled result of `eigh`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from einop._labels.modes import Modes
from einop._plots import figures, spectra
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
from einop._support.arrays import Array, Tensor, is_dataarray
from einop._support.public import public

_ARRAYS = "values", "vectors", "residuals"
_FACTS = "converged", "products", "passes", "method"


@dataclass(frozen=True, eq=False, repr=False)
class Eigenresult:
    """What the results of `eigh` and `eig` share."""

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
            f"<{type(self).__name__} on {side_modes(self.vectors)}, k={len(self.values)}\n"
            f"{lines}; {self.method}, "
            f"{self.products} products, {self.passes} passes>"
        )

    def plot(self, kind: Literal["spectrum", "convergence", "vectors"] = "spectrum") -> Any:
        """Draw the values, the residuals against the passes, or the first eigentensors.

        Parameters
        ----------
        kind : {"spectrum", "convergence", "vectors"}, default "spectrum"
            Complex values are drawn in the plane. Tensors are drawn as lines, maps or colour
            images, by their shape, field by field.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind == "spectrum":
            values = np.asarray(self.values)
            is_complex = values.dtype.kind == "c"
            return (
                spectra.in_the_plane(values)
                if is_complex
                else figures.spectrum(values, "eigenvalue")
            )
        if kind == "convergence":
            return figures.convergence([(step.passes, step.residuals) for step in self.history])
        if kind != "vectors":
            raise ValueError(f'kind must be "spectrum", "convergence" or "vectors", not {kind!r}')
        return drawn(self.vectors, "v", np.asarray(self.values), "λ")


@public
@dataclass(frozen=True, eq=False, repr=False)
class EighResult(Eigenresult):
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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file for `einop.load`. A failed write leaves any old file whole."""
        netcdf.write(path, to_contents(self, "eigenpairs", _ARRAYS, _FACTS))

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> "EighResult":
        return cls(**from_contents(contents, _ARRAYS, _FACTS))


def tensors_of(
    values: Array, vectors: Array, residuals: Array, modes: Modes, about: Mapping[str, str]
) -> tuple[Tensor, Tensor, Tensor]:
    """Flat eigenpairs, with the modes of their operator, and what is known `about` its entries."""
    component = component_for(modes)
    numbers = (
        stacked(None, component, values, "values"),
        stacked(None, component, residuals, "residuals"),
    )
    first, last = (each.assign_attrs(about) if is_dataarray(each) else each for each in numbers)
    return first, stacked(modes, component, vectors.T, "vectors"), last


def labelled(
    found: Eigenpairs, modes: Modes, converged: bool, monitor: Monitor, about: Mapping[str, str]
) -> EighResult:
    values = found.values.astype(found.right.real.dtype)
    return EighResult(
        *tensors_of(values, found.right, found.residuals, modes, about),
        converged=converged,
        **account(monitor),
        method=found.method,
        _accuracy=Accuracy(found.norm, tuple(found.value_errors.tolist())),
    )
