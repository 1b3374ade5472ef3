"""The labelled result of `svd`."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from einop._backends.composites.composite import Product
from einop._backends.dense import Dense
from einop._intake.tensors import payload
from einop._labels.modes import Modes, unused_name
from einop._operators.operator import EinsteinOperator, assemble
from einop._plots import figures
from einop._run.monitor import Monitor, Step
from einop._solvers.svd.triplets import Triplets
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
    if the data has that name already).

    Attributes
    ----------
    U : ndarray or DataArray
        The left singular tensors, of shape ``(*row_shape, k)``.
    s : ndarray or DataArray
        The singular values.
    V : ndarray or DataArray
        The right singular tensors, of shape ``(*col_shape, k)``.
    residuals : ndarray or DataArray
        ``max(‖A V - s U‖, ‖Aᴴ U - s V‖)`` for each triplet, from real products with A.
    converged : bool
        Whether the search finished, with every residual within the tolerance.
    products : int
        The vectors sent through A or Aᴴ, the verification included.
    passes : int
        The reads of the whole tensor.
    restarts : int
        How often a full basis was cut back.
    history : tuple of Step
        The values and residuals at each convergence check.
    method : str
        The one that ran: a `method` of `svd`, or the shortcut ``"gram"`` or ``"kronecker"``.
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

    @property
    def Vh(self) -> Tensor:
        """The conjugate of `V` with the triplets first, of shape ``(k, *col_shape)``."""
        if is_dataarray(self.V):
            return self.V.conj().transpose(self.V.dims[-1], ...).rename("Vh")
        return np.moveaxis(self.V.conj(), -1, 0)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.U, self.s, self.Vh))

    def __repr__(self) -> str:
        values = np.array2string(np.asarray(self.s), precision=6, threshold=8, max_line_width=200)
        if note := uncertain_values(self):
            values += f"\n  no certain digit: {note}"
        worst = np.asarray(self.residuals).max(initial=0)
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<SVDResult of {side_modes(self.U)} by {side_modes(self.V)}, k={len(self.s)}\n"
            f"  s: {values}\n"
            f"  {state}, largest residual {worst:.1e}; {self.method}, "
            f"{self.products} products, {self.passes} passes, {self.restarts} restarts>"
        )

    def reconstruct(self) -> Tensor:
        """The rank-k tensor ``U s Vᴴ``, of shape ``(*row_shape, *col_shape)``.

        It is lazy if `U` or `V` is, and otherwise refused if it would fill over half of the memory.
        """
        modes = joined_modes(self.U, self.V)
        left, right = payload(self.U), payload(self.V).conj() * np.asarray(self.s)
        if not (is_dask(left) or is_dask(right)):
            nbytes = math.prod(modes.shape) * left.itemsize
            memory.require(nbytes, "the reconstruction", "use as_operator()")
        return modes.label(np.tensordot(left, right, (left.ndim - 1, right.ndim - 1)))

    def truncate(self, k: int) -> "SVDResult":
        """The same result with only its first `k` triplets."""
        if whole_number(k, "k") > len(self.s):
            raise ValueError(f"k={k} is more than the {len(self.s)} triplets in this result")
        return replace(self, **{name: getattr(self, name)[..., :k] for name in _ARRAYS})

    def as_operator(self) -> EinsteinOperator:
        """``U s Vᴴ`` as an operator with the original modes, which is never formed."""
        if not len(self.s):
            rows, cols = side_modes(self.U), side_modes(self.V)
            sides = (
                Dense(np.zeros(shape, self.U.dtype)) for shape in ((rows.size, 1), (1, cols.size))
            )
            return assemble(Product(list(sides), (rows.size, cols.size), self.U.dtype), rows, cols)
        left = EinsteinOperator(payload(self.U), cols=1)
        right = EinsteinOperator(payload(self.V) * np.asarray(self.s), cols=1).H
        rows, cols = side_modes(self.U), side_modes(self.V)
        factors = [left._parts.backend, right._parts.backend]
        return assemble(Product(factors, (rows.size, cols.size), left.dtype), rows, cols)

    def to_dataset(self) -> Any:
        """An xarray Dataset of `U`, `s`, `V` and `residuals`, with the counts as attributes.

        Unnamed modes are called ``row_0``, ``col_0`` and so on. A name on both sides gets the
        suffix ``_col`` in `V`.
        """
        import xarray as xr

        rows, cols = _named(side_modes(self.U), "row"), _named(side_modes(self.V), "col")
        cols = cols.apart_from(rows)
        component = component_mode(1, rows, cols)
        sides = {"U": [rows], "s": [], "V": [cols], "residuals": []}
        taken = rows.taken_names | cols.taken_names
        variables = {
            unused_name(name, taken): _stacked(side, component, payload(getattr(self, name)))
            for name, side in sides.items()
        }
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
            Tensors are drawn as lines, maps or colour images, by their shape.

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
        titles = [f"{kind}[{i}], s = {value:.4g}" for i, value in enumerate(np.asarray(self.s))]
        return figures.patterns([getattr(self, kind)[..., i] for i in range(len(titles))], titles)

    def _contents(self) -> netcdf.Contents:
        facts = {name: getattr(self, name) for name in _FACTS}
        facts["history"] = [vars(step) for step in self.history]
        return netcdf.Contents("result", {name: getattr(self, name) for name in _ARRAYS}, facts)

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> "SVDResult":
        return cls(
            **{name: contents.arrays[name] for name in _ARRAYS},
            **{name: contents.facts[name] for name in _FACTS},
            history=tuple(Step(**step) for step in contents.facts["history"]),
        )


def uncertain_values(result: SVDResult) -> str:
    """Which values are smaller than their residuals, in words; empty if none is."""
    where = np.flatnonzero(np.asarray(result.s) < np.asarray(result.residuals))
    if len(where) < 2:
        return f"s[{where[0]}] is below its residual, and may be zero" if len(where) else ""
    is_run = where[-1] - where[0] < len(where)
    named = f"s[{where[0]}:{where[-1] + 1}]" if is_run else f"s[{where.tolist()}]"
    return f"{named} are below their residuals, and may be zero"


def labelled(
    triplets: Triplets, rows: Modes, cols: Modes, converged: bool, monitor: Monitor
) -> SVDResult:
    """Flat triplets, with the modes of their operator restored."""
    left, right = (np.moveaxis(side, 0, -1) for side in (triplets.left, triplets.right))
    values = triplets.values.astype(np.finfo(left.dtype).dtype)
    return SVDResult(
        **on_modes(left, values, right, triplets.residuals, rows, cols),
        converged=converged,
        products=monitor.products,
        passes=monitor.history[-1].passes,
        restarts=monitor.restarts,
        history=tuple(monitor.history),
        method=triplets.method,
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
    component = component_mode(1, rows, cols) if rows.dims or cols.dims else Modes((1,))
    arrays = zip(_ARRAYS, ([rows], [], [cols], []), (U, s, V, residuals), strict=True)
    return {name: _stacked(sides, component, data, name) for name, sides, data in arrays}


def _stacked(sides: list[Modes], component: Modes, data: Any, name: str | None = None) -> Tensor:
    """`data` on these sides and then along the triplets, of which there may be none."""
    k = data.shape[-1]
    if component.dims is None:
        return data.reshape(*(size for side in sides for size in side.shape), k)
    numbered = Modes.parse({component.dims[0]: np.arange(k or 1)}, "component")
    modes = Modes.joined([*sides, numbered])
    # A mode cannot be empty, so no triplets are cut from a view of one.
    whole = data.reshape(modes.shape) if k else np.broadcast_to(data.dtype.type(0), modes.shape)
    tensor = modes.label(whole)
    tensor = tensor if k else tensor[..., :0]
    return tensor.rename(name) if is_dataarray(tensor) else tensor


def component_mode(k: int, *others: Modes) -> Modes:
    """The mode that numbers the triplets, under a name that `others` leave free."""
    taken = set().union(*(modes.taken_names for modes in others))
    return Modes.parse({unused_name("component", taken): np.arange(k)}, "component")


def side_modes(tensors: Tensor) -> Modes:
    """The modes of U or V, without the last, which numbers the triplets."""
    return Modes.of(tensors, range(tensors.ndim - 1))


def joined_modes(U: Tensor, V: Tensor) -> Modes:
    """The modes of the tensor that these two sides make."""
    rows = side_modes(U)
    return Modes.joined([rows, side_modes(V).apart_from(rows)])


def _named(modes: Modes, prefix: str) -> Modes:
    names = tuple(f"{prefix}_{axis}" for axis in range(len(modes.shape)))
    return Modes(modes.shape, names) if modes.dims is None else modes
