"""The labelled result of `svd`."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from einop._backends.composites.composite import Product
from einop._backends.dense import Dense
from einop._intake.tensors import payload
from einop._labels import fields
from einop._labels.modes import Modes, unused_name
from einop._operators.operator import EinsteinOperator, assemble
from einop._plots import figures
from einop._run.monitor import Monitor, Step
from einop._run.triplets import Triplets
from einop._solvers.components import (
    Accuracy,
    account,
    component_for,
    component_mode,
    drawn,
    from_contents,
    side_modes,
    stacked,
    summary,
    to_contents,
)
from einop._storage import netcdf
from einop._support import memory
from einop._support.arrays import Tensor, is_dask, is_dataarray, whole_number
from einop._support.public import public

_ARRAYS = "U", "s", "V", "residuals"
_FACTS = "converged", "products", "passes", "restarts", "method"


@public
@dataclass(frozen=True, eq=False, repr=False)
class SVDResult:
    """Singular triplets, most extreme first. It unpacks as ``U, s, Vh``, like NumPy's.

    Named modes give DataArrays, with the triplets along ``component`` (with an underscore added
    if the data has that name already). A side of fields gives a Dataset if it came from one, and
    otherwise a dict, with such a tensor for each field.

    Attributes
    ----------
    U : ndarray, DataArray, Dataset or dict
        The left singular tensors, of shape ``(*row_shape, k)``.
    s : ndarray or DataArray
        The singular values.
    V : ndarray, DataArray, Dataset or dict
        The right singular tensors, of shape ``(*col_shape, k)``.
    residuals : ndarray or DataArray
        ``max(‖A V - s U‖, ‖Aᴴ U - s V‖)`` for each triplet, from real products with A.
    converged : bool
        Whether the search finished, with every residual within the tolerance.
    products : int
        The number of vectors multiplied by A or Aᴴ, including those of the final check.
    passes : int
        How often the whole tensor was read.
    restarts : int
        How often a full basis was cut back.
    history : tuple of Step
        The values and residuals at each convergence check.
    method : str
        The route that ran: a `method` of `svd`, or the shortcut ``"gram"`` or ``"kronecker"``.
    counts : dict
        The number of vectors by what they went through: ``"products"``, and ``"inverse"`` for any
        solves.
    """

    U: Tensor
    s: Tensor
    V: Tensor
    residuals: Tensor
    converged: bool
    products: int
    passes: int
    restarts: int
    history: tuple[Step, ...]
    method: str
    counts: dict[str, int] = field(default_factory=dict)
    _accuracy: Accuracy = Accuracy()  # noqa: RUF009

    @property
    def Vh(self) -> Tensor:
        """The conjugate of `V` with the triplets first, of shape ``(k, *col_shape)``."""
        return fields.mapped(_conjugate_transpose, self.V)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.U, self.s, self.Vh))

    def __repr__(self) -> str:
        lines = summary("s", self.s, self.residuals, self.converged, self._accuracy)
        return (
            f"<SVDResult of {side_modes(self.U)} by {side_modes(self.V)}, k={len(self.s)}\n"
            f"{lines}; {self.method}, "
            f"{self.products} products, {self.passes} passes, {self.restarts} restarts>"
        )

    def reconstruct(self) -> Tensor:
        """The rank-k tensor ``U s Vᴴ``, of shape ``(*row_shape, *col_shape)``.

        The tensor is a Dask array if `U` or `V` is one. Otherwise it is refused if it would fill
        over half of the memory. Fields come back as they do from `EinsteinOperator.to_dense`.
        """
        rows, cols = side_modes(self.U), side_modes(self.V)
        left, right = _entries(self.U), _entries(self.V).conj() * np.asarray(self.s)
        if not (is_dask(left) or is_dask(right)):
            nbytes = rows.size * cols.size * left.itemsize
            memory.require(nbytes, "the reconstruction", "use as_operator()")
        tensor = np.tensordot(left, right, (left.ndim - 1, right.ndim - 1))
        if rows.fields or cols.fields:
            tensor = tensor.reshape(rows.size, cols.size)
        return fields.labelled_matrix(tensor, rows, cols)

    def truncate(self, k: int) -> "SVDResult":
        """The same result with only its first `k` triplets."""
        if whole_number(k, "k") > len(self.s):
            raise ValueError(f"k={k} is more than the {len(self.s)} triplets in this result")
        cut = {
            name: fields.mapped(lambda array: array[..., :k], getattr(self, name))
            for name in _ARRAYS
        }
        return replace(self, **cut)

    def as_operator(self) -> EinsteinOperator:
        """``U s Vᴴ`` as an operator with the original modes, which is never formed."""
        rows, cols = side_modes(self.U), side_modes(self.V)
        if not len(self.s):
            dtype = _entries(self.U).dtype
            sides = (Dense(np.zeros(shape, dtype)) for shape in ((rows.size, 1), (1, cols.size)))
            return assemble(Product(list(sides), (rows.size, cols.size), dtype), rows, cols)
        left = EinsteinOperator(_entries(self.U), cols=1)
        right = EinsteinOperator(_entries(self.V) * np.asarray(self.s), cols=1).H
        factors = [left._parts.backend, right._parts.backend]
        return assemble(Product(factors, (rows.size, cols.size), left.dtype), rows, cols)

    def to_dataset(self) -> Any:
        """An xarray Dataset of `U`, `s`, `V` and `residuals`, with the counts as attributes.

        Unnamed modes are called ``row_0``, ``col_0`` and so on. A name on both sides gets the
        suffix ``_col`` in `V`. Each field is a variable of its own, as in ``U_pressure``.
        """
        import xarray as xr

        rows, cols = side_modes(self.U), side_modes(self.V)
        rows, cols = rows.without_scalars_of(cols), cols.without_scalars_of(rows)
        lefts = fields.in_one_dataset(rows, "row", [])
        rights = fields.in_one_dataset(cols, "col", list(lefts.values()))
        sides = [*lefts.values(), *rights.values()]
        component = component_mode(1, *sides)
        taken = set().union(*(side.taken_names for side in sides))
        variables: dict[str, Tensor] = {}
        for name, modes in zip(_ARRAYS, (lefts, {}, rights, {}), strict=True):
            for path, tensor in fields.tensors_in(getattr(self, name)).items():
                key = unused_name("_".join(map(str, (name, *path))), taken | set(variables))
                variables[key] = stacked(modes.get(path), component, payload(tensor))
        facts = {name: getattr(self, name) for name in _FACTS}
        return xr.Dataset(variables, attrs={**facts, "converged": int(self.converged)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file for `einop.load`. A failed write leaves any old file whole."""
        netcdf.write(path, self._contents())

    def plot(self, kind: Literal["spectrum", "convergence", "U", "V"] = "spectrum") -> Any:
        """Draw the values, the residuals against the passes, or the first singular tensors.

        Parameters
        ----------
        kind : {"spectrum", "convergence", "U", "V"}, default "spectrum"
            Each tensor is drawn as a line, a map or a colour image, according to its shape, and
            each field separately. Maps have north up. Named features are drawn as bars, of which
            the 40 largest are shown. Only a channel dim is drawn as colour; of any other further
            dim, the plot shows the first slice.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind == "spectrum":
            return figures.spectrum(np.asarray(self.s), "singular value")
        if kind == "convergence":
            return figures.convergence([(step.passes, step.residuals) for step in self.history])
        if kind not in ("U", "V"):
            raise ValueError(f'kind must be "spectrum", "convergence", "U" or "V", not {kind!r}')
        return drawn(getattr(self, kind), kind, np.asarray(self.s), "s")

    def _contents(self) -> netcdf.Contents:
        return to_contents(self, "result", _ARRAYS, _FACTS)

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> "SVDResult":
        return cls(**from_contents(contents, _ARRAYS, _FACTS))


def labelled(
    triplets: Triplets, rows: Modes, cols: Modes, converged: bool, monitor: Monitor
) -> SVDResult:
    """Flat triplets, with the modes of their operator restored."""
    left, right = (np.moveaxis(side, 0, -1) for side in (triplets.left, triplets.right))
    values = triplets.values.astype(np.finfo(left.dtype).dtype)
    return SVDResult(
        **on_modes(left, values, right, triplets.residuals, rows, cols),
        converged=converged,
        **account(monitor),
        restarts=monitor.restarts,
        method=triplets.method,
        _accuracy=Accuracy(
            float(triplets.norm),
            () if triplets.errors is None else tuple(triplets.value_errors.tolist()),
        ),
    )


def described(result: SVDResult, about: Mapping[str, str]) -> SVDResult:
    """With the `units` and the `source` of the data on the values, where those are labelled."""
    if not (about and is_dataarray(result.s)):
        return result
    return replace(
        result, s=result.s.assign_attrs(about), residuals=result.residuals.assign_attrs(about)
    )


def on_modes(U: Any, s: Any, V: Any, residuals: Any, rows: Modes, cols: Modes) -> dict[str, Any]:
    """The arrays of a result, from flat ones that have the triplets along their last axis."""
    component = component_for(rows, cols)
    arrays = zip(_ARRAYS, (rows, None, cols, None), (U, s, V, residuals), strict=True)
    return {name: stacked(side, component, data, name) for name, side, data in arrays}


def joined_modes(U: Tensor, V: Tensor) -> Modes:
    """The modes of the tensor that these two sides make."""
    return Modes.of_both_sides(side_modes(U), side_modes(V))


def _entries(tensors: Tensor) -> Any:
    """U or V as one plain array, with any fields flattened and put end to end."""
    if not isinstance(tensors, Mapping):
        return payload(tensors)
    arrays = map(payload, fields.tensors_in(tensors).values())
    return np.concatenate(
        [part.reshape(math.prod(part.shape[:-1]), part.shape[-1]) for part in arrays]
    )


def _conjugate_transpose(tensors: Tensor) -> Tensor:
    if is_dataarray(tensors):
        return tensors.conj().transpose(tensors.dims[-1], ...).rename("Vh")
    return np.moveaxis(tensors.conj(), -1, 0)
