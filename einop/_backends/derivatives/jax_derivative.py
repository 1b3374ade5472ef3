"""Derivatives from JAX. Its `vjp` is the plain transpose, without conjugation."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np

from einop._backends.derivatives.derivative import (
    BlockRule,
    Linearization,
    Rule,
    not_one_tensor,
    refuse_unless_floating,
)
from einop._support.arrays import Array, double

_USES_THAT_REPAY_COMPILING = 4


class JaxLinearization(Linearization):
    def __init__(self, function: Callable[[Any], Any], at: Any) -> None:
        refuse_unless_floating(at.dtype.name, "at")
        self.function, self.point = function, np.asarray(at)
        with self._precision():
            self._at = jax.numpy.asarray(at)
            value, self._vjp = jax.vjp(self._call, self._at)
        self.value = np.asarray(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxLinearization, (self.function, self.point)

    def again(self) -> Linearization:
        return JaxLinearization(self.function, self._at)

    def _precision(self) -> AbstractContextManager[Any]:
        """Double precision for a point that has it, whatever JAX is set to by then."""
        if self.point.dtype != double(self.point.dtype):
            return nullcontext()
        home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
        return home.enable_x64(True)

    def _call(self, x: Any) -> Any:
        result = self.function(x)
        if not isinstance(result, jax.Array):
            raise not_one_tensor(result)
        refuse_unless_floating(result.dtype.name, "the result of f")
        return result

    @property
    def pull_back(self) -> Rule:
        # A tree of arrays, so that compiling does not copy the weights into the program.
        return jax.tree_util.Partial(_first, self._vjp)

    def push_forwards(self) -> Iterator[Callable[[], Rule]]:
        yield self._jvp
        yield self._double_vjp

    def _jvp(self) -> Rule:
        with self._precision():
            return jax.linearize(self._call, self._at)[1]

    def _double_vjp(self) -> Rule:
        with self._precision():
            _, vjp = jax.vjp(self.pull_back, jax.numpy.zeros_like(self.value))
        return jax.tree_util.Partial(_first, vjp)

    def on_blocks(self, rule: Rule, batched: bool) -> BlockRule:
        uses: Counter[int] = Counter()
        compiled = jax.jit(_mapped)

        def apply(block: Array) -> Array:
            with self._precision():
                if not batched:
                    return np.stack([rule(jax.numpy.asarray(tensor)) for tensor in block])
                uses[len(block)] += 1
                run = compiled if uses[len(block)] > _USES_THAT_REPAY_COMPILING else _mapped
                return np.asarray(run(rule, block))

        return apply


def _first(vjp: Callable[[Any], tuple[Any]], cotangent: Any) -> Any:
    return vjp(cotangent)[0]


def _mapped(rule: Rule, block: Any) -> Any:
    return jax.vmap(rule)(block)
