"""The derivative J of a function at a point, from a framework's automatic differentiation.

Forward mode gives J x, and reverse mode Jᵀ y. Since y ↦ Jᵀ y is linear, reverse mode on that
gives J x as well. Each product is chosen by a trial: it must run, and pass the dot test
yᵀ(J x) = (Jᵀ y)ᵀ x. A Hessian is the derivative of a gradient, and is symmetric, so reverse mode
alone gives both of its products (Pearlmutter, 1994).
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from einop._backends.base import Backend, Traits
from einop._backends.derivatives.curvature import require_whole_curvature
from einop._backends.derivatives.linearization import BlockRule, Linearization, Rule
from einop._backends.linearity import NOT_LINEAR
from einop._backends.streams.passes import is_first_in_solve
from einop._support.arrays import Array, epsilon, frobenius, random_block
from einop._support.caching import cached_property
from einop._support.warning_filters import muted

_WIDEST_BATCH = 32
_ENTRIES_A_BATCH = 2**21  # a network holds many times as much between its layers
_OVER_NOISE = 30
_REPEATS, _REPEATS_WHEN_IN_DOUBT = 2, 20


class _Product(NamedTuple):
    apply: BlockRule
    is_batched: bool
    witness: tuple[Array, Array] | None
    """A row and its image, if the rule reads weights that the user may change."""


class Derivative(Backend):
    """A function from real to complex tensors has a complex J, which acts on complex ones too.

    Each of the two products is tried out when it is first needed.
    """

    _fingerprint: Array | None = None
    """Jᵀ times a fixed vector. A copy calls the function anew, and must find the same."""

    def __init__(
        self, linearization: Linearization, shape: tuple[int, int], dtype: np.dtype
    ) -> None:
        self.linearization, self.shape, self.dtype = linearization, shape, dtype

    @classmethod
    def checked(cls, linearization: Linearization) -> "Derivative":
        """With every trial made now, so that a function which will not do is refused at once."""
        value = linearization.evaluation.value
        if linearization.point_dtype.kind == "c" and value.dtype.kind != "c":
            raise _not_holomorphic()
        dtypes = linearization.dtypes + linearization.result_dtypes
        real = min(np.finfo(dtype).dtype for dtype in dtypes)
        dtype = np.result_type(real, 1j) if value.dtype.kind == "c" else real
        derivative = cls(linearization, (value.size, linearization.cols.size), dtype)
        derivative._refuse_randomness()
        derivative.reads(1)
        return derivative

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.linearization, self.shape, self.dtype
        return type(self), arguments, {"_fingerprint": self._fingerprint}

    @property
    def traits(self) -> Traits:
        return Traits(hidden=True)

    def _freeze(self) -> bool:
        """Whether the products now stay as they are, whatever becomes of the weights."""
        return self.linearization.freeze()

    @cached_property
    def pull(self) -> _Product:
        is_frozen = self._freeze()
        y = self._trial(self.shape[0], self.linearization.evaluation.value.dtype)
        back = self._pulled(self.linearization, y)
        if not (np.isfinite(self.linearization.evaluation.value).all() and np.isfinite(back).all()):
            raise ValueError("f or its derivative is NaN or infinite at this point")
        if self._fingerprint is not None and not self._agree(back[0], self._fingerprint):
            raise ValueError(
                "this is a copy of a derivative, and its function has changed since the original "
                "was made, as one does that refers to the variable of a loop; make it again"
            )
        self._fingerprint = back[0].copy()
        return self._fastest(self.linearization.evaluation.pull_back, y, back, is_frozen)

    @cached_property
    def push(self) -> _Product:
        linearization, failure = self.linearization, None
        x = self._trial(self.shape[1], linearization.point_dtype)
        y = self._trial(self.shape[0], linearization.evaluation.value.dtype)
        back = self.pull.apply(y.copy())
        if x.dtype.kind == "c" and not self._agree(self.pull.apply(1j * y), 1j * back):
            raise _not_holomorphic()
        for make, calls_anew in linearization.push_forwards():
            try:
                with muted():  # from trials of ways that are then not taken
                    rule = make()
                    image = linearization.on_blocks(rule, batched=False)(x.copy())
            except Exception as error:  # the frameworks raise all kinds for a missing rule
                failure = error
                continue
            if self._passes_dot_test(x, y, image, back):
                return self._fastest(rule, x, image, not (calls_anew or self.pull.witness))
        raise ValueError(
            "f has an operation with neither a forward mode nor a differentiable backward pass "
            "that agrees with its gradient; give that operation a jvp rule"
        ) from failure

    @staticmethod
    def _trial(length: int, dtype: np.dtype) -> Array:
        return random_block(np.random.default_rng(length), 2, length, dtype)

    @staticmethod
    def _pulled(linearization: Linearization, y: Array) -> Array:
        return linearization.on_blocks(linearization.evaluation.pull_back, batched=False)(y.copy())

    def _agree(self, first: Array, second: Array) -> bool:
        first, second = first.reshape(1, -1), second.reshape(1, -1)
        return self._is_rounding(frobenius(first - second), frobenius(second))

    def _refuse_randomness(self) -> None:
        """The derivatives are compared too, since dropout leaves a zero as it is."""
        first = self.linearization.evaluation
        y = self._trial(self.shape[0], first.value.dtype)
        back = self.pull.apply(y.copy())
        for _ in range(_REPEATS_WHEN_IN_DOUBT if first.drew_random_numbers else _REPEATS):
            other = self.linearization.again()
            with muted():  # the first call has given them
                value = other.evaluation.value
                is_same = value.shape == first.value.shape and self._agree(value, first.value)
                is_same = is_same and self._agree(self._pulled(other, y), back)
            if not is_same:
                raise ValueError(
                    "f is random: it differs from call to call at the same point, as with "
                    "dropout. Call model.eval() first, or fix its random numbers"
                )

    def _passes_dot_test(self, x: Array, y: Array, image: Array, back: Array) -> bool:
        wide = np.result_type(x, y, np.float64)
        mismatch = y.astype(wide) @ image.astype(wide).T - back.astype(wide) @ x.astype(wide).T
        if x.dtype.kind != "c":
            mismatch = mismatch.real
        scale = frobenius(image) + frobenius(back)
        return self._is_rounding(float(np.abs(mismatch).max()), scale)

    def _is_rounding(self, error: float, size: float) -> bool:
        return (
            error <= epsilon(self.dtype) ** 0.5 * size or error <= _OVER_NOISE * self._noise * size
        )

    @cached_property
    def _noise(self) -> float:
        """The relative rounding error of a product. A layer may be less precise than the point."""
        y = self._trial(self.shape[0], self.linearization.evaluation.value.dtype)
        back, scaled = (self._pulled(self.linearization, scale * y) / scale for scale in (1, 0.7))
        return min(frobenius(scaled - back) / (frobenius(back) or 1), NOT_LINEAR / _OVER_NOISE)

    def _fastest(self, rule: Rule, trial: Array, expected: Array, is_frozen: bool) -> _Product:
        """Through `vmap` if that gives the same, and does not warn that it only loops."""
        witness = None if is_frozen else (trial[:1], expected[:1].copy())
        with suppress(Exception), muted() as complaints:
            batched = self.linearization.on_blocks(rule, batched=True)
            if self._agree(batched(trial.copy()), expected) and not complaints:
                return _Product(batched, True, witness)
        return _Product(self.linearization.on_blocks(rule, batched=False), False, witness)

    def reads(self, vectors: int) -> int:
        is_batched = self.push.is_batched and self.pull.is_batched
        return -(-vectors // self._width) if is_batched else vectors

    @property
    def _width(self) -> int:
        return max(1, min(_WIDEST_BATCH, _ENTRIES_A_BATCH // max(self.shape)))

    def _require_unchanged(self, product: _Product) -> None:
        """One more vector for each solve, or for each product outside of a solve."""
        if not product.witness or not is_first_in_solve(id(product)):
            return
        row, image = product.witness
        if not self._agree(product.apply(row.copy()), image):
            raise ValueError(
                "the weights of f have changed since this derivative was made, and one of its "
                "operations reads them anew in each product; make the derivative again"
            )

    def _applied(self, product: _Product, block: Array, takes: np.dtype, gives: np.dtype) -> Array:
        self._require_unchanged(product)
        is_mutable = self.linearization.has_mutable_tensors  # a rule may then write into its own
        block = block if takes.kind == "c" else block.real
        batches = (
            block[first : first + self._width] for first in range(0, len(block), self._width)
        )
        images = [
            product.apply(batch.astype(takes, order="C", copy=is_mutable)) for batch in batches
        ]
        if len(images) > 1:
            return np.concatenate(images, dtype=gives)
        return np.require(images[0], gives, ["C_CONTIGUOUS", "WRITEABLE"])

    def _forward(self, block: Array) -> Array:
        takes = self.linearization.point_dtype
        if takes.kind == self.dtype.kind:
            return self._applied(self.push, block, takes, block.dtype)
        both = self._applied(self.push, np.vstack([block.real, block.imag]), takes, block.dtype)
        return both[: len(block)] + 1j * both[len(block) :]

    def _backward(self, block: Array) -> Array:
        takes = self.linearization.evaluation.value.dtype
        if self.linearization.point_dtype.kind == self.dtype.kind:
            return self._applied(self.pull, block, takes, block.dtype)
        both = self._applied(self.pull, np.vstack([block, -1j * block]), takes, block.dtype)
        return both[: len(block)] + 1j * both[len(block) :]


class Hessian(Derivative):
    """The derivative of a gradient."""

    @property
    def traits(self) -> Traits:
        return Traits(hidden=True, hermitian=True)

    @property
    def T(self) -> Backend:
        return self

    @cached_property
    def push(self) -> _Product:
        x = self._trial(self.shape[1], self.linearization.point_dtype)
        image = self.pull.apply(x.copy())
        if not self._passes_dot_test(x, x, image, image):
            raise ValueError(
                "the second derivative of f is not symmetric, so one of its operations has a "
                "backward rule that is wrong, or that cannot be differentiated again"
            )
        require_whole_curvature(self.linearization, self.dtype)
        return self.pull


class OfLinearFunction(Derivative):
    """The function itself, whose own products follow its weights. So this keeps no copy of them."""

    def _freeze(self) -> bool:
        return True


def _not_holomorphic() -> ValueError:
    return ValueError(
        "f is not holomorphic at this point, so its derivative is not a complex matrix; write it "
        "as a function of the real and imaginary parts"
    )
