"""The user's data, split into samples and features, and what to say when cells are missing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from einop._applications.features import Moments
from einop._backends.base import Backend
from einop._intake.callables import is_linear_operator
from einop._intake.tensors import as_tensor
from einop._labels.modes import Modes, Names, find_axes, label_positions
from einop._operators.operator import EinsteinOperator
from einop._support.arrays import Array, floating, is_dataarray, is_instance


class Samples(NamedTuple):
    """A matrix with a sample in each row, and where the sample modes lay in the data."""

    backend: Backend
    samples: Modes
    features: Modes
    axes: tuple[int, ...]


def as_data(X: Any) -> Any:
    """An operator as it is; anything else as a tensor, with NaN for masked entries."""
    if is_linear_operator(X):
        return EinsteinOperator(X)
    if np.ma.is_masked(X):
        return X.astype(np.result_type(X.dtype, np.float32)).filled(np.nan)
    return as_tensor(X)


def table_labels(X: Any, sample_axes: tuple[int, ...]) -> list[Any] | None:
    """The names of the features, if `X` is a pandas table."""
    is_table = is_instance(X, "pandas", "DataFrame")
    return X.axes[1 - sample_axes[0]].tolist() if is_table else None


def in_label_order(X: Any, labels: list[Any] | None, sample_axes: tuple[int, ...]) -> Any:
    """A pandas table or row with its features in the order of `labels`; anything else as it is."""
    if labels is None or not any(
        is_instance(X, "pandas", kind) for kind in ("DataFrame", "Series")
    ):
        return X
    import pandas as pd

    axis = 1 - sample_axes[0] if X.ndim == 2 else 0
    where = label_positions("features", pd.Index(labels), X.axes[axis])
    return X if where is None else X.take(where, axis=axis)


def modes_of(data: Any) -> tuple[tuple[int, ...], Names | None]:
    """The shape and the names of all the modes of a tensor or an operator."""
    if not isinstance(data, EinsteinOperator):
        return tuple(data.shape), data.dims if is_dataarray(data) else None
    names = data.row_dims + data.col_dims if data.row_dims and data.col_dims else None
    return data.row_shape + data.col_shape, names


def split(data: Any, sample_dims: Any) -> Samples:
    shape, names = modes_of(data)
    axes = tuple(sorted(find_axes(sample_dims, len(shape), names, "sample_dims")))
    if not 0 < len(axes) < len(shape):
        raise ValueError(
            f"sample_dims={sample_dims!r} must leave both samples and features in data of "
            f"shape {shape}"
        )
    if not isinstance(data, EinsteinOperator):
        return Samples(*EinsteinOperator(data, rows=axes)._parts, axes)
    rows, cols = np.split(np.arange(len(shape)), [len(data.row_shape)])
    if axes not in (tuple(rows), tuple(cols)):
        raise ValueError(
            f"sample_dims={sample_dims!r} must be all the row modes of the operator, "
            f"{data._parts.rows}, or all its column modes, {data._parts.cols}"
        )
    by_rows: EinsteinOperator = data if axes == tuple(rows) else data.T
    return Samples(*by_rows._parts, axes)


def flat_weights(weights: Any, features: Modes) -> Array:
    """One weight for each feature: by name for a DataArray, else as NumPy broadcasts."""
    if weights is None:
        return np.ones(features.size)
    if is_dataarray(weights) and features.dims is not None:
        if others := [name for name in weights.dims if name not in features.dims]:
            raise ValueError(f"weights has the dims {others}, but the features are {features}")
        sizes = dict(zip(features.dims, features.shape, strict=True))
        weights = weights.expand_dims({d: n for d, n in sizes.items() if d not in weights.dims})
        order = features.order_in(Modes.of(weights, range(weights.ndim)))
        flat = floating(weights.values, "weights").ravel()
        return _real(flat if order is None else flat[order])
    values = floating(weights, "weights")
    try:
        return _real(np.broadcast_to(values, features.shape).ravel())
    except ValueError:
        raise ValueError(
            f"weights of shape {values.shape} do not broadcast to the features, {features}"
        ) from None


def _real(weights: Array) -> Array:
    if weights.dtype.kind == "c":
        raise TypeError("weights must be real")
    return weights.astype(np.float64)


def refuse_gaps(moments: Moments, features: Modes, has_gaps: Array, advice: str) -> None:
    """Say where the first feature of `has_gaps` is, and in how many samples it is missing."""
    if has_gaps.any():
        first = int(has_gaps.argmax())
        raise ValueError(
            f"the data has scattered NaNs in {has_gaps.sum():,} of its cells: the one at "
            f"{position(first, features)} is missing in {moments.missing[first]:,} of "
            f"{moments.count:,} samples. {advice}"
        )


def position(index: int, modes: Modes) -> str:
    """A flat index in the user's terms."""
    where: Sequence[Any] = np.unravel_index(index, modes.shape)
    if modes.dims is None:
        return f"index {tuple(map(int, where))}"
    return ", ".join(
        f"{name}={at if modes.index(name) is None else modes.index(name)[at]}"
        for name, at in zip(modes.dims, where, strict=True)
    )
