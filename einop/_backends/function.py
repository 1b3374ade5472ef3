"""A matrix hidden behind the user's functions."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from einop._backends.base import Backend, Cost, NoAdjoint, Traits, Transposed
from einop._support.arrays import Array, random_block, unmasked, working_dtype
from einop._support.caching import cached_property
from einop._support.user_code import called, in_real_or_complex
from einop._support.workers import Workers

Shape = tuple[int, ...]

# A stack shares the fixed cost of a call, which counts for less the larger its tensors are.
_STACKED_ENTRIES, _LEAST_STACK, _MOST_STACK = 2**18, 2, 8


@dataclass(frozen=True)
class Calling:
    """What the user has declared of their functions."""

    batched: bool = False
    """They take a stack of tensors along a last axis."""
    hermitian: bool = False
    workers: Workers = Workers()  # noqa: RUF009
    has_dear_calls: bool = True
    """False where a stack costs what its tensors do one by one."""


@dataclass(frozen=True)
class _Map:
    """One of the user's functions, applied to flat vectors. It can be sent to another process."""

    function: Callable[[Array], Any] | None
    role: str
    takes: Shape
    gives: Shape
    batched: bool
    prefers_real: bool = False
    """It has made a complex result of a real argument, as a real FFT does, which takes no other."""

    def __call__(self, block: Array) -> Array:
        """The results are copied out, since the function may reuse its buffer."""
        images = np.empty((len(block), math.prod(self.gives)), block.dtype)
        for rows, argument in self._arguments(block):
            images[rows] = self._flattened(self._result(argument, block.dtype))
        return images

    def then(self, second: "_Map", block: Array) -> Array:
        """This function and then `second`, with no block in between. Most steps come here."""
        backs = np.empty(block.shape, block.dtype)
        for rows, argument in self._arguments(block):
            image = self._result(argument, block.dtype)
            backs[rows] = second._flattened(second._result(image, block.dtype))
        return backs

    def tried(self, row: Array) -> Array:
        """Whether it takes this real row as it is: as a 1 or a 0, in the dtype of its result."""
        argument = self._arguments(row)[0][1]
        result, needs_complex = whole_result(lambda x: self._result(x, None), argument)
        return np.full((1, 1), not needs_complex, result.dtype)

    def _arguments(self, block: Array) -> list[tuple[slice | int, Array]]:
        """What each call takes, and the rows that it stands for."""
        if self.batched and len(block):
            return [(slice(None), block.T.reshape(*self.takes, len(block)))]
        return [(index, vector.reshape(self.takes)) for index, vector in enumerate(block)]

    def _flattened(self, result: Array) -> Array:
        return result.reshape(-1, result.shape[-1]).T if self.batched else result.reshape(-1)

    def _result(self, argument: Array, dtype: np.dtype | None) -> Array:
        """The function gets a copy, which it may overwrite."""
        if self.function is None:
            raise NoAdjoint
        if self.prefers_real and not argument.imag.any():
            argument = argument.real
        try:
            result = called(self.function, argument.copy())
        except NotImplementedError as error:
            if self.role != "the adjoint":
                raise
            raise NoAdjoint from error
        if type(result) is not np.ndarray:
            result = unmasked(result, f"the result of {self.role}")
        expected = (*self.gives, argument.shape[-1]) if self.batched else self.gives
        if result.shape != expected:
            raise ValueError(
                f"{self.role} returned shape {result.shape} for an argument of shape "
                f"{argument.shape}, but must return shape {expected}; "
                "check row_shape, col_shape and batched"
            )
        if dtype is None or result.dtype == dtype:
            return result
        if working_dtype(result.dtype).kind == "c" and dtype.kind != "c":
            raise TypeError(
                f"the operator has dtype {dtype} but returned complex values; "
                "give a complex dtype=, or return the real part"
            )
        return result.astype(dtype)


def whole_result(function: Callable[[Array], Array], x: Array) -> tuple[Array, bool]:
    """`function(x)` for a real x; and whether x was made complex to keep the imaginary part."""

    def call(as_complex: bool) -> Array:
        return function(x.astype(np.result_type(x, np.complex64) if as_complex else x.dtype))

    return in_real_or_complex(call, lambda result: [result])


class Function(Backend):
    """A callable and its adjoint."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        adjoint: Callable[[Array], Any] | None,
        row_shape: Shape,
        col_shape: Shape,
        dtype: DTypeLike | None,
        calling: Calling,
    ) -> None:
        if calling.hermitian and row_shape != col_shape:
            raise ValueError(
                f"hermitian=True needs one shape on both sides, not {row_shape} and {col_shape}"
            )
        self.function, self.adjoint_function = function, function if calling.hermitian else adjoint
        self.row_shape, self.col_shape, self.calling = row_shape, col_shape, calling
        self.shape = math.prod(row_shape), math.prod(col_shape)
        self.prefers_real = False
        if dtype is None:
            trial = random_block(np.random.default_rng(0), 1, self.shape[1], np.float64)
            forward = _Map(function, "the callable", col_shape, row_shape, calling.batched)
            found = calling.workers.map(forward.tried, trial)
            dtype, self.prefers_real = found.dtype, bool(found.dtype.kind == "c" and found[0, 0])
        self.dtype = working_dtype(dtype)

    @cached_property
    def _maps(self) -> tuple[_Map, _Map]:
        rows, cols, batched = self.row_shape, self.col_shape, self.calling.batched
        return (
            _Map(self.function, "the callable", cols, rows, batched, self.prefers_real),
            _Map(self.adjoint_function, "the adjoint", rows, cols, batched),
        )

    @property
    def cost(self) -> Cost:
        stack = min(max(_STACKED_ENTRIES // sum(self.shape), _LEAST_STACK), _MOST_STACK)
        is_stacked = self.calling.batched and self.calling.has_dear_calls
        return Cost(width=self.calling.workers.calls * (stack if is_stacked else 1))

    @property
    def traits(self) -> Traits:
        is_concurrent = self.calling.workers.calls > 1
        return Traits(hidden=True, concurrent=is_concurrent, hermitian=self.calling.hermitian)

    @property
    def T(self) -> Backend:
        return _TransposedFunction(self)

    def reads(self, vectors: int) -> float:
        return min(vectors, self.calling.workers.calls) if self.calling.batched else vectors

    def _forward(self, block: Array) -> Array:
        return self.calling.workers.map(self._maps[0], block)

    def _backward(self, block: Array) -> Array:
        return self._adjoint(block.conj()).conj()

    def adjoint(self, block: Array) -> Array:
        return self._promoted(self._adjoint, block)

    def _adjoint(self, block: Array) -> Array:
        return self.calling.workers.map(self._maps[1], block)

    def normal(self, block: Array, on_rows: bool = False) -> Array:
        """With `on_rows`, A Aᴴ times each row."""
        if block.dtype != self.dtype:
            return self.forward(self.adjoint(block)) if on_rows else super().normal(block)
        first, second = self._maps[::-1] if on_rows else self._maps
        return self.calling.workers.map(functools.partial(first.then, second), block)


class _TransposedFunction(Transposed):
    """A wide function is solved through this, whose steps are as short as those of a tall one."""

    original: Function

    def normal(self, block: Array) -> Array:
        return self.original.normal(block.conj(), on_rows=True).conj()
