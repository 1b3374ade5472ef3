"""A tensor network, contracted together with its argument and never by itself."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.composites.contraction import Contraction, Shapes, planned
from einop._support import memory
from einop._support.arrays import Array
from einop._support.caching import cached_property

_LEAST_BYTES_HALVED = 64 * memory.MIB


class Network(Backend):
    """The tensor `einsum(",".join(terms) + "->" + rows + cols, *operands)`."""

    def __init__(
        self,
        terms: Sequence[str],
        operands: Sequence[Array],
        rows: str,
        cols: str,
        sizes: dict[str, int],
    ) -> None:
        self.dtype = np.result_type(*{operand.dtype for operand in operands})
        self.terms = list(terms)
        self.operands = [operand.astype(self.dtype, copy=False) for operand in operands]
        self.rows, self.cols, self.sizes = rows, cols, sizes
        self.shape = math.prod(self._shape_of(rows)), math.prod(self._shape_of(cols))

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.terms, self.operands, self.rows, self.cols, self.sizes)

    def _shape_of(self, indices: str) -> tuple[int, ...]:
        return tuple(self.sizes[index] for index in indices)

    def _fresh_indices(self) -> Iterator[str]:
        import opt_einsum

        symbols = map(opt_einsum.get_symbol, itertools.count())
        return (symbol for symbol in symbols if symbol not in self.sizes)

    def _needed(self, indices: str) -> str:
        """Those that are longer than one: the rest would count towards einsum's 52 for nothing."""
        return "".join(index for index in indices if self.sizes[index] > 1)

    @cached_property
    def _squeezed(self) -> tuple[list[str], list[Array]]:
        return list(map(self._needed, self.terms)), [o.squeeze() for o in self.operands]

    @cached_property
    def _product(self) -> tuple[str, Shapes, tuple[int, ...]]:
        """The equation of a product, the shapes of the operands, and that of one vector."""
        (terms, operands), batch = self._squeezed, next(self._fresh_indices())
        takes, gives = self._needed(self.cols), self._needed(self.rows)
        equation = ",".join([*terms, batch + takes]) + "->" + batch + gives
        return equation, tuple(operand.shape for operand in operands), self._shape_of(takes)

    def _plan(self, count: int) -> Contraction:
        equation, shapes, vector = self._product
        return planned(equation, (*shapes, (count, *vector)))

    def _forward(self, block: Array) -> Array:
        # Planned for powers of four alone, since the best order changes slowly with the count.
        count = 4 ** (len(block).bit_length() // 2)
        plan = self._plan(count)
        nbytes = plan.largest * block.itemsize
        is_swollen = plan.largest > 2 * count * max(self.shape) and nbytes > _LEAST_BYTES_HALVED
        if is_swollen and len(block) > 1 and self._plan(1).largest < plan.largest:
            return np.concatenate([self._forward(half) for half in np.array_split(block, 2)])
        _require(nbytes)
        # Operands that meet each other first must do so as precisely as they meet the block.
        operands = (operand.astype(block.dtype, copy=False) for operand in self._squeezed[1])
        image = plan.run(*operands, block.reshape(len(block), *self._product[2]))
        return np.ascontiguousarray(image).reshape(len(block), -1)

    def _backward(self, block: Array) -> Array:
        return self.T._forward(block)

    @cached_property
    def T(self) -> "Network":
        return Network(self.terms, self.operands, self.cols, self.rows, self.sizes)

    @property
    def cost(self) -> Cost:
        return Cost(work=self._plan(1).work)

    def frobenius_norm(self) -> float:
        """The network contracted with its own conjugate."""
        terms, operands = self._squeezed
        inner = [index for index in self.sizes if index not in self.rows + self.cols]
        renamed = str.maketrans(dict(zip(inner, self._fresh_indices(), strict=False)))
        equation = ",".join(terms + [term.translate(renamed) for term in terms]) + "->"
        # Scaled to a largest entry of one, so that the square stays in range.
        scales = [float(np.abs(operand).max()) or 1.0 for operand in operands]
        scaled = [o / np.float64(scale) for o, scale in zip(operands, scales, strict=True)]
        plan = planned(equation, tuple(operand.shape for operand in scaled) * 2)
        _require(plan.largest * scaled[0].itemsize)
        square = plan.run(*scaled, *(operand.conj() for operand in scaled))
        return math.prod(scales) * math.sqrt(abs(square))


def _require(nbytes: float) -> None:
    memory.require(
        nbytes,
        "the cheapest contraction found for this network",
        "lower its ranks, or split its modes another way",
    )
