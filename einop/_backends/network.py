"""A tensor network, contracted together with its argument and never by itself."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost
from einop._support import memory
from einop._support.arrays import Array

Shapes = tuple[tuple[int, ...], ...]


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
        self.dtype = np.result_type(*operands)
        self.terms = list(terms)
        self.operands = [operand.astype(self.dtype, copy=False) for operand in operands]
        self.rows, self.cols, self.sizes = rows, cols, sizes
        self.shape = math.prod(self._shape_of(rows)), math.prod(self._shape_of(cols))

    def _shape_of(self, indices: str) -> tuple[int, ...]:
        return tuple(self.sizes[index] for index in indices)

    def _fresh_indices(self) -> Iterator[str]:
        import opt_einsum

        symbols = map(opt_einsum.get_symbol, itertools.count())
        return (symbol for symbol in symbols if symbol not in self.sizes)

    def _product_plan(self, takes: str, gives: str, count: int) -> tuple[Any, float]:
        batch = next(self._fresh_indices())
        equation = ",".join([*self.terms, batch + takes]) + "->" + batch + gives
        shapes = (*(operand.shape for operand in self.operands), (count, *self._shape_of(takes)))
        return _plan(equation, shapes)

    def _contract(self, block: Array, takes: str, gives: str) -> Array:
        contract, _ = self._product_plan(takes, gives, len(block))
        image = contract(*self.operands, block.reshape(len(block), *self._shape_of(takes)))
        return np.ascontiguousarray(image).reshape(len(block), -1)

    def _forward(self, block: Array) -> Array:
        return self._contract(block, self.cols, self.rows)

    def _backward(self, block: Array) -> Array:
        return self._contract(block, self.rows, self.cols)

    @property
    def cost(self) -> Cost:
        return Cost(work=self._product_plan(self.cols, self.rows, 1)[1])

    def frobenius_norm(self) -> float:
        """The network contracted with its own conjugate."""
        inner = [index for index in self.sizes if index not in self.rows + self.cols]
        renamed = str.maketrans(dict(zip(inner, self._fresh_indices(), strict=False)))
        equation = ",".join(self.terms + [term.translate(renamed) for term in self.terms]) + "->"
        # Scaled to a largest entry of one, so that the square stays in range.
        scales = [float(np.abs(operand).max()) or 1.0 for operand in self.operands]
        scaled = [o / np.float64(scale) for o, scale in zip(self.operands, scales, strict=True)]
        contract, _ = _plan(equation, tuple(operand.shape for operand in scaled) * 2)
        square = contract(*scaled, *(operand.conj() for operand in scaled))
        return math.prod(scales) * math.sqrt(abs(square))


@functools.lru_cache(maxsize=256)
def _plan(equation: str, shapes: Shapes) -> tuple[Any, float]:
    """A contraction ready to run, and its multiply-adds."""
    import opt_einsum

    path, info = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="auto-hq")
    memory.require(
        8 * int(info.largest_intermediate),
        "the cheapest contraction of this network",
        "lower its ranks, or split its modes another way",
    )
    return opt_einsum.contract_expression(equation, *shapes, optimize=path), int(info.opt_cost) / 2
