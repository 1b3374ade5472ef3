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
from einop._applications.components import components_of
from einop._applications.estimator import Transformer
from einop._applications.gaps import MISSING, present_part
from einop._applications.imputation import reciprocal
from einop._applications.land import spread
from einop._applications.scores import Fitted, Given, by_sample, correlations, named_like, projected
from einop._applications.standardisation import Standardised, standardised
from einop._applications.trends import Trend
from einop._applications.variables import WHOLE, Variables, gathered, parts
from einop._applications.weights import flat_weights, sample_weights
from einop._backends.slabs import row_pieces
from einop._intake.parts import Parts
from einop._labels.modes import Modes, transposed
from einop._operators.stacks import hstack
from einop._plots import figures
from einop._solvers.components import component_mode
from einop._solvers.svd.entry import svd
from einop._storage import netcdf
from einop._support import memory
from einop._support.arrays import Array, Tensor, epsilon, frobenius, is_integer, whole_number
from einop._support.public import public

# A deviation within so many double-precision epsilons of what it came from is rounding error.
_NULL_EPSILONS = 16
_NOTABLE_MEAN = 0.03  # of a singular value, which is a thousandth of its variance

UNCENTRED = (
    "the data is not centred, so each 'variance' here is a sum of squares about zero, which "
    "includes the mean; centre the data for variances, for their shares, or to whiten"
)


@public
class PCA(Transformer):
    """Principal component analysis that never makes a centred copy of the data.

    The data may be any array or table, in memory or outside it, or a stream from `from_blocks`. It
    may also be an xarray Dataset, whose variables together make one sample. `PCA` leaves out cells
    that are missing in every sample, such as land. It also leaves out a sample that is missing
    altogether, with a warning.

    Parameters
    ----------
    n_components : int or float
        The number of components, or the fraction of the variance that they must explain.
    sample_dims : name, axis number, or a sequence of them, default 0
        The modes that index samples. The others are features.
    center : bool, default True
        Whether to subtract each feature's mean. If False, "variance" below means the sum of squares
        about zero, divided by ``n - 1``. `PCA` warns of that if you use `whiten`, or a fraction for
        `n_components`.
    scale : bool, default False
        Whether to divide each feature by its standard deviation, with ``ddof=0``. A feature that is
        constant, to within a few rounding errors of its mean, is left alone.
    weights : array_like, DataArray, Series or mapping, optional
        Factors that multiply the features after any scaling, such as ``sqrt(cos(latitude))``.
        Labelled weights match by name and label. For a Dataset, a dict or a Dataset gives each
        variable its own.
    whiten : bool, default False
        Whether to scale the scores to unit variance. A component with no variance is not scaled up.
    missing : {"raise", "impute", "drop"}, default "raise"
        What to do about scattered gaps, such as clouds. ``"drop"`` leaves out the samples with
        gaps, whose scores are NaN. ``"impute"`` fits the mean, the scale and the components to the
        entries that are there, and ``inverse_transform(transform(X))`` then fills the gaps. If two
        groups of samples have no measured feature in common, nothing determines the values between
        them, and `PCA` does not detect that.
    rotation : {None, "varimax"}, optional
        ``"varimax"`` rotates the loadings, with Kaiser's normalisation, towards patterns that are
        each large in few features. The scores stay uncorrelated, the components are no longer
        orthogonal, and the reconstruction does not change.
    detrend : bool, default False
        Whether to take a straight line out of each feature, along the one sample dim. The line runs
        against that dim's dates or numbers. Without those it runs against the positions of the
        samples, and `transform` takes its first sample to be the first of the fit.
    anomalies : str, optional
        A part of the date, such as ``"month"``, ``"season"``, ``"dayofyear"`` or ``"hour"``. `PCA`
        takes out each feature's mean for each value of that part, and fits those means jointly with
        any line. Both `detrend` and `anomalies` centre the data, and `scale` then applies to what
        they leave.

    Attributes
    ----------
    components_ : ndarray, DataArray or Dataset
        The patterns, of shape ``(k, *features)``, with NaN in the cells that were left out. Each
        has unit length in the scaled and weighted space, and its largest entry is positive, as in
        scikit-learn. They are orthogonal unless rotated.
    mean_, scale_ : ndarray, DataArray or Dataset
        What each feature is centred on and divided by.
    singular_values_, explained_variance_, explained_variance_ratio_ : ndarray or DataArray
        As in scikit-learn.
    explained_variance_error_ : ndarray or DataArray
        The sampling error of each variance λ by North's rule, ``λ √(2 / n)``, for n independent
        samples. Two components may be mixtures if their variances differ by less than this.
    n_components_, n_features_in_ : int
        The number of components found, and of features.
    feature_names_in_ : ndarray of str
        The names of the features, if they lie along one mode that is labelled with strings.

    Notes
    -----
    - `PCA` needs the entries of its data. It takes stacks and weighted operators, but no callable.
      It forms a `kron`, a tensor network or an inverse, which must therefore fit the memory budget.
    - In a Dataset, every variable needs the sample dims. CF bounds and grid mappings are ignored.
    - A large mean costs no digits, since `PCA` subtracts it from each slab before it multiplies.
    - `mean_` and `components_` are held in memory, even for Dask data.
    - `PCA` accepts three things that scikit-learn refuses: columns in another order, complex data,
      and a single sample as a vector. The last two are the only checks of ``check_estimator`` that
      it fails.

    Examples
    --------
    >>> t = np.linspace(0, 6, 50)
    >>> movie = 1e8 + np.multiply.outer(np.sin(t), np.eye(4))
    >>> pca = einop.PCA(0.99).fit(movie)
    >>> pca.components_.shape, pca.transform(movie[:7]).shape
    ((1, 4, 4), (7, 1))
    """

    # For the pickles of earlier versions, which lack these.
    whiten: bool = False
    missing: str = "raise"
    rotation: str | None = None
    detrend: bool = False
    anomalies: str | None = None
    _sample_names: Any = None
    _sample_count: float | None = None
    _units: Any = None
    _trend: Trend | None = None
    _lengths: Array | None = None
    _is_rotated: bool = False
    _weight_name: Any = None
    _progress: bool | None = None  # the command's --progress

    def __init__(
        self,
        n_components: float,
        *,
        sample_dims: Any = 0,
        center: bool = True,
        scale: bool = False,
        weights: Any = None,
        whiten: bool = False,
        missing: Literal["raise", "impute", "drop"] = "raise",
        rotation: Literal["varimax"] | None = None,
        detrend: bool = False,
        anomalies: str | None = None,
    ) -> None:
        self.n_components, self.sample_dims = n_components, sample_dims
        self.center, self.scale, self.weights, self.whiten = center, scale, weights, whiten
        self.missing, self.rotation = missing, rotation
        self.detrend, self.anomalies = detrend, anomalies

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components of `X`.

        Parameters
        ----------
        X : data
            Any array or table, a Dataset, a stream, or an operator whose entries can be read.
        y : ignored
            It is there for scikit-learn's pipelines.
        sample_weight : array_like, DataArray or Series, optional
            How often each sample counts, matched by label. Whole numbers give the same result as
            repeating the samples. So the variances are divided by the sum of the weights, less one.
        """
        self._fit(X, sample_weight)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Tensor:
        """`fit`, and the scores of `X`. Without weights or gaps, they take no further read."""
        if (type(self).fit, type(self).transform) != (PCA.fit, PCA.transform):  # a subclass's own
            weighted = {} if sample_weight is None else {"sample_weight": sample_weight}
            return self.fit(X, **weighted).transform(X)
        left, mix, present, samples = self._fit(X, sample_weight)
        if left is None:
            return self.transform(X)
        if self._is_rotated:
            scores = left @ (mix / self._score_units).astype(left.dtype)
        else:
            scores = left
            scores *= mix.diagonal() / self._score_units
        scores = spread(scores, present)
        if scores.nbytes <= memory.budget():
            scores = np.asarray(scores)
        return self._as_output(scores, samples, self._component)

    def _fit(self, X: Any, sample_weight: Any) -> tuple[Any, Array, Array, Modes]:
        """Also returns two factors of the scores, which samples those are of, and all their modes.

        The first factor is None if the scores have to be found from the data.
        """
        for option, choices in ("missing", MISSING), ("rotation", (None, "varimax")):
            if not isinstance(value := getattr(self, option), str | None) or value not in choices:
                raise ValueError(f"{option} must be one of {choices}, not {value!r}")
        named = _samples.for_fit(X, self.sample_dims)
        fields = list(named.values())
        samples = fields[0].samples
        features = Variables({name: field.features for name, field in named.items()})
        _size_argument(self.n_components, samples.size, features.size)
        weights = flat_weights(self.weights, features)
        counts = sample_weights(sample_weight, samples)
        present, notes = present_part(fields, features, counts, self.missing)
        count, kept = present.count, present.kept
        size = _size_argument(self.n_components, int(present.samples.sum()), int(kept.sum()))
        if count <= 1 + math.sqrt(epsilon(float)):
            raise ValueError(
                f"sample_weight adds up to {count:g}, and counts how often each sample occurs; "
                "multiply it so that it adds up to the number of samples"
            )
        data = standardised(fields, features, present, weights, self)
        if data.start is not None:
            size = {"k": data.start.shape[1], "start": data.start if data.start.any() else None}
        result = svd(_side_by_side(data), **size, progress=self._progress)
        result = replace(result, V=np.asarray(result.V))  # computed once, if it is lazy
        vectors, values, mix = components_of(result, kept, self.rotation)
        is_about_variance = self.whiten or not is_integer(self.n_components)
        if is_about_variance and data.offset > _NOTABLE_MEAN * values[-1]:
            notes.append(UNCENTRED)
        for note in notes:
            warnings.warn(note, stacklevel=3)

        k, norm = len(values), frobenius(data.lengths)
        is_named = fields[0].features.dims is not None
        variables = Modes((1,) * len(named), tuple(named))  # whose names are taken too
        others = samples, variables, *features.modes.values()
        component = component_mode(k, *others) if is_named else Modes((k,))
        means = features.unflattened(data.mean)
        for name, field in named.items():
            if field.record is not None and is_named:
                means[name].name = field.record.name
                means[name].attrs = netcdf.descriptions(field.record.attrs)
        self.components_ = gathered(features.unflattened(vectors, component))
        self.mean_, self.scale_ = gathered(means), gathered(features.unflattened(data.scale))
        self.singular_values_ = component.label(values)
        with np.errstate(over="ignore"):
            self.explained_variance_ = component.label(values**2 / (count - 1))
        self.explained_variance_ratio_ = component.label((values / (norm or 1)) ** 2)

        axes = {name: field.axes for name, field in named.items()}
        self._sample_axes: Any = axes.get(WHOLE, axes)
        self._factor, self._trend, self._sample_names = data.factor, data.trend, samples.dims
        self._sample_count = int(count) if count.is_integer() else count
        self._lengths = None if data.offset else data.lengths
        self._is_rotated = self.rotation is not None
        self._weight_name = (
            None if sample_weight is None else str(getattr(sample_weight, "name", ""))
        )
        self._table_labels = features.table_labels
        self._units = [field.record and field.record.unit for field in fields]
        has_scores = data.start is None and (counts == 1).all()
        return result.U if has_scores else None, mix, present.samples, samples

    @property
    def explained_variance_error_(self) -> Tensor:
        self._require_fitted()
        return self.explained_variance_ * self._relative_error

    @property
    def _relative_error(self) -> float:
        """Of each variance, by North's rule."""
        if (count := self._sample_count) is None:  # a file of format 1 has only what it divided
            value, variance = float(self.singular_values_[0]), float(self.explained_variance_[0])
            count = 1 + round(value**2 / variance) if variance else 2
        return math.sqrt(2 / count)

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
            The scores, of shape ``(*samples, k)``, with NaN for a sample that is left out. With
            ``missing="impute"``, a sample gets the scores that fit its entries best, or NaN and a
            warning if it has too few entries. In other cases, the scores of a Dask array stay lazy
            if they exceed the memory budget, and a gap then gives NaN. `set_output` turns the
            scores into a table.
        """
        return self._as_output(*self._scores(X), self._component)

    def _scores(self, X: Any) -> tuple[Any, Modes]:
        """A matrix with a row for each sample, and the modes of the samples."""
        given = self._given(X)
        scores = projected(given, self.missing, self._is_rotated)
        if self.whiten:
            scores /= self._score_units
        return scores, given.fields[0].samples

    def _given(self, X: Any) -> Given:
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
        series, patterns = self._trend_terms(fields[0].samples)
        fitted = Fitted(mean, self._factor, np.nan_to_num(components.T), patterns)
        return Given.of(fields, features, fitted, series)

    def _trend_terms(self, samples: Modes) -> tuple[Array, Array]:
        """The trend of these samples, as `series @ patterns.T`."""
        if self._trend is None:
            return np.zeros((samples.size, 0)), np.zeros((len(self._factor), 0))
        return self._trend.series(samples), self._trend.patterns

    def correlations(self, X: Any = None, sample_weight: Any = None) -> Tensor:
        """The correlation of each score with each feature, less any trend or cycle.

        Parameters
        ----------
        X : data with the training features, optional
            The data to correlate. Each correlation is over the samples that have both a score and
            that feature. Without `X`, you get the correlations of the fit, which take no read of
            the data, and which a saved model keeps.
        sample_weight : optional
            For the samples of `X`, as in `fit`.

        Returns
        -------
        ndarray, DataArray or Dataset
            Shaped like `components_`, and NaN for a feature that is constant or left out.
        """
        self._require_fitted()
        if X is not None:
            given = self._given(X)
            scores = np.asarray(projected(given, self.missing, self._is_rotated))
            weights = sample_weights(sample_weight, given.fields[0].samples)
            found = correlations(given, scores, weights)
        elif self._lengths is None or sample_weight is not None:
            raise ValueError(
                "correlations needs X with sample_weight, and for a model that was not centred or "
                "was saved by an earlier version; give it the data"
            )
        else:
            values = np.asarray(self.singular_values_)
            loadings = self._features.flattened(self.components_) * values[:, None]
            lengths = np.where(self._lengths > 0, self._lengths, np.nan) * np.sign(self._factor)
            found = loadings / lengths.astype(loadings.real.dtype)
        return gathered(self._features.unflattened(found, self._component))

    def inverse_transform(self, scores: Tensor) -> Tensor:
        """Turn scores back into data in its original units, with any trend or cycle put back.

        Parameters
        ----------
        scores : array or table of shape ``(*samples, k)``
            Labelled scores may be of only some components, as in ``scores.sel(component=[1, 2])``.
        """
        self._require_fitted()
        features = self._features
        values, samples = by_sample(scores, self._component, self._output_names())
        nbytes = samples.size * features.size * values.itemsize
        memory.require(nbytes, "this reconstruction", "take fewer samples")
        series, patterns = self._trend_terms(samples)
        if features.are_named and samples.dims is None:
            samples = named_like(samples, self._sample_names)

        # A weight of zero has erased its cell, which comes back as its mean.
        undone, vectors = reciprocal(self._factor), features.flattened(self.components_)
        data = (values * self._score_units) @ (vectors * undone).astype(vectors.dtype)
        for rows in row_pieces(data.shape) if series.size else ():
            data[rows] += series[rows] @ patterns.T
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
        """A Matplotlib figure of the first components, or of the variance that each explains.

        The plot of the variances has North's errors as error bars. The components are drawn as in
        `SVDResult.plot`.
        """
        self._require_fitted()
        if kind == "variance":
            shares = np.asarray(self.explained_variance_ratio_)
            errors = shares * self._relative_error
            return figures.spectrum(shares, f"share of the {self._quantity}", errors=errors)
        if kind != "components":
            raise ValueError(f'kind must be "components" or "variance", not {kind!r}')
        return figures.patterns(*self._patterns())

    @property
    def _quantity(self) -> str:
        """What the shares are of."""
        return "variance" if self.center or self._trend else "sum of squares"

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
                title = f"component {number}: {share:.1%} of the {self._quantity}"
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
