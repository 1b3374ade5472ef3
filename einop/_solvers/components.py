"""Labelled tensors along `component`, as `svd`, `eigh` and `null_space` return them."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from einop._labels import fields
from einop._labels.modes import Modes, unused_name
from einop._plots import figures
from einop._run.monitor import Monitor, Step
from einop._storage.netcdf import Contents
from einop._support.arrays import Array, Tensor, is_dataarray


class Accuracy(NamedTuple):
    """What a solve knew beside its residuals. A file from before format 4 has neither."""

    norm: float = 0.0
    errors: tuple[float, ...] = ()
    """Bounds on those of the values."""


def to_contents(result: Any, kind: str, arrays: Iterable[str], facts: Iterable[str]) -> Contents:
    """What a file holds of a result that has these arrays and facts, beside those that all have."""
    told = {name: getattr(result, name) for name in (*facts, "counts")} | result._accuracy._asdict()
    told["history"] = [vars(step) for step in result.history]
    return Contents(kind, {name: getattr(result, name) for name in arrays}, told)


def from_contents(
    contents: Contents, arrays: Iterable[str], facts: Iterable[str]
) -> dict[str, Any]:
    told = contents.facts
    return {
        **{name: contents.arrays[name] for name in arrays},
        **{name: told[name] for name in facts},
        "history": tuple(Step(**step) for step in told["history"]),
        "counts": told.get("counts", {"products": told["products"]}),
        "_accuracy": Accuracy(told.get("norm", 0.0), tuple(told.get("errors", ()))),
    }


def account(monitor: Monitor) -> dict[str, Any]:
    """What a finished solve has spent, as a result has it."""
    spent = {"products": monitor.products, "passes": monitor.history[-1].passes}
    return {**spent, "history": tuple(monitor.history), "counts": monitor.counts}


def component_for(*sides: Modes) -> Modes:
    """The mode along which results on these sides lie: named if any of theirs is."""
    return component_mode(1, *sides) if any(side.is_named for side in sides) else Modes((1,))


def component_mode(k: int, *others: Modes) -> Modes:
    """The mode that numbers the components, under a name that `others` leave free."""
    taken = set().union(*(modes.taken_names for modes in others))
    return _numbered(unused_name("component", taken), k)


@functools.lru_cache(16)  # each field needs one, and xarray takes a while over an index
def _numbered(name: Hashable, count: int) -> Modes:
    return Modes.parse({name: np.arange(count)}, "component")


def stacked(side: Modes | None, component: Modes, data: Any, name: str | None = None) -> Tensor:
    """`data` on a side, if any, and then along the components, of which there may be none."""
    k = data.shape[-1]
    if side and side.fields:
        matrix = data.reshape(side.size, k)
        tensors = (
            stacked(part, component, matrix[at], name) for _, part, at in fields.leaves(side)
        )
        return fields.nested(side, tensors)
    sides = [side] if side else []
    if component.dims is None:
        return data.reshape(*(side.shape if side else ()), k)
    modes = Modes.joined([*sides, _numbered(component.dims[0], k or 1)])
    # A mode cannot be empty, so no components are cut from a view of one.
    whole = data.reshape(modes.shape) if k else np.broadcast_to(data.dtype.type(0), modes.shape)
    tensor = modes.label(whole)
    tensor = tensor if k else tensor[..., :0]
    return tensor.rename(name) if is_dataarray(tensor) else tensor


def side_modes(tensors: Tensor) -> Modes:
    """The modes of such tensors, without the last, which numbers the components."""
    return fields.side_of(tensors, lambda tensor: Modes.of(tensor, range(tensor.ndim - 1)))


def drawn(tensors: Tensor, name: str, values: Array, symbol: str) -> Any:
    """A figure of the first few components, field by field, each titled with its value."""
    patterns, titles = [], []
    for i, value in enumerate(values[: figures.MOST_PATTERNS]):
        for path, tensor in _heaviest(tensors, i).items():
            keys = "".join(f", {key}" for key in path)
            patterns.append(tensor)
            titles.append(f"{name}[{i}]{keys}, {symbol} = {value:.4g}")
    return figures.patterns(patterns, titles)


def _heaviest(tensors: Tensor, component: int) -> dict[fields.Path, Tensor]:
    """The fields of one component; of more than a figure shows, those that hold most of it."""
    parts = {path: tensor[..., component] for path, tensor in fields.tensors_in(tensors).items()}
    if len(parts) <= figures.MOST_PATTERNS:
        return parts
    return dict(sorted(parts.items(), key=lambda item: -float((abs(item[1]) ** 2).sum())))


def uncertain_values(name: str, values: Tensor, errors: Any) -> str:
    """Which values are within their errors of zero, in words; empty if none is."""
    errors = np.asarray(errors)
    where = np.flatnonzero((abs(np.asarray(values)) <= errors) & (errors > 0))
    if len(where) < 2:
        return f"{name}[{where[0]}] is below its residual, and may be zero" if len(where) else ""
    is_run = where[-1] - where[0] < len(where)
    named = f"{where[0]}:{where[-1] + 1}" if is_run else where.tolist()
    return f"{name}[{named}] are below their residuals, and may be zero"


def summary(
    name: str, values: Tensor, residuals: Tensor, converged: bool, accuracy: Accuracy
) -> str:
    """The lines of a result's repr that give its values and say how good they are."""
    shown = np.array2string(np.asarray(values), precision=6, threshold=8, max_line_width=200)
    if note := uncertain_values(name, values, accuracy.errors or residuals):
        shown += f"\n  no certain digit: {note}"
    worst = np.asarray(residuals).max(initial=0)
    size = f"{worst / accuracy.norm:.1e} of the norm" if accuracy.norm else f"{worst:.1e}"
    state = "converged" if converged else "NOT converged"
    return f"  {name}: {shown}\n  {state}, largest residual {size}"
