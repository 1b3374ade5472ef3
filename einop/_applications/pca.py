"""Principal components, which climate science calls empirical orthogonal functions."""

import math
import numbers
from typing import Any, Literal, Self

import numpy as np

from einop._applications import features as _features
from einop._applications import samples as _samples
from einop._applications.estimator import Estimator
from einop._krylov.basis import orthonormal
from einop._labels.modes import Modes, transposed
from einop._operators.operator import assemble
from einop._plots import figures
from einop._routes.request import checked_count
from einop._solve.result import component_mode
from einop._solve.svd import svd
from einop._storage import netcdf
from einop._support import memory
from einop._support.arrays import Array, Tensor, floating, is_dataarray, is_integer, row_norms
from einop._support.public import public

_FITTED = (
    "components_",
    "mean_",
    "scale_",
    "singular_values_",
    "explained_variance_",
    "explained_variance_ratio_",
)


@public
class PCA(Estimator):
    """Principal component analysis that never makes a centred copy of the data.

    The data is an array, a DataArray, a sparse matrix, a Dask or on-disk array, or a stream from
    `from_blocks`. Cells that are NaN in every sample, such as land, are left out.

    Parameters
    ----------
    n_components : int or float
        The number of components, or the fraction of the variance that they must explain.
    sample_dims : name, axis number, or a sequence of them, default 0
        The modes that index samples. The others are features.
    center : bool, default True
        Whether to subtract each feature's mean.
    scale : bool, default False
        Whether to divide each feature by its standard deviation. A constant one is left alone.
    weights : array_like or DataArray, optional
        Factors for the features, such as ``sqrt(cos(latitude))``. A DataArray matches by name.

    Attributes
    ----------
    components_ : ndarray or DataArray
        Of shape ``(k, *features)``, orthonormal in the scaled and weighted space, and NaN in the
        cells left out. The largest entry of each is positive, as in scikit-learn.
    mean_, scale_ : ndarray or DataArray
        What each feature is centred on and divided by.
    singular_values_, explained_variance_, explained_variance_ratio_ : ndarray or DataArray
        As in scikit-learn.
    n_components_, n_features_in_ : int
        The number of components found, and of features.

    Examples
    --------
    >>> t = np.linspace(0, 6, 50)
    >>> movie = 1e8 + np.multiply.outer(np.sin(t), np.eye(4))
    >>> pca = einop.PCA(0.99).fit(movie)
    >>> pca.components_.shape, pca.transform(movie[:7]).shape
    ((1, 4, 4), (7, 1))
    """

    def __init__(
        self,
        n_components: float,
        *,
        sample_dims: Any = 0,
        center: bool = True,
        scale: bool = False,
        weights: Any = None,
    ) -> None:
        self.n_components, self.sample_dims = n_components, sample_dims
        self.center, self.scale, self.weights = center, scale, weights

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`. `y` is ignored, and is there for pipelines."""
        backend, samples, features, axes = _samples.split(_samples.as_data(X), self.sample_dims)
        size = _size_argument(self.n_components, backend.shape)
        if samples.size < 2:
            raise ValueError(f"PCA needs at least 2 samples, and the sample dims are {samples}")
        labels = _samples.table_labels(X, axes)
        weights = _samples.flat_weights(
            _samples.in_label_order(self.weights, labels, axes), features
        )
        moments = _features.moments(backend)
        kept = _kept_cells(moments, weights, features)
        checked_count(size.get("k", 1), (samples.size, int(kept.sum())), "n_components")

        mean = np.where(kept, moments.mean if self.center else 0, np.nan)
        deviation = moments.spread / math.sqrt(samples.size)
        scale = np.where((deviation > 0) & bool(self.scale), deviation, np.where(kept, 1, np.nan))
        factor = np.where(kept, weights / scale, 0)
        lengths = np.hypot(moments.spread, np.abs(moments.mean - mean) * math.sqrt(samples.size))
        norm = row_norms((lengths * factor)[None, kept])[0]

        centred = _features.centred(backend, mean, factor, norm)
        result = svd(assemble(centred, Modes((samples.size,)), Modes((features.size,))), **size)
        values, k = result.s, len(result.s)
        component = component_mode(k, samples, features) if features.dims else Modes((k,))
        vectors = _components(np.asarray(result.Vh), kept).reshape(k, *features.shape)
        self.components_ = Modes.joined([component, features]).label(vectors)
        self.mean_ = features.label(mean.reshape(features.shape))
        if is_dataarray(X):
            self.mean_.name, self.mean_.attrs = X.name, netcdf.descriptions(X.attrs)
        self.scale_ = features.label(scale.reshape(features.shape))
        self.singular_values_ = component.label(values)
        with np.errstate(over="ignore"):
            self.explained_variance_ = component.label(values**2 / (samples.size - 1))
        self.explained_variance_ratio_ = component.label((values / float(norm or 1)) ** 2)
        self._factor, self._sample_axes, self._table_labels = factor, axes, labels
        return self

    @property
    def n_components_(self) -> int:
        self._require_fitted()
        return len(self.singular_values_)

    @property
    def n_features_in_(self) -> int:
        self._require_fitted()
        return int(self.mean_.size)

    @property
    def _feature_modes(self) -> Modes:
        return Modes.of(self.mean_, range(self.mean_.ndim))

    def transform(self, X: Any) -> Tensor:
        """The scores of samples, centred on the training mean.

        Parameters
        ----------
        X : data with the training features
            Any number of samples, or a single one with no sample mode. A DataArray may have its
            dims in any order, and keeps its own sample labels. A DataFrame's columns match by name.

        Returns
        -------
        ndarray or DataArray
            Of shape ``(*samples, k)``; lazy if `X` is a Dask array and they exceed the budget.
        """
        self._require_fitted()
        X = _samples.in_label_order(X, self._table_labels, self._sample_axes)
        backend, samples, given = self._split_like_training(_samples.as_data(X))
        order = given.order_in(self._feature_modes)
        mean, factor, vectors = (
            np.asarray(own).reshape(-1, given.size)[:, slice(None) if order is None else order]
            for own in (self.mean_, self._factor, self.components_)
        )
        centred = _features.centred(backend, mean[0], factor[0])
        block, k = np.nan_to_num(vectors).conj(), len(vectors)
        if centred.lazy_forward and k * samples.size * block.itemsize > memory.budget():
            scores = centred.lazy_forward(block, np.eye(k, dtype=block.dtype))
        else:
            with np.errstate(all="ignore"):
                scores = centred.forward(block)
            if not np.isfinite(scores).all():
                moments = _features.moments(backend)
                has_gaps = (moments.missing > 0) & (factor[0] != 0)
                _samples.refuse_gaps(moments, given, has_gaps, "The fit used it, so fill it in")
                raise ValueError("the data has infinite entries; replace them")
        modes = Modes.joined([samples, Modes.of(self.singular_values_, [0])])
        return modes.label(np.moveaxis(scores, 0, -1).reshape(modes.shape))

    def _split_like_training(self, data: Any) -> tuple[Any, Modes, Modes]:
        shape, names = _samples.modes_of(data)
        features = self._feature_modes
        axes = self._sample_axes
        if names and features.dims:
            if lacking := [name for name in features.dims if name not in names]:
                raise ValueError(f"the data lacks the feature dims {lacking}; it has {names}")
            axes = tuple(axis for axis, name in enumerate(names) if name not in features.dims)
        elif shape == features.shape:
            axes = ()
        elif tuple(n for axis, n in enumerate(shape) if axis not in axes) != features.shape:
            raise ValueError(
                f"the data has shape {shape}, but the fit had the features {features} "
                f"and samples along the axes {axes}"
            )
        if axes:
            return _samples.split(data, axes)[:3]
        given = Modes.of(data, range(len(shape)))
        single = _samples.split(floating(data).reshape(1, -1), 0).backend
        return single, Modes((), None if names is None else ()), given

    def fit_transform(self, X: Any, y: Any = None) -> Tensor:
        """`fit`, then `transform`."""
        return self.fit(X).transform(X)

    def inverse_transform(self, scores: Tensor) -> Tensor:
        """Data in its original units, from scores of shape ``(*samples, k)``."""
        self._require_fitted()
        features, component = self._feature_modes, Modes.of(self.singular_values_, [0])
        vectors = np.asarray(self.components_).reshape(component.size, -1)
        if is_dataarray(scores) and component.dims and component.dims[0] in scores.dims:
            scores = scores.transpose(..., component.dims[0])
            order = component.order_in(Modes.of(scores, [scores.ndim - 1]))
            scores = scores if order is None else scores[..., order]
        values = floating(scores, "scores")
        if values.shape[-1:] != component.shape:
            raise ValueError(f"scores of shape {values.shape} must end in k={component.size}")
        samples = Modes.of(scores if is_dataarray(scores) else values, range(values.ndim - 1))
        modes = Modes.joined([samples, features])
        memory.require(modes.size * values.itemsize, "this reconstruction", "take fewer samples")

        # A weight of zero has erased its cell, which comes back as its mean.
        undone = np.divide(1, self._factor, out=np.zeros(features.size), where=self._factor != 0)
        data = values @ (vectors * undone).astype(vectors.dtype)
        data += np.asarray(self.mean_).ravel()
        tensor = modes.label(data.reshape(modes.shape))
        if is_dataarray(tensor):
            tensor.name, tensor.attrs = self.mean_.name, dict(self.mean_.attrs)
        if len(samples.shape) != len(self._sample_axes):
            return tensor
        others = [axis for axis in range(tensor.ndim) if axis not in self._sample_axes]
        return transposed(tensor, np.argsort([*self._sample_axes, *others]))

    def plot(self, kind: Literal["components", "variance"] = "components") -> Any:
        """A Matplotlib figure of the first components, or of the variance that each explains."""
        self._require_fitted()
        shares = np.asarray(self.explained_variance_ratio_)
        if kind == "variance":
            return figures.spectrum(shares, "share of the variance")
        if kind != "components":
            raise ValueError(f'kind must be "components" or "variance", not {kind!r}')
        return figures.patterns(*self._patterns())

    def _patterns(self) -> tuple[list[Tensor], list[str]]:
        """The components, labelled, and a title for each."""
        shares = np.asarray(self.explained_variance_ratio_)
        titles = [f"component {i}: {share:.1%} of the variance" for i, share in enumerate(shares)]
        if self._table_labels is None:
            return list(self.components_), titles
        columns = Modes.parse({"feature": list(map(str, self._table_labels))}, "columns")
        return [columns.label(loadings) for loadings in self.components_], titles

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(preserves_dtype=["float64", "float32"]),
            input_tags=InputTags(sparse=True, three_d_array=True),
        )

    def _contents(self) -> netcdf.Contents:
        arrays = {name.rstrip("_"): getattr(self, name) for name in _FITTED}
        arrays["factor"] = self._factor
        parameters = self.get_params()
        if (weights := parameters.pop("weights")) is not None:
            arrays["weights"] = weights if is_dataarray(weights) else np.asarray(weights)
        facts = {
            "parameters": parameters,
            "sample_axes": self._sample_axes,
            "table_labels": self._table_labels,
        }
        return netcdf.Contents("pca", arrays, facts)

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> Self:
        arrays, facts = contents.arrays, contents.facts
        model = cls(**facts["parameters"], weights=arrays.get("weights"))
        vars(model).update({name: arrays[name.rstrip("_")] for name in _FITTED})
        model._factor, model._sample_axes = arrays["factor"], facts["sample_axes"]
        model._table_labels = facts["table_labels"]
        return model


def _size_argument(n_components: Any, shape: tuple[int, int]) -> dict[str, Any]:
    """The `k` or the `error` of `svd` that `n_components` stands for."""
    if is_integer(n_components):
        return {"k": checked_count(n_components, shape, "n_components")}
    if not (isinstance(n_components, numbers.Real) and 0 < float(n_components) < 1):
        raise ValueError(
            f"n_components must be an integer or a fraction between 0 and 1, not {n_components!r}"
        )
    return {"error": math.sqrt(1 - float(n_components))}


def _kept_cells(moments: _features.Moments, weights: Array, features: Modes) -> Array:
    kept = moments.missing < moments.count
    advice = (
        "Only cells missing in every sample are left out: fill the gaps (fillna, interpolate_na), "
        "drop those samples, or set those cells to NaN throughout"
    )
    _samples.refuse_gaps(moments, features, kept & (moments.missing > 0), advice)
    if not kept.any():
        raise ValueError("the data is NaN everywhere")
    for name, values in ("the data", moments.spread), ("weights", weights):
        if (bad := kept & ~np.isfinite(values)).any():
            where = _samples.position(int(bad.argmax()), features)
            raise ValueError(f"{name} is not finite at {where}; replace NaN or infinite entries")
    return kept


def _components(vectors: Array, kept: Array) -> Array:
    """With scikit-learn's signs, and NaN in the cells left out."""
    inside = vectors[:, kept]
    if np.abs(vectors[:, ~kept]).max(initial=0) > np.finfo(vectors.dtype).eps:
        inside = orthonormal(inside, np.random.default_rng(0))  # a zero value's vector strayed
    peaks = np.take_along_axis(inside, np.abs(inside).argmax(axis=1, keepdims=True), axis=1)
    components = np.full(vectors.shape, np.nan, vectors.dtype)
    components[:, kept] = inside * (np.abs(peaks) / peaks)
    return components
