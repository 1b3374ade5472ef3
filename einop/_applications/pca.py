"""Principal components, which climate science calls empirical orthogonal functions.

They are the leading right singular vectors of `(X - mean) * weights / scale`, with a sample in
each row. The attributes are those of scikit-learn's PCA.
"""

import math
import numbers
import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from einop._applications import pca_file
from einop._applications import samples as _samples
from einop._applications.estimator import Transformer
from einop._applications.land import spread
from einop._applications.scores import by_sample, named_like, projected
from einop._applications.standardisation import Standardised, left_out, standardised
from einop._applications.variables import WHOLE, Variables, gathered, parts
from einop._applications.weights import flat_weights
from einop._intake.parts import Parts
from einop._krylov.gram_schmidt import orthonormal
from einop._labels.modes import Modes, transposed
from einop._operators.stacks import hstack
from einop._plots import figures
from einop._solvers.components import component_mode
from einop._solvers.svd.entry import svd
from einop._solvers.svd.result import SVDResult
from einop._storage import netcdf
from einop._support import memory
from einop._support.arrays import Array, Tensor, epsilon, is_integer, whole_number
from einop._support.public import public
from einop._support.signs import normalise_signs

# A deviation within so many double-precision epsilons of what it came from is rounding error.
_NULL_EPSILONS = 16


@public
class PCA(Transformer):
    """Principal component analysis that never makes a centred copy of the data.

    The data is any array or table, in memory or outside it, a stream from `from_blocks`, or an
    xarray Dataset, whose variables together make one sample. Cells that are missing in every
    sample, such as land, are left out. So is a sample that is missing altogether, with a warning.

    Parameters
    ----------
    n_components : int or float
        The number of components, or the fraction of the variance that they must explain.
    sample_dims : name, axis number, or a sequence of them, default 0
        The modes that index samples. The others are features.
    center : bool, default True
        Whether to subtract each feature's mean.
    scale : bool, default False
        Whether to divide each feature by its standard deviation. One that is constant, or is so
        but for rounding, is left alone.
    weights : array_like, DataArray, Series or mapping, optional
        Factors for the features, such as ``sqrt(cos(latitude))``, matched by name and label where
        they have them. For a Dataset, a dict or a Dataset gives each variable its own.
    whiten : bool, default False
        Whether to scale the scores to unit variance.

    Attributes
    ----------
    components_ : ndarray, DataArray or Dataset
        Of shape ``(k, *features)``, orthonormal in the scaled and weighted space, and NaN in the
        cells left out. The largest entry of each is positive, as in scikit-learn.
    mean_, scale_ : ndarray, DataArray or Dataset
        What each feature is centred on and divided by.
    singular_values_, explained_variance_, explained_variance_ratio_ : ndarray or DataArray
        As in scikit-learn.
    n_components_, n_features_in_ : int
        The number of components found, and of features.
    feature_names_in_ : ndarray of str
        The names of the features, if they lie along one mode that is labelled with strings.

    Examples
    --------
    >>> t = np.linspace(0, 6, 50)
    >>> movie = 1e8 + np.multiply.outer(np.sin(t), np.eye(4))
    >>> pca = einop.PCA(0.99).fit(movie)
    >>> pca.components_.shape, pca.transform(movie[:7]).shape
    ((1, 4, 4), (7, 1))
    """

    # For the pickles of version 0.1.0, which lack these.
    whiten: bool = False
    _sample_names: Any = None
    _sample_count: int | None = None
    _units: Any = None

    def __init__(
        self,
        n_components: float,
        *,
        sample_dims: Any = 0,
        center: bool = True,
        scale: bool = False,
        weights: Any = None,
        whiten: bool = False,
    ) -> None:
        self.n_components, self.sample_dims = n_components, sample_dims
        self.center, self.scale, self.weights, self.whiten = center, scale, weights, whiten

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of `X`. `y` is ignored, and is there for pipelines."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Tensor:
        """`fit`, and the scores of `X`, which take no further read of it."""
        if (type(self).fit, type(self).transform) != (PCA.fit, PCA.transform):  # a subclass's own
            return self.fit(X).transform(X)
        result, present, samples = self._fit(X)
        components = self._features.flattened(self.components_)
        # Each component is a row of Vh, but for its sign.
        signs = np.vecdot(np.where(np.isnan(components), 0, components), result.Vh)
        scores = result.U
        scores *= signs * result.s / self._score_units
        scores = spread(scores, present)
        if scores.nbytes <= memory.budget():
            scores = np.asarray(scores)
        return self._as_output(scores, samples, self._component)

    def _fit(self, X: Any) -> tuple[SVDResult, Array, Modes]:
        """Also returns the triplets, which samples they are of, and the modes of all samples."""
        named = _samples.for_fit(X, self.sample_dims)
        fields = list(named.values())
        samples = fields[0].samples
        features = Variables({name: field.features for name, field in named.items()})
        _size_argument(self.n_components, samples.size, features.size)
        weights = flat_weights(self.weights, features)
        data = standardised(fields, features, weights, bool(self.center), bool(self.scale))
        count, kept = int(data.present.sum()), ~np.isnan(data.mean)
        size = _size_argument(self.n_components, count, int(kept.sum()))
        if count < samples.size:
            warnings.warn(left_out(samples, data.present), stacklevel=3)
        result = svd(_side_by_side(data), **size)
        result = replace(result, V=np.asarray(result.V))  # computed once, if it is lazy

        values, k = result.s, len(result.s)
        is_named = fields[0].features.dims is not None
        variables = Modes((1,) * len(named), tuple(named))  # whose names are taken too
        others = samples, variables, *features.modes.values()
        component = component_mode(k, *others) if is_named else Modes((k,))
        vectors, means = _components(result.Vh, kept), features.unflattened(data.mean)
        for name, field in named.items():
            if field.record is not None and is_named:
                means[name].name = field.record.name
                means[name].attrs = netcdf.descriptions(field.record.attrs)
        self.components_ = gathered(features.unflattened(vectors, component))
        self.mean_, self.scale_ = gathered(means), gathered(features.unflattened(data.scale))
        self.singular_values_ = component.label(values)
        with np.errstate(over="ignore"):
            self.explained_variance_ = component.label(values**2 / (count - 1))
        self.explained_variance_ratio_ = component.label((values / (data.norm or 1)) ** 2)

        axes = {name: field.axes for name, field in named.items()}
        self._sample_axes: Any = axes.get(WHOLE, axes)
        self._factor, self._sample_count, self._sample_names = data.factor, count, samples.dims
        self._table_labels = features.table_labels
        self._units = [field.record and field.record.unit for field in fields]
        return result, data.present, samples

    @property
    def n_components_(self) -> int:
        self._require_fitted()
        return len(self.singular_values_)

    @property
    def n_features_in_(self) -> int:
        self._require_fitted()
        return len(self._factor)

    @property
    def _features(self) -> Variables:
        return Variables.of(self.mean_, self._table_labels)

    @property
    def _component(self) -> Modes:
        return Modes.of(self.singular_values_, [0])

    @property
    def _score_units(self) -> Any:
        """What each score is divided by. Whitening does not magnify a component of no variance."""
        if not self.whiten:
            return 1
        if self._sample_count is None:
            deviations = np.sqrt(np.asarray(self.explained_variance_))
        else:
            deviations = np.asarray(self.singular_values_) / math.sqrt(self._sample_count - 1)
        return np.where(deviations <= self._rounding(deviations), deviations[0] or 1, deviations)

    def _rounding(self, deviations: Array) -> Array:
        """What each deviation would be if it were zero: from the solve, and from the centring."""
        features = self._features
        means = np.abs(features.flattened(self.mean_)[0] * self._factor)
        weights = np.abs(features.flattened(self.components_))
        centring = np.nan_to_num(weights) @ np.nan_to_num(means)
        solving = 2 * epsilon(deviations.dtype) * deviations[0]
        return np.asarray(solving + _NULL_EPSILONS * epsilon(float) * (deviations[0] + centring))

    def _input_labels(self) -> Any:
        features = self._features
        if features.are_named:
            are_numbers = not any(modes.shape for modes in features.modes.values())
            return list(features.modes) if are_numbers else None
        modes = features.modes[WHOLE]
        return modes.flat_index() if len(modes.shape) == 1 else None

    def _output_names(self) -> list[str]:
        return [f"pca{number}" for number in range(self.n_components_)]

    def transform(self, X: Any) -> Tensor:
        """The scores of samples, centred on the training mean.

        Parameters
        ----------
        X : data with the training features
            Any number of samples, or a single one with no sample mode. Features match by name and
            label, whatever holds them. A DataArray keeps its own sample labels.

        Returns
        -------
        ndarray or DataArray
            Of shape ``(*samples, k)``, and NaN for a sample that is missing altogether. It is lazy
            if `X` is a Dask array and the scores exceed the budget. See also `set_output`.
        """
        return self._as_output(*self._scores(X), self._component)

    def _scores(self, X: Any) -> tuple[Any, Modes]:
        """A matrix with a row for each sample, and the modes of the samples."""
        self._require_fitted()
        features = self._features
        fields = list(_samples.for_transform(X, features, self._sample_axes).values())
        for unit, field in zip(self._units or (), fields, strict=False):
            if unit and field.record and field.record.unit not in (None, unit):
                raise ValueError(
                    f"the fit was in {unit} and the data is in {field.record.unit}; "
                    f"convert it with .to({unit!r})"
                )
        mean, components = features.flattened(self.mean_)[0], features.flattened(self.components_)
        scores = projected(fields, features, mean, self._factor, components)
        if self.whiten:
            scores /= self._score_units
        return scores, fields[0].samples

    def inverse_transform(self, scores: Tensor) -> Tensor:
        """Data in its original units, from scores of shape ``(*samples, k)``."""
        self._require_fitted()
        features = self._features
        values, samples = by_sample(scores, self._component, self._output_names())
        nbytes = samples.size * features.size * values.itemsize
        memory.require(nbytes, "this reconstruction", "take fewer samples")
        if features.are_named and samples.dims is None:
            samples = named_like(samples, self._sample_names)

        # A weight of zero has erased its cell, which comes back as its mean.
        undone = np.divide(1, self._factor, out=np.zeros(features.size), where=self._factor != 0)
        vectors = features.flattened(self.components_)
        data = (values * self._score_units) @ (vectors * undone).astype(vectors.dtype)
        data += features.flattened(self.mean_)
        tensors, means = features.unflattened(data, samples), parts(self.mean_)
        for name, tensor in tensors.items():
            if samples.dims is not None and features.modes[name].dims is not None:
                tensor.name, tensor.attrs = means[name].name, dict(means[name].attrs)
            axes = self._sample_axes if name is WHOLE else self._sample_axes[name]
            if len(samples.shape) == len(axes):
                others = [axis for axis in range(tensor.ndim) if axis not in axes]
                tensors[name] = transposed(tensor, np.argsort([*axes, *others]))
        return gathered(tensors)

    def plot(self, kind: Literal["components", "variance"] = "components") -> Any:
        """A Matplotlib figure of the first components, or of the variance that each explains."""
        self._require_fitted()
        if kind == "variance":
            shares = np.asarray(self.explained_variance_ratio_)
            return figures.spectrum(shares, "share of the variance")
        if kind != "components":
            raise ValueError(f'kind must be "components" or "variance", not {kind!r}')
        return figures.patterns(*self._patterns())

    def _patterns(self) -> tuple[list[Tensor], list[str]]:
        """Each component, labelled, with a title; for a Dataset, each variable of each."""
        variables: dict[Hashable, Any] = parts(self.components_)
        if isinstance(self._table_labels, list):
            variables = {WHOLE: _named_loadings(self.components_, self._table_labels)}
        elif single := [name for name, own in variables.items() if own.ndim == 1]:
            # Variables of one number each are drawn together, as a table's columns are.
            loadings = np.stack([variables.pop(name) for name in single], axis=1)
            variables[WHOLE] = _named_loadings(loadings, single)
        tensors, titles = [], []
        for number, share in enumerate(np.asarray(self.explained_variance_ratio_)):
            for name, components in variables.items():
                title = f"component {number}: {share:.1%} of the variance"
                tensors.append(components[number])
                titles.append(title if name is WHOLE else f"{name}, {title}")
        return tensors, titles

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(preserves_dtype=["float64", "float32"]),
            input_tags=InputTags(sparse=True, three_d_array=True),
        )

    def _contents(self) -> netcdf.Contents:
        return pca_file.contents(self)

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> Self:
        model: Self = pca_file.restored(cls, contents)
        return model


def _size_argument(n_components: Any, samples: int, features: int) -> dict[str, Any]:
    """The `k` or the `error` of `svd` that `n_components` stands for."""
    if samples < 2:
        raise ValueError("PCA needs at least 2 samples, and the data has 1 sample with values")
    if is_integer(n_components):
        if whole_number(n_components, "n_components") > min(samples, features):
            raise ValueError(
                f"n_components={n_components} is too large: {samples:,} samples of "
                f"{features:,} feature(s) have at most {min(samples, features):,} components"
            )
        return {"k": int(n_components)}
    if not (isinstance(n_components, numbers.Real) and 0 < float(n_components) < 1):
        raise ValueError(
            f"n_components must be an integer or a fraction between 0 and 1, not {n_components!r}"
        )
    return {"error": math.sqrt(1 - float(n_components))}


def _side_by_side(data: Standardised) -> Any:
    blocks = [Parts(own, Modes(own.shape[:1]), Modes(own.shape[1:])) for own in data.matrices]
    return blocks[0] if len(blocks) == 1 else hstack(blocks)


def _named_loadings(loadings: Array, labels: list[Any]) -> list[Tensor]:
    are_numbers = all(isinstance(label, numbers.Real) for label in labels)
    columns = Modes.parse({"feature": labels if are_numbers else list(map(str, labels))}, "labels")
    return [columns.label(own) for own in loadings]


def _components(vectors: Array, kept: Array) -> Array:
    """With scikit-learn's signs, and NaN in the cells left out."""
    inside = vectors[:, kept]
    if np.abs(vectors[:, ~kept]).max(initial=0) > np.finfo(vectors.dtype).eps:
        inside = orthonormal(inside, np.random.default_rng(0))  # a zero value's vector strayed
    normalise_signs(inside)
    components = np.full(vectors.shape, np.nan, vectors.dtype)
    components[:, kept] = inside
    return components
