"""scikit-learn's conventions for a model, without scikit-learn."""

import inspect
import os
from abc import ABC, abstractmethod
from typing import Any, Self

from einop._storage import netcdf


class NotFitted(ValueError, AttributeError):
    """Both, as scikit-learn's own is."""


class Estimator(ABC):
    """The constructor stores its arguments as they are, and `fit` checks them."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, by name."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, for the next `fit`."""
        if unknown := set(params) - set(self.get_params()):
            raise ValueError(
                f"unknown parameters {sorted(unknown)}; choose from {list(self.get_params())}"
            )
        vars(self).update(params)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file for `einop.load`. A failed write leaves any old file whole."""
        self._require_fitted()
        netcdf.write(path, self._contents())

    @abstractmethod
    def _contents(self) -> netcdf.Contents: ...

    def __repr__(self) -> str:
        shown = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = getattr(self, name)
            if value is not parameter.default:
                shown.append(f"{name}={'...' if getattr(value, 'ndim', 0) else repr(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFitted(f"this {type(self).__name__} is not fitted yet; call fit first")
