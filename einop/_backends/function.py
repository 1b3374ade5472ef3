"""A matrix hidden behind the user's functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from einop._backends.base import Backend
from einop._support.arrays import Array, random_block, unmasked, working_dtype

Shape = tuple[int, ...]

_NO_ADJOINT = (
    "this operator has no adjoint: give adjoint= with a callable, or rmatvec with a LinearOperator"
)


class Function(Backend):
    """Callables that take one tensor, or with `batched` a stack of them along a last axis."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        adjoint: Callable[[Array], Any] | None,
        row_shape: Shape,
        col_shape: Shape,
        dtype: DTypeLike | None,
        batched: bool,
    ) -> None:
        self.function, self.adjoint_function = function, adjoint
        self.row_shape, self.col_shape = row_shape, col_shape
        self.batched = batched
        self.shape = math.prod(row_shape), math.prod(col_shape)
        if dtype is None:
            trial = random_block(np.random.default_rng(0), 1, self.shape[1], np.float64)
            dtype = self._call(function, "the callable", trial, col_shape, row_shape).dtype
        self.dtype = working_dtype(dtype)

    def reads(self, vectors: int) -> int:
        return 1 if self.batched else vectors

    def _forward(self, block: Array) -> Array:
        image = self._call(self.function, "the callable", block, self.col_shape, self.row_shape)
        return self._as_dtype_of(block, image)

    def _backward(self, block: Array) -> Array:
        if self.adjoint_function is None:
            raise ValueError(_NO_ADJOINT)
        try:
            image = self._call(
                self.adjoint_function, "the adjoint", block.conj(), self.row_shape, self.col_shape
            )
        except NotImplementedError as error:
            raise ValueError(_NO_ADJOINT) from error
        return self._as_dtype_of(block, image).conj()

    def _call(
        self, function: Callable[[Array], Any], role: str, block: Array, takes: Shape, gives: Shape
    ) -> Array:
        """Copies go in and come out: the function may write to one or reuse the other."""

        def checked(argument: Array, expected: Shape) -> Array:
            result = unmasked(function(argument.copy()), f"the result of {role}")
            if result.shape != expected:
                raise ValueError(
                    f"{role} returned shape {result.shape} for an argument of shape "
                    f"{argument.shape}, but must return shape {expected}; "
                    "check row_shape, col_shape and batched"
                )
            return result.astype(working_dtype(result.dtype), order="C")

        count = len(block)
        if self.batched:
            stack = checked(block.T.reshape(*takes, count), (*gives, count))
            return np.ascontiguousarray(stack.reshape(-1, count).T)
        return np.stack([checked(vector.reshape(takes), gives).ravel() for vector in block])

    def _as_dtype_of(self, block: Array, image: Array) -> Array:
        if image.dtype.kind == "c" and block.dtype.kind != "c":
            raise TypeError(
                f"the operator has dtype {self.dtype} but returned complex values; "
                "give a complex dtype=, or return the real part"
            )
        return image.astype(block.dtype, copy=False)
