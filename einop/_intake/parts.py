"""What an operator is made of: a backend, and the modes on its two sides."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from einop._backends.base import Backend
from einop._backends.composites.composite import widened
from einop._backends.composites.nesting import Composite, innermost_first
from einop._labels.modes import Modes
from einop._support.arrays import working_dtype


class Parts(NamedTuple):
    """What an operator is made of."""

    backend: Backend
    rows: Modes
    cols: Modes

    def __reduce__(self) -> tuple[Any, ...]:
        """Deep composites come first, innermost first, so that a pickle never recurses far."""
        backend = self.backend
        is_deep = isinstance(backend, Composite) and not backend.is_shallow
        return _unpickled, (innermost_first(backend) if is_deep else [], *self)  # type: ignore[arg-type]

    @property
    def T(self) -> "Parts":
        return Parts(self.backend.T, self.cols, self.rows)

    def without_fields(self) -> "Parts":
        """With any side of fields as the one flat mode that it is to a backend."""
        rows, cols = (Modes(side.shape) if side.fields else side for side in (self.rows, self.cols))
        return Parts(self.backend, rows, cols)

    def reshaped(self, row_shape: Any, col_shape: Any) -> "Parts":
        """The same matrix with other modes, where they are given."""
        rows = self.rows if row_shape is None else Modes.parse(row_shape, "row_shape")
        cols = self.cols if col_shape is None else Modes.parse(col_shape, "col_shape")
        if (rows.size, cols.size) != self.backend.shape:
            raise ValueError(
                f"row_shape {rows} and col_shape {cols} make a {rows.size} by {cols.size} matrix, "
                f"but the source has shape {self.backend.shape}"
            )
        # Weights made from one day of a field keep its date, which says nothing of the operator.
        return Parts(self.backend, rows.without_scalars_of(cols), cols.without_scalars_of(rows))

    def promoted(self, dtype: DTypeLike | None) -> "Parts":
        """The same matrix, computing in a wider `dtype` if one is given."""
        backend = self.backend
        if dtype is None:
            return self
        if not np.can_cast(backend.dtype, working_dtype(dtype)):
            raise TypeError(
                f"dtype={np.dtype(dtype)} would lose part of {backend.dtype} entries; "
                "convert the data itself with astype"
            )
        return self._replace(backend=widened(backend, working_dtype(dtype)))


def _unpickled(composites: list[Composite], backend: Backend, rows: Modes, cols: Modes) -> Parts:
    return Parts(backend, rows, cols)
