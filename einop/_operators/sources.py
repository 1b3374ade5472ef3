"""From the arguments of `EinsteinOperator` to a backend and its modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._backends.composites.stack import Stack
from einop._backends.function import Calling
from einop._direct.symmetry import is_hermitian
from einop._intake import callables, datasets, tensors
from einop._intake.parts import Parts
from einop._labels.fields import of_fields
from einop._operators import dask_arrays
from einop._operators.arithmetic import united
from einop._support.arrays import is_dataset


@dataclass(frozen=True)
class SourceOptions:
    """The constructor's arguments that say how to read the source."""

    rows: Any
    cols: Any
    dims: Any
    row_shape: Any
    col_shape: Any
    adjoint: Callable[[Any], Any] | None
    dtype: np.dtype | None
    like: Any

    def require_suited(self, source: Any, calling: Calling, is_declared: bool) -> None:
        """Refuse any that does not apply to this kind of source."""
        is_operator = callables.is_linear_operator(source)
        is_function = callable(source) and not is_operator
        is_split = any(argument is not None for argument in (self.rows, self.cols, self.dims))
        if is_split and (is_operator or is_function):
            raise TypeError(
                "rows, cols and dims split a tensor; an operator or a callable is split already, "
                "and takes row_shape and col_shape"
            )
        if self.adjoint is not None and not is_function:
            raise TypeError("adjoint= is for callables; this source brings its own")
        if self.adjoint is not None and not callable(self.adjoint):
            raise TypeError(f"adjoint must be a callable, not {type(self.adjoint).__name__}")
        if self.like is not None and not is_function:
            raise TypeError(
                "like= is an example of what a callable takes; give a matrix or a LinearOperator "
                "its modes with row_shape and col_shape"
            )
        if calling.hermitian and self.adjoint is not None:
            raise TypeError("hermitian=True stands in place of adjoint=; give one of them")
        if is_declared and not (is_operator or is_function):
            raise TypeError(
                "hermitian= and workers= describe a callable or a LinearOperator; "
                "leave them out for a tensor, whose entries einop reads itself"
            )
        if is_dataset(source) and self.dims is not None:
            raise TypeError("dims= is for plain arrays; a Dataset has its own")


def parts_of(source: Any, options: SourceOptions, calling: Calling) -> Parts:
    if isinstance(source, Parts):
        return source
    if callables.is_linear_operator(source):
        return callables.from_linear_operator(source, options.dtype, calling)
    if options.like is not None:
        from einop._intake.examples import from_example  # which loads the derivatives

        return from_example(source, options.adjoint, options.like, options.dtype, calling)
    if callable(source):
        shapes = options.row_shape, options.col_shape
        return callables.from_callable(source, options.adjoint, *shapes, options.dtype, calling)
    if is_dataset(source):
        return _of_dataset(source, options.rows, options.cols)
    return tensors.from_tensor(source, options.rows, options.cols, options.dims)


def redeclared(operator: Any, parts: Parts, calling: Calling) -> Parts:
    """An operator behind its own products, so that `hermitian` and `workers` apply to it."""
    if is_hermitian(parts.backend):
        calling = replace(calling, hermitian=True)
    return parts._replace(backend=callables.from_linear_operator(operator, None, calling).backend)


def _of_dataset(dataset: Any, rows: Any, cols: Any) -> Parts:
    matrices = datasets.matrices(dataset, rows, cols)
    backends = [part.backend for part in matrices.values()]
    shared, _ = united([part.cols for part in matrices.values()])
    side = of_fields({name: part.rows for name, part in matrices.items()}, is_dataset=True)
    stack = backends[0]
    if len(backends) > 1:
        stack = dask_arrays.stacked(backends, [own.shape[:1] for own in backends], 0) or Stack(
            backends
        )
    parts = Parts(stack, side, shared)
    return parts.T if cols is None else parts
