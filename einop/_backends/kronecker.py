"""Kronecker products and sums, applied one factor at a time."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.composite import combined_cost
from einop._backends.dense import Dense
from einop._support.arrays import Array


class _Factored(Backend):
    """One factor for each mode of the argument."""

    def __init__(self, factors: Sequence[Backend]) -> None:
        self.factors = list(factors)
        self.col_sizes = [factor.shape[1] for factor in factors]
        self.shape = math.prod(factor.shape[0] for factor in factors), math.prod(self.col_sizes)
        self.dtype = np.result_type(*(factor.dtype for factor in factors))

    @functools.cached_property
    def T(self) -> Backend:
        return type(self)([factor.T for factor in self.factors])

    @property
    def cost(self) -> Cost:
        cost = combined_cost(self.factors)
        if cost.work is None:
            return cost
        works = ((f.cost.work or 0) * self.shape[1] / f.shape[1] for f in self.factors)
        return replace(cost, work=sum(works), width=1)

    def _backward(self, block: Array) -> Array:
        return self.T.forward(block)


class Kronecker(_Factored):
    """A ⊗ B ⊗ ..."""

    def _forward(self, block: Array) -> Array:
        tensor = block.reshape(len(block), *self.col_sizes)
        growth = [factor.shape[0] / factor.shape[1] for factor in self.factors]
        for mode in np.argsort(growth, kind="stable"):  # shrink first: smaller intermediates
            tensor = _along(self.factors[mode], tensor, mode + 1)
        return tensor.reshape(len(block), -1)

    def kronecker_factors(self) -> list[Backend]:
        nested = (factor.kronecker_factors() or [factor] for factor in self.factors)
        return [inner for group in nested for inner in group]

    def frobenius_norm(self) -> float:
        return math.prod(factor.frobenius_norm() for factor in self.factors)


class KroneckerSum(_Factored):
    """A ⊗ I ⊗ ... + I ⊗ B ⊗ ... + ..., for square factors."""

    def _forward(self, block: Array) -> Array:
        tensor = block.reshape(len(block), *self.col_sizes)
        total = _along(self.factors[0], tensor, 1)
        for axis, factor in enumerate(self.factors[1:], start=2):
            total += _along(factor, tensor, axis)
        return total.reshape(len(block), -1)


def _along(factor: Backend, tensor: Array, axis: int) -> Array:
    """The mode product: `factor` times every fibre of `tensor` along `axis`."""
    before, after = tensor.shape[:axis], tensor.shape[axis + 1 :]
    fibres = tensor.reshape(math.prod(before), tensor.shape[axis], math.prod(after))
    if isinstance(factor, Dense) and factor.matrix.dtype == tensor.dtype and fibres.shape[2] > 1:
        image = factor.matrix @ fibres  # a stack of products, with nothing transposed
    else:
        rows = factor.forward(fibres.swapaxes(1, 2).reshape(-1, factor.shape[1]))
        image = rows.reshape(len(fibres), -1, factor.shape[0]).swapaxes(1, 2)
    return image.reshape(*before, factor.shape[0], *after)
