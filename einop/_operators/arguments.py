"""What an operator is applied to: tensors and SciPy's vectors, as blocks of flat rows."""

from collections.abc import Callable
from typing import Any

import scipy.sparse

from einop._intake import sparse
from einop._labels.modes import Modes
from einop._support.arrays import Array, Tensor, floating, is_dataarray


def flatten(tensor: Tensor, modes: Modes, what: str = "the argument") -> tuple[Array, Modes]:
    """A tensor over `modes` and extra ones, as a block with a row for each extra index."""
    if is_dataarray(tensor) and modes.dims is not None:
        if missing := [name for name in modes.dims if name not in tensor.dims]:
            raise ValueError(f"{what} lacks the dims {missing}; it has {tensor.dims}")
        tensor = tensor.transpose(*modes.dims, ...)
    else:
        tensor = floating(tensor.todense() if sparse.holds(tensor) else tensor, what)
        if tensor.shape[: len(modes.shape)] != modes.shape:
            raise ValueError(f"{what} has shape {tensor.shape}, which must start with {modes}")
    count = len(modes.shape)
    order = modes.order_in(Modes.of(tensor, range(count)))
    block = floating(tensor, what).reshape(modes.size, -1).T
    extra = Modes.of(tensor, range(count, tensor.ndim))
    return block if order is None else block[:, order], extra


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
