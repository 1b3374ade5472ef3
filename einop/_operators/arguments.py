"""What an operator is applied to: tensors and SciPy's vectors, as blocks of flat rows."""

from collections.abc import Callable
from typing import Any

import scipy.sparse

from einop._intake.tensors import as_record
from einop._labels.modes import Modes
from einop._support.arrays import Array, floating


def flat_vectors(source: Any, modes: Modes) -> Array:
    """A flat vector, or columns of them, in the order of `modes` if its entries have labels."""
    record = as_record(source)
    vectors = record.values("the argument")
    if record.labels and len(vectors) == modes.size:
        order = modes.order_in(record.modes([0]))
        return vectors if order is None else vectors[order]
    return vectors


def on_vectors(product: Callable[[Array], Array], x: Any, length: int) -> Array:
    vectors = floating(x, "the vector")
    batch = () if vectors.shape == (length, 1) and length > 1 else vectors.shape[:-1]
    return product(vectors.reshape(-1, length)).reshape(*batch, -1)


def on_columns(product: Callable[[Array], Array], X: Any, height: int) -> Array:
    vectors = floating(X.toarray() if scipy.sparse.issparse(X) else X).swapaxes(-1, -2)
    block = vectors.reshape(-1, vectors.shape[-1])
    image = product(block) if len(block) else block
    return image.reshape(*vectors.shape[:-1], height).swapaxes(-1, -2)
