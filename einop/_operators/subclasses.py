"""Subclasses that override SciPy's hooks, such as `_matvec`, have those products everywhere."""

from typing import Any

import numpy as np

from einop._backends.function import Calling, Function
from einop._intake.parts import Parts
from einop._support.arrays import Array

_HOOKS = ("_matvec", "_matmat"), ("_rmatvec", "_rmatmat")
_PRODUCTS = [name for pair in _HOOKS for hook in pair for name in (hook, hook[1:])]


def complete_products(subclass: type) -> None:
    """As in SciPy, the product with a vector and that with a matrix each default to the other."""

    def distance(name: str) -> int:
        return next(at for at, base in enumerate(subclass.__mro__) if name in vars(base))

    for on_vector, on_matrix in _HOOKS:
        if distance(on_vector) < distance(on_matrix):
            setattr(subclass, on_matrix, _column_by_column(subclass, on_vector))
        elif distance(on_matrix) < distance(on_vector):
            setattr(subclass, on_vector, _as_one_column(subclass, on_matrix))


# These call the class's own hook, since a further subclass may wrap either with `super`.


def _column_by_column(owner: type, on_vector: str) -> Any:
    def product(self: Any, X: Any) -> Array:
        columns = np.asarray(X.toarray() if hasattr(X, "toarray") else X)
        return np.apply_along_axis(lambda x: getattr(owner, on_vector)(self, x), -2, columns)

    return product


def _as_one_column(owner: type, on_matrix: str) -> Any:
    def product(self: Any, x: Any) -> Array:
        is_column = x.ndim == 2 and x.shape[1] == 1
        return getattr(owner, on_matrix)(self, x if is_column else x[..., None])[..., 0]

    return product


def through_overrides(operator: Any, parts: Parts, base: type) -> Parts:
    """`parts` as they are, unless the operator's class has products other than those of `base`."""
    if all(getattr(type(operator), name) is getattr(base, name) for name in _PRODUCTS):
        return parts
    has_own_matvec = type(operator).matvec is not base.matvec  # type: ignore[attr-defined]
    products = (
        (operator.matvec, operator.rmatvec)
        if has_own_matvec
        else (operator.matmat, operator.rmatmat)
    )
    calling = Calling(batched=not has_own_matvec, has_dear_calls=False)
    height, width = operator.shape
    return parts._replace(backend=Function(*products, (height,), (width,), operator.dtype, calling))
