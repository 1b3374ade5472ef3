"""A matrix hidden behind the user's functions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from einop._backends.base import Backend, Traits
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

    @property
    def traits(self) -> Traits:
        return Traits(hidden=True)

    def reads(self, vectors: int) -> float:
        return 1 if self.batched else vectors

    def _forward(self, block: Array) -> Array:
        image = self._call(self.function, "the callable", block, self.col_shape, self.row_shape)
        return self._as_dtype_of(block, image)

    def _backward(self, block: Array) -> Array:
        return self._adjoint(block.conj()).conj()

    def adjoint(self, block: Array) -> Array:
        return self._promoted(self._adjoint, block)

    def _adjoint(self, block: Array) -> Array:
        if self.adjoint_function is None:
            raise ValueError(_NO_ADJOINT)
        try:
            image = self._call(
                self.adjoint_function, "the adjoint", block, self.row_shape, self.col_shape
            )
        except NotImplementedError as error:
            raise ValueError(_NO_ADJOINT) from error
        return self._as_dtype_of(block, image)

    def normal(self, block: Array) -> Array:
        if len(block) > 1 or self.batched or block.dtype != self.dtype or not self.adjoint_function:
            return super().normal(block)
        # Most steps of a solve come here, so it makes no copy that can be spared.
        argument = block.reshape(self.col_shape)
        image = _result(self.function, "the callable", argument, self.row_shape)
        image = self._as_dtype_of(block, image)
        back = _result(self.adjoint_function, "the adjoint", image, self.col_shape)
        return self._as_dtype_of(block, back).reshape(1, -1).copy()

    def _call(
        self, function: Callable[[Array], Any], role: str, block: Array, takes: Shape, gives: Shape
    ) -> Array:
        """The results are copied out, since the function may reuse its buffer."""
        count = len(block)
        if self.batched:
            stack = _result(function, role, block.T.reshape(*takes, count), (*gives, count))
            return stack.reshape(-1, count).T.astype(working_dtype(stack.dtype), order="C")
        images = None
        for index, vector in enumerate(block):
            image = _result(function, role, vector.reshape(takes), gives)
            if images is None:
                images = np.empty((count, *gives), working_dtype(image.dtype))
            elif not np.can_cast(image.dtype, images.dtype):
                images = images.astype(np.result_type(images, image))
            images[index] = image
        return block[:0] if images is None else images.reshape(count, -1)

    def _as_dtype_of(self, block: Array, image: Array) -> Array:
        if image.dtype == block.dtype:
            return image
        if image.dtype.kind == "c" and block.dtype.kind != "c":
            raise TypeError(
                f"the operator has dtype {self.dtype} but returned complex values; "
                "give a complex dtype=, or return the real part"
            )
        return image.astype(block.dtype)


def _result(function: Callable[[Array], Any], role: str, argument: Array, expected: Shape) -> Array:
    """The function gets a copy, which it may overwrite."""
    try:
        result = function(argument.copy())
    except TypeError:
        # A real FFT gives complex values and refuses to take them, even with no imaginary part.
        if argument.dtype.kind != "c" or argument.imag.any():
            raise
        result = function(argument.real.copy())
    if type(result) is not np.ndarray:
        result = unmasked(result, f"the result of {role}")
    if result.shape != expected:
        raise ValueError(
            f"{role} returned shape {result.shape} for an argument of shape "
            f"{argument.shape}, but must return shape {expected}; "
            "check row_shape, col_shape and batched"
        )
    return result
