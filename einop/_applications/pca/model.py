"""Principal components, which climate science calls empirical orthogonal functions.

They are the leading right singular vectors of `(X - mean) * weights / scale`, with a sample in
each row. The attributes are those of scikit-learn's PCA.
"""

import math
import numbers
import warnings
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from einop._applications.common.estimator import Transformer
from einop._applications.common.land import spread
from einop._applications.pca import file as pca_file
from einop._applications.pca import plots, projection
from einop._applications.pca import samples as _samples
from einop._applications.pca.components import components_of
from einop._applications.pca.gaps import MISSING, present_part
from einop._applications.pca.imputation import reciprocal
from einop._applications.pca.scores import by_sample, correlations, named_like
from einop._applications.pca.standardisation import Standardised, standardised
from einop._applications.pca.variables import WHOLE, Variables, gathered, parts
from einop._applications.pca.weights import effective_count, flat_weights, sample_weights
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
from einop._support.wording import argument, setting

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
    sample_dims : name, axis number, or a sequence of them, optional
        The modes that index samples. The others are features. By default it is the dim that is
        time, or else axis 0. It must be given if axis 0 cuts through a map, or if several dims
        may be time.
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
        entries that are there, and ``inverse_transform(transform(X))`` then fills the gaps. What
        the entries leave open stays NaN.
    rotation : {None, "varimax"}, optional
        ``"varimax"`` rotates the loadings, with Kaiser's normalisation, towards patterns that are
        each large in few features. The scores stay uncorrelated, the components are no longer
        orthogonal, and the reconstruction does not change.
    detrend : bool, default False
        Whether to take a straight line out of each feature, along the one sample dim. The line runs
        against that dim's dates or numbers. Without labels it runs against the positions of the
        samples, and `transform` then refuses unlabelled samples that do not begin as the fit's did.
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

    _progress: bool | None = None  # the command's --progress

    def __init__(
        self,
        n_components: float,
        *,
        sample_dims: Any = None,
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
            Fractions count in proportion, and as no fewer than ``sum(w)**2 / sum(w**2)`` samples.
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
        X = X if self.anomalies is None else _samples.with_periods(X)
        named = _samples.for_fit(X, self.sample_dims)
        fields = list(named.values())
        samples = fields[0].samples
        features = Variables({name: field.features for name, field in named.items()})
        _size_argument(self.n_components, samples.size, features.size)
        weights = flat_weights(self.weights, features)
        counts = sample_weights(sample_weight, samples)
        present, notes = present_part(fields, features, counts, self.missing)
        effective = effective_count(present.weights)
        stretch = max(1, effective / present.count)
        present = replace(present, weights=present.weights * stretch)
        size = _size_argument(
            self.n_components, int(present.samples.sum()), int(present.kept.sum())
        )
        if (count := present.count) <= 1 + math.sqrt(epsilon(float)):
            raise ValueError(
                f"{argument('sample_weight')} lies all on one sample; PCA needs at least 2 samples"
            )
        data = standardised(fields, features, present, weights, self)
        if data.start is not None:
            size = {"k": data.start.shape[1], "start": data.start if data.start.any() else None}
        result = svd(_side_by_side(data), **size, progress=self._progress)
        result = replace(result, V=np.asarray(result.V))  # computed once, if it is lazy
        vectors, values, mix = components_of(result, ~np.isnan(data.mean), self.rotation, weights)
        is_about_variance = self.whiten or not is_integer(self.n_components)
        if is_about_variance and data.offset > _NOTABLE_MEAN * values[-1]:
            notes.append(UNCENTRED)
        if (few := np.flatnonzero(data.undetermined)).size:
            notes.append(
                f"{len(few):,} of the features have too few entries, or entries from too short a "
                f"time, to fit; they are left out and NaN, as at {features.position(few[0])}"
            )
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
        self.singular_values_ = component.label(values / math.sqrt(stretch))
        with np.errstate(over="ignore"):
            self.explained_variance_ = component.label(values**2 / (count - 1))
        self.explained_variance_ratio_ = component.label((values / (norm or 1)) ** 2)

        axes = {name: field.axes for name, field in named.items()}
        self._sample_axes: Any = axes.get(WHOLE, axes)
        self._factor, self._trend, self._sample_names = data.factor, data.trend, samples.dims
        self._sample_count: float | None = int(effective) if effective.is_integer() else effective
        self._divisor: float | None = (count - 1) / stretch
        self._lengths = None if data.offset else data.lengths / math.sqrt(stretch)
        self._is_rotated = self.rotation is not None
        self._weight_name = (
            None if sample_weight is None else str(getattr(sample_weight, "name", ""))
        )
        self._table_labels = features.table_labels
        self._units = [field.record and field.record.unit for field in fields]
        has_scores = data.start is None and (counts == 1).all() and not data.undetermined.any()
        if self._trend:
            factors = (result.U, mix) if has_scores else None
            witnesses = projection.witnesses(self, fields, present.samples, factors)
            self._trend = replace(self._trend, witnesses=witnesses)
        return result.U if has_scores else None, mix, present.samples, samples

    @property
    def explained_variance_error_(self) -> Tensor:
        self._require_fitted()
        return self.explained_variance_ * self._relative_error

    @property
    def _relative_error(self) -> float:
        """Of each variance, by North's rule."""
        return math.sqrt(2 / self._count)

    @property
    def _count(self) -> float:
        if self._sample_count is not None:
            return self._sample_count
        # A file of format 1 has only what it divided.
        value, variance = float(self.singular_values_[0]), float(self.explained_variance_[0])
        return 1 + round(value**2 / variance) if variance else 2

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
            deviations = np.asarray(self.singular_values_) / math.sqrt(
                self._divisor or self._sample_count - 1
            )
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
            ``missing="impute"``, a sample gets the scores that it has with the likeliest values in
            its gaps, or NaN and a warning if it has too few entries. In other cases, the scores of
            a Dask array stay lazy if they exceed the memory budget, and a gap then gives NaN.
            `set_output` turns the scores into a table.
        """
        return self._as_output(*self._scores(X), self._component)

    def _scores(self, X: Any) -> tuple[Any, Modes]:
        """A matrix with a row for each sample, and the modes of the samples."""
        self._require_fitted()
        given, scores = projection.scored(self, X)
        if self.whiten:
            scores /= self._score_units
        return scores, given.fields[0].samples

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
            given, scores = projection.scored(self, X)
            weights = sample_weights(sample_weight, given.fields[0].samples)
            found = correlations(given, np.asarray(scores), weights)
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
        values, (trend, assumed) = values * self._score_units, projection.placed(self, samples)
        if self._trend and assumed:
            self._trend.confirm(assumed, values)
        if features.are_named and samples.dims is None:
            samples = named_like(samples, self._sample_names)

        # A weight of zero has erased its cell, which comes back as its mean.
        undone, vectors = reciprocal(self._factor), features.flattened(self.components_)
        data = values @ (vectors * undone).astype(vectors.dtype)
        for rows in row_pieces(data.shape) if self._trend else ():
            data[rows] += trend.of_samples(rows).entries()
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
        return figures.patterns(*plots.patterns(self))

    @property
    def _quantity(self) -> str:
        """What the shares are of."""
        return "variance" if self.center or self._trend else "sum of squares"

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
                f"{setting('n_components', n_components)} is too large: {samples:,} samples of "
                f"{features:,} feature(s) have at most {min(samples, features):,} components"
            )
        return {"k": int(n_components)}
    if not (isinstance(n_components, numbers.Real) and 0 < float(n_components) < 1):
        raise ValueError(
            f"{argument('n_components')} must be an integer or a fraction between 0 and 1, "
            f"not {n_components!r}"
        )
    return {"error": math.sqrt(1 - float(n_components))}


def _side_by_side(data: Standardised) -> Any:
    blocks = [Parts(own, Modes(own.shape[:1]), Modes(own.shape[1:])) for own in data.matrices]
    return blocks[0] if len(blocks) == 1 else hstack(blocks)
