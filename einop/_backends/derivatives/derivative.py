"""The derivative J of a function at a point, from a framework's automatic differentiation.

Forward mode gives J x, and reverse mode Jᵀ y. Since y ↦ Jᵀ y is linear, reverse mode on that
gives J x as well, for operations that have no forward mode. Each product is chosen by a trial:
it must run, and pass the dot test yᵀ(J x) = (Jᵀ y)ᵀ x.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from einop._backends.base import Backend, Traits
from einop._support.arrays import Array, epsilon, frobenius, random_block

Rule = Callable[[Any], Any]
"""A linear map on one of the framework's tensors."""
BlockRule = Callable[[Array], Array]
"""The same on each tensor along the first axis of an ndarray."""

_WIDEST_BATCH = 32
_ENTRIES_A_BATCH = 2**21  # a network holds many times as much between its layers
_REPEATS, _REPEATS_WHEN_IN_DOUBT = 2, 20


class Linearization(ABC):
    """One evaluation of `function` at `point`, kept for reverse mode."""

    function: Callable[[Any], Any]
    point: Array
    value: Array
    drew_random_numbers = False

    @abstractmethod
    def again(self) -> "Linearization":
        """Another evaluation at the same point."""

    @property
    @abstractmethod
    def pull_back(self) -> Rule:
        """Jᵀ y without conjugation, or its real part if the point is real."""

    @abstractmethod
    def push_forwards(self) -> Iterator[Callable[[], Rule]]:
        """Ways to make a rule for J x, the best first."""

    @abstractmethod
    def on_blocks(self, rule: Rule, batched: bool) -> BlockRule:
        """`rule` through `vmap`, or else in a loop. It gets an array of its own to keep."""


class Derivative(Backend):
    """A function from real to complex tensors has a complex J, which acts on complex ones too."""

    def __init__(self, linearization: Linearization) -> None:
        self.linearization = linearization
        point, value = linearization.point, linearization.value
        self.shape = value.size, point.size
        real = min(
            (np.finfo(side.dtype).dtype for side in (point, value)), key=lambda d: d.itemsize
        )
        self.dtype = np.result_type(real, 1j) if value.dtype.kind == "c" else real
        if point.dtype.kind == "c" and value.dtype.kind != "c":
            raise _not_holomorphic()

        rng = np.random.default_rng(0)
        x, y = (
            random_block(rng, 2, side.size, side.dtype).reshape(2, *side.shape)
            for side in (point, value)
        )
        back = linearization.on_blocks(linearization.pull_back, batched=False)(y.copy())
        if not (np.isfinite(value).all() and np.isfinite(back).all()):
            raise ValueError("f or its derivative is NaN or infinite at this point")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # from trials of ways that are then not taken
            self._refuse_randomness(y, back)
            if point.dtype.kind == "c":
                turned = linearization.on_blocks(linearization.pull_back, batched=False)(1j * y)
                if not self._agree(turned, 1j * back):
                    raise _not_holomorphic()
            push_forward, image = self._forward_rule(x, y, back)
        self.push, pushes_batches = self._fastest(push_forward, x, image)
        self.pull, pulls_batches = self._fastest(linearization.pull_back, y, back)
        self.is_batched = pushes_batches and pulls_batches

    @property
    def traits(self) -> Traits:
        return Traits(hidden=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return Derivative, (self.linearization,)

    def _agree(self, first: Array, second: Array) -> bool:
        first, second = first.reshape(1, -1), second.reshape(1, -1)
        return frobenius(first - second) <= epsilon(self.dtype) ** 0.5 * frobenius(second)

    def _refuse_randomness(self, y: Array, back: Array) -> None:
        """The derivatives are compared too, since dropout leaves a zero as it is."""
        first = self.linearization
        for _ in range(_REPEATS_WHEN_IN_DOUBT if first.drew_random_numbers else _REPEATS):
            other = first.again()
            is_same = other.value.shape == first.value.shape and self._agree(
                other.value, first.value
            )
            if not (
                is_same and self._agree(other.on_blocks(other.pull_back, False)(y.copy()), back)
            ):
                raise ValueError(
                    "f is random: it differs from call to call at the same point, as with "
                    "dropout. Call model.eval() first, or fix its random numbers"
                )

    def _forward_rule(self, x: Array, y: Array, back: Array) -> tuple[Rule, Array]:
        failure = None
        for make in self.linearization.push_forwards():
            try:
                rule = make()
                image = self.linearization.on_blocks(rule, batched=False)(x.copy())
            except Exception as error:  # the frameworks raise all kinds for a missing rule
                failure = error
                continue
            flat = (side.reshape(2, -1).astype(np.complex128) for side in (x, y, image, back))
            if self._passes_dot_test(*flat):
                return rule, image
        raise ValueError(
            "f has an operation with neither a forward mode nor a differentiable backward pass "
            "that agrees with its gradient; give that operation a jvp rule"
        ) from failure

    def _passes_dot_test(self, x: Array, y: Array, image: Array, back: Array) -> bool:
        mismatch = y @ image.T - back @ x.T
        if self.linearization.point.dtype.kind != "c":
            mismatch = mismatch.real
        scale = frobenius(image) + frobenius(back)
        return bool(np.abs(mismatch).max() <= epsilon(self.dtype) ** 0.5 * scale)

    def _fastest(self, rule: Rule, trial: Array, expected: Array) -> tuple[BlockRule, bool]:
        """Through `vmap` if that gives the same, and does not warn that it only loops."""
        with suppress(Exception), warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always")
            batched = self.linearization.on_blocks(rule, batched=True)
            if self._agree(batched(trial.copy()), expected) and not complaints:
                return batched, True
        return self.linearization.on_blocks(rule, batched=False), False

    def reads(self, vectors: int) -> int:
        return -(-vectors // self._width) if self.is_batched else vectors

    @property
    def _width(self) -> int:
        return max(1, min(_WIDEST_BATCH, _ENTRIES_A_BATCH // max(self.shape)))

    def _applied(self, rule: BlockRule, block: Array, like: Array, dtype: np.dtype) -> Array:
        width, images = self._width, []
        for first in range(0, len(block), width):
            batch = block[first : first + width].astype(like.dtype, order="C")
            images.append(rule(batch.reshape(-1, *like.shape)).reshape(len(batch), -1))
        return np.concatenate(images, dtype=dtype)

    def _forward(self, block: Array) -> Array:
        point = self.linearization.point
        if point.dtype.kind == self.dtype.kind:
            return self._applied(self.push, block, point, block.dtype)
        both = self._applied(self.push, np.vstack([block.real, block.imag]), point, block.dtype)
        return both[: len(block)] + 1j * both[len(block) :]

    def _backward(self, block: Array) -> Array:
        value = self.linearization.value
        if self.linearization.point.dtype.kind == self.dtype.kind:
            return self._applied(self.pull, block, value, block.dtype)
        both = self._applied(self.pull, np.vstack([block, -1j * block]), value, block.dtype)
        return both[: len(block)] + 1j * both[len(block) :]


def refuse_unless_floating(dtype_name: str, what: str) -> None:
    if dtype_name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(
            f"{what} has dtype {dtype_name}, but jacobian needs float32, float64, complex64 or "
            "complex128; convert the tensor and the model"
        )


def not_one_tensor(result: object) -> TypeError:
    return TypeError(
        f"f must return one tensor of the same framework as at, not a {type(result).__name__}; "
        "wrap it in a function that picks one"
    )


def _not_holomorphic() -> ValueError:
    return ValueError(
        "f is not holomorphic at this point, so its derivative is not a complex matrix; write it "
        "as a function of the real and imaginary parts"
    )
