"""What an operator is applied to: tensors and SciPy's vectors, as blocks of flat rows."""

from collections.abc import Callable
from typing import Any

import scipy.sparse

from einop._intake.tensors import as_record
from einop._labels.modes import Modes
from einop._support.arrays import Array, Tensor, floating


def flatten(tensor: Tensor, modes: Modes, what: str = "the argument") -> tuple[Array, Modes]:
    """A tensor over `modes` and extra ones, as a block with a row for each extra index."""
    record, count = as_record(tensor), len(modes.shape)
    axes = list(range(len(record.shape)))
    if record.dims is not None and modes.dims is not None:
        if missing := [name for name in modes.dims if name not in record.dims]:
            raise ValueError(f"{what} lacks the dims {missing}; it has {record.dims}")
        leading = [record.dims.index(name) for name in modes.dims]
        axes = leading + [axis for axis in axes if axis not in leading]
    elif record.shape[:count] != modes.shape:
        raise ValueError(f"{what} has shape {record.shape}, which must start with {modes}")
    order, extra = modes.order_in(record.modes(axes[:count])), record.modes(axes[count:])
    block = floating(record.values(what)).transpose(axes).reshape(modes.size, -1).T
    return block if order is None else block[:, order], extra if modes.dims is not None else Modes(
        extra.shape
    )


def flat_vectors(source: Any, modes: Modes) -> Array:
    """A flat vector, or columns of them, in the order of `modes` if its entries have labels."""
    record = as_record(source)
    vectors = record.values("the argument")
    if record.labels and len(vectors) == modes.size:
        order = modes.order_in(record.modes([0]))
        return vectors if order is None else vectors[order]
    return vectors


def label_matrix(matrix: Any, rows: Modes, cols: Modes) -> Tensor:
    """A matrix as the tensor over both sides' modes."""
    modes = Modes.joined([rows, cols.apart_from(rows)])
    return modes.label(matrix.reshape(modes.shape))


def on_vectors(product: Callable[[Array], Array], x: Any, length: int) -> Array:
    vectors = floating(x, "the vector")
    batch = () if vectors.shape == (length, 1) and length > 1 else vectors.shape[:-1]
    return product(vectors.reshape(-1, length)).reshape(*batch, -1)


def on_columns(product: Callable[[Array], Array], X: Any, height: int) -> Array:
    vectors = floating(X.toarray() if scipy.sparse.issparse(X) else X).swapaxes(-1, -2)
    block = vectors.reshape(-1, vectors.shape[-1])
    image = product(block) if len(block) else block
    return image.reshape(*vectors.shape[:-1], height).swapaxes(-1, -2)
