"""All that the iteration knows of an operator."""

from typing import Literal, Protocol, TypeAlias

import numpy as np

from einop._support.arrays import Array

Which: TypeAlias = Literal["largest", "smallest"]


class NormalOperator(Protocol):
    """Products with blocks whose rows are the vectors. The caller may overwrite each result."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def normal(self, block: Array) -> Array:
        """AᴴA times each row, in one read of the data where that is possible."""


class Operator(NormalOperator, Protocol):
    def forward(self, block: Array) -> Array:
        """A times each row."""

    def adjoint(self, block: Array) -> Array:
        """Aᴴ times each row."""
