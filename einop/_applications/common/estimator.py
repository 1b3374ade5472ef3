"""scikit-learn's conventions for a model, without scikit-learn."""

import inspect
import os
import sys
from abc import ABC, abstractmethod
from typing import Any, Literal, Self

import numpy as np

from einop._labels.modes import Modes
from einop._storage import netcdf
from einop._support.arrays import Array, Tensor

_OUTPUTS = "default", "pandas", "polars"


class NotFitted(ValueError, AttributeError):
    """Stands in for scikit-learn's NotFittedError where that is not loaded."""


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
            is_default = isinstance(value, str) and value == parameter.default
            if not (is_default or value is parameter.default):
                text = repr(value)
                is_long = getattr(value, "ndim", 0) or "\n" in text
                shown.append(f"{name}={'...' if is_long else text}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            # Whoever catches scikit-learn's error has imported it.
            kind = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", NotFitted)
            raise kind(f"this {type(self).__name__} is not fitted yet; call fit first")


class Transformer(Estimator):
    """A model whose output has named columns, and may be a table."""

    _sklearn_output_config: dict[str, str]  # the name under which scikit-learn's clone copies it

    @property
    @abstractmethod
    def n_features_in_(self) -> int: ...

    @abstractmethod
    def _input_labels(self) -> Any:
        """The labels of the features, if they lie along one mode; or None."""

    @abstractmethod
    def _output_names(self) -> list[str]: ...

    @property
    def feature_names_in_(self) -> Array:
        """The names of the features. There are none unless each was labelled with a string."""
        self._require_fitted()
        labels = self._input_labels()
        if labels is None or not all(isinstance(label, str) for label in labels):
            raise AttributeError("the fit had no feature names, so there is no feature_names_in_")
        return np.array(list(labels), object)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the output's columns. `input_features` is only checked against the fit."""
        self._require_fitted()
        if input_features is not None:
            known = getattr(self, "feature_names_in_", None)
            if known is not None and list(known) != list(input_features):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to the number of features, "
                    f"{self.n_features_in_}, and has {len(input_features)}"
                )
        return np.array(self._output_names(), object)

    def set_output(
        self, *, transform: Literal["default", "pandas", "polars"] | None = None
    ) -> Self:
        """Have `transform` and `fit_transform` return a table, with a row for each sample.

        None changes nothing. Until this is called, scikit-learn's ``transform_output`` decides.
        """
        if transform is not None:
            if transform not in _OUTPUTS:
                raise ValueError(f"transform must be one of {_OUTPUTS} or None, not {transform!r}")
            self._sklearn_output_config = {"transform": transform}
        return self

    def _as_output(self, matrix: Any, samples: Modes, columns: Modes) -> Tensor:
        """A matrix with a row for each sample, in the container that was asked for."""
        kind = getattr(self, "_sklearn_output_config", {}).get("transform")
        if kind is None and (sklearn := sys.modules.get("sklearn")):
            kind = sklearn.get_config()["transform_output"]
        if kind == "pandas":
            import pandas as pd

            return pd.DataFrame(np.asarray(matrix), samples.flat_index(), self._output_names())
        if kind == "polars":
            import polars as pl

            return pl.DataFrame(np.asarray(matrix), self._output_names(), orient="row")
        modes = Modes.joined([samples, columns])
        return modes.label(matrix.reshape(modes.shape))
