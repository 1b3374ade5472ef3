"""Derivatives from JAX. Its `vjp` is the plain transpose, without conjugation."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from einop._backends.derivatives.frameworks import jax_precision
from einop._backends.derivatives.linearization import (
    BackwardPass,
    BlockRule,
    Evaluation,
    Linearization,
    Rule,
)
from einop._labels import fields
from einop._support.arrays import Array
from einop._support.caching import cached_property
from einop._support.user_code import called

_USES_THAT_REPAY_COMPILING = 4


class JaxLinearization(Linearization):
    tensor_type, has_mutable_tensors = jax.Array, False

    def __reduce__(self) -> tuple[Any, ...]:
        # As ndarrays, since JAX would load its own in single precision unless it is set otherwise.
        return _unpickled, (self.function, fields.mapped(np.asarray, self.at), self.of_gradient)

    @property
    def at(self) -> Any:
        with jax_precision(self.point_dtype):
            return fields.nested(self.cols, self._pieces(self._flat))

    @property
    def point(self) -> Array:
        return np.asarray(self._flat)

    def _as_vector(self, entries: Array) -> Any:
        with jax_precision(self.point_dtype):
            return jax.numpy.asarray(entries, self.point_dtype)

    def scalar(self) -> float:
        with jax_precision(self.point_dtype):
            return float(self._flat_result(self._flat)[0])

    @cached_property
    def has_custom_rules(self) -> bool:
        try:
            with jax_precision(self.point_dtype):
                return _has_custom_rules(jax.make_jaxpr(self._flat_result)(self._flat))
        except Exception:  # a function that needs concrete values may fail in any way
            return True

    def backward_passes(self, shift: Array, origin: Self) -> list[BackwardPass]:
        """As one, since JAX leaves no trace of them in a gradient."""
        slope = self.on_blocks(self.evaluation.pull_back, False)(
            shift.astype(self.point_dtype)[None]
        )
        name = "a custom backward pass (custom_vjp or custom_jvp)"
        return [BackwardPass(name, self.evaluation.value.astype(float), slope[0].astype(float))]

    def freeze(self) -> bool:
        self._evaluation = self.evaluation._replace(
            pull_back=self._copied(self.evaluation.pull_back)
        )
        return not self.has_custom_rules

    def _copied(self, rule: Rule) -> Rule:
        """JAX's arrays never change, but they may share the memory of a NumPy array that does."""
        with jax_precision(self.point_dtype):
            return jax.tree_util.tree_map(jax.numpy.copy, rule)

    def _keep(self, tensors: Sequence[Any]) -> None:
        with jax_precision(self.point_dtype):
            self._flat = self._joined(tensors)

    def _pieces(self, flat: Any) -> list[Any]:
        leaves = list(fields.leaves(self.cols))
        pieces = jax.numpy.split(flat, [stretch.stop for _, _, stretch in leaves[:-1]])
        return [
            piece.reshape(modes.shape).astype(dtype)
            for piece, (_, modes, _), dtype in zip(pieces, leaves, self.dtypes, strict=True)
        ]

    def _joined(self, tensors: Sequence[Any]) -> Any:
        return jax.numpy.concatenate([tensor.ravel() for tensor in tensors])

    def _call(self, flat: Any) -> Any:
        if self.of_gradient:
            return jax.grad(lambda x: self._flat_result(x)[0])(flat)
        return self._flat_result(flat)

    def _evaluated(self) -> Evaluation:
        with jax_precision(self.point_dtype):
            value, vjp = jax.vjp(self._call, self._flat)
        # A tree of arrays, so that compiling does not copy the weights into the program.
        return Evaluation(np.asarray(value), jax.tree_util.Partial(_first, vjp))

    def push_forwards(self) -> Iterator[tuple[Callable[[], Rule], bool]]:
        yield self._jvp, False
        yield self._double_vjp, False

    def _jvp(self) -> Rule:
        with jax_precision(self.point_dtype):
            return self._copied(jax.linearize(self._call, self._flat)[1])

    def _double_vjp(self) -> Rule:
        value, pull_back, _ = self.evaluation
        with jax_precision(self.point_dtype):
            _, vjp = jax.vjp(pull_back, jax.numpy.zeros_like(value))
        return jax.tree_util.Partial(_first, vjp)

    def on_blocks(self, rule: Rule, batched: bool) -> BlockRule:
        uses: Counter[int] = Counter()
        compiled: Callable[[Rule, Array], Any] = jax.jit(_mapped)

        def apply(block: Array) -> Array:
            nonlocal compiled
            with jax_precision(self.point_dtype):
                if not batched:
                    return np.stack([rule(jax.numpy.asarray(vector)) for vector in block])
                uses[len(block)] += 1
                if uses[len(block)] > _USES_THAT_REPAY_COMPILING:
                    try:
                        return np.asarray(compiled(rule, block))
                    except Exception:  # a rule that needs concrete values may fail in any way
                        compiled = _mapped
                return np.asarray(_mapped(rule, block))

        return apply


def _unpickled(function: Callable[[Any], Any], at: Any, of_gradient: bool) -> Linearization:
    with jax_precision(np.result_type(*{own.dtype for own in fields.tensors_in(at).values()})):
        return JaxLinearization(function, fields.mapped(jax.numpy.asarray, at), of_gradient)


def _has_custom_rules(program: Any) -> bool:
    """Whether a jaxpr has any but those of JAX's own functions, such as `relu`."""
    for equation in getattr(program, "jaxpr", program).eqns:
        values = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
        inner: list[Any] = [getattr(v, "jaxpr", v) for group in values for v in group]
        inner = [each for each in inner if hasattr(each, "eqns")]
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            home = jax.__path__[0] + os.sep
            if not any(home in str(each.debug_info.func_src_info) for each in inner):
                return True
        elif any(map(_has_custom_rules, inner)):
            return True
    return False


def _first(vjp: Callable[[Any], tuple[Any]], cotangent: Any) -> Any:
    return called(vjp, cotangent)[0]


def _mapped(rule: Rule, block: Any) -> Any:
    return jax.vmap(rule)(block)
