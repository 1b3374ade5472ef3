"""Subclasses that override SciPy's hooks, such as `_matvec`, have those products everywhere.

Within an override, the operator is the plain one that it overrides. So `_matvec` may call `apply`.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from einop._backends.function import Calling, Function
from einop._intake.parts import Parts
from einop._support.arrays import Array

_PAIRS = ("_matvec", "_matmat"), ("_rmatvec", "_rmatmat")
_PRODUCTS = [name for pair in _PAIRS for hook in pair for name in (hook, hook[1:])]

_running: ContextVar[tuple[tuple[int, str], ...]] = ContextVar("overrides", default=())
"""The overrides that are being run, each as its operator's id and its name."""


def complete_products(subclass: type, base: type) -> None:
    """As in SciPy, a product that a subclass leaves out follows from those that it gives."""

    def distance(name: str) -> int:
        return next(at for at, owner in enumerate(subclass.__mro__) if name in vars(owner))

    plain = subclass.__mro__.index(base)
    distances = {name: distance(name) for name in (*_PRODUCTS, "_adjoint")}
    overridden = [name for name in _PRODUCTS if distances[name] < plain]
    for name in overridden:
        setattr(subclass, name, _noted(name, getattr(subclass, name)))
    has_only_forward = overridden and not any("rmat" in name for name in overridden)
    if has_only_forward and distances["_adjoint"] < plain:
        subclass._adjoint = _noted("_adjoint", subclass._adjoint)  # type: ignore[attr-defined]
        subclass._rmatmat = _derived(subclass, base, "_rmatmat", "_adjoint")  # type: ignore[attr-defined]
        distances["_rmatmat"] = 0
    for pair in _PAIRS:
        given, lacking = sorted(pair, key=distances.__getitem__)
        if distances[given] < distances[lacking]:
            setattr(subclass, lacking, _derived(subclass, base, lacking, given))


def _noted(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def override(self: Any, *arguments: Any, **options: Any) -> Any:
        token = _running.set((*_running.get(), (id(self), name)))
        try:
            return method(self, *arguments, **options)
        finally:
            _running.reset(token)

    return override


def _derived(subclass: type, base: type, name: str, source: str) -> Callable[..., Array]:
    """The hook `name`, from the class's own `source`, which a further subclass may wrap again."""
    given = getattr(subclass, source)

    def product(self: Any, x: Any) -> Array:
        if (id(self), source) in _running.get():
            return getattr(base, name)(self, x)
        x = np.asarray(x.toarray() if hasattr(x, "toarray") else x)
        if source == "_adjoint":
            return given(self).matmat(x)
        if source.endswith("vec"):
            return np.apply_along_axis(functools.partial(given, self), -2, x)
        return given(self, x if x.shape[1:] == (1,) else x[..., None])[..., 0]

    return product


def through_overrides(operator: Any, parts: Parts, base: type) -> Parts:
    """`parts` as they are, unless the operator's class has products other than those of `base`."""
    kind = type(operator)
    overridden = {name for name in _PRODUCTS if getattr(kind, name) is not getattr(base, name)}
    if not overridden or any(running == id(operator) for running, _ in _running.get()):
        return parts
    is_batched = "matvec" not in overridden
    names = ("matmat", "rmatmat") if is_batched else ("matvec", "rmatvec")
    forward, adjoint = (getattr(operator, name) for name in names)
    height, width = operator.shape
    calling = Calling(is_batched, has_dear_calls=False)
    function = Function(forward, adjoint, (height,), (width,), operator.dtype, calling)
    return parts._replace(backend=function)
