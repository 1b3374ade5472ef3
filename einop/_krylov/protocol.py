"""All that the iteration knows of an operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np

from einop._support.arrays import Array

Which: TypeAlias = Literal["largest", "smallest", "magnitude"]
"""One end of the spectrum on the real line, or both, for the values that are largest in size."""

Product: TypeAlias = Callable[[Array], Array]
"""An operator times each row of a block. The caller may overwrite the result."""


class Operator(Protocol):
    """A matrix A with a `Product` for each of A and Aᴴ."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def forward(self) -> Product: ...

    @property
    def adjoint(self) -> Product: ...


@dataclass(frozen=True)
class Products:
    """An `Operator` made of two functions."""

    shape: tuple[int, int]
    dtype: np.dtype
    forward: Product
    adjoint: Product


def unweighted(block: Array) -> Array:
    """What stands for W in the Euclidean inner product."""
    return block
